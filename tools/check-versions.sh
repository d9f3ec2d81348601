#!/usr/bin/env bash
# Run the tests on the oldest declared numpy, scipy, pandas and narwhals, with the older line of
# rpy2; then pass stored results between the oldest and the newest, with and without pyarrow.
# The kernels are built against the newest SciPy, as a wheel's would be. `make test` covers the
# newest versions, with the r extra's line.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mapfile -t oldest < <(sed -nE 's/^ *"(numpy|scipy|pandas|narwhals)>=([0-9.]+)",$/\1==\2/p' pyproject.toml)
if command -v R >/dev/null; then oldest+=("rpy2==3.5.17"); fi
for name in old new; do "${PYTHON:-python3}" -m venv "$work/$name"; done
"$work/new/bin/pip" wheel --quiet --no-deps --wheel-dir "$work" .
wheel=$(echo "$work"/*.whl)
"$work/new/bin/pip" install --quiet "$wheel" pytest pyarrow
# Later pyarrow and duckdb releases need a later NumPy and narwhals, and do not tell pip.
"$work/old/bin/pip" install --quiet "$wheel[test]" "${oldest[@]}" "pyarrow<21" "duckdb<1.4"
"$work/old/bin/pip" freeze | grep -iE '^(numpy|scipy|pandas|narwhals|rpy2)'
"$work/old/bin/python" -m pytest -n auto --maxprocesses 4 --dist worksteal "$@"

mkdir "$work/stored"
in_both() { for name in old new; do "$work/$name/bin/python" -m "$@"; done; }
in_both tests.released.exchange write "$work/stored"
in_both tests.released.exchange read "$work/stored"
in_both pip uninstall --quiet --yes pyarrow
in_both tests.released.exchange write "$work/stored"
in_both tests.released.exchange read "$work/stored"
