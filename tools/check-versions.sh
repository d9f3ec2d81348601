#!/usr/bin/env bash
# Run the tests on the oldest declared numpy, scipy and pandas, with the older line of rpy2.
# The kernels are built against the newest SciPy, as a wheel's would be. `make test` covers the
# newest versions, with the r extra's line.
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

mapfile -t oldest < <(sed -nE 's/^ *"(numpy|scipy|pandas)>=([0-9.]+)",$/\1==\2/p' pyproject.toml)
if command -v R >/dev/null; then oldest+=("rpy2==3.5.17"); fi
"${PYTHON:-python3}" -m venv "$work"
"$work/bin/pip" install --quiet ".[test]" "${oldest[@]}"
"$work/bin/pip" freeze | grep -iE '^(numpy|scipy|pandas|rpy2)'
"$work/bin/python" -m pytest -n auto --maxprocesses 4 --dist worksteal "$@"
