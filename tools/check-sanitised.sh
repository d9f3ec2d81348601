#!/usr/bin/env bash
# Run the tests that need no R on kernels built with bounds checks and AddressSanitizer (GCC).
set -euo pipefail
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

"${PYTHON:-python3}" -m venv "$work"
"$work/bin/pip" install --quiet ".[test]" \
  -Csetup-args=-Dchecked=true -Csetup-args=-Db_sanitize=address -Csetup-args=-Doptimization=1

# Python itself never frees some memory. The C++ runtime must load first, for matplotlib's exceptions.
LD_PRELOAD="$(cc -print-file-name=libasan.so) $(cc -print-file-name=libstdc++.so)" \
  ASAN_OPTIONS=detect_leaks=0 \
  "$work/bin/python" -m pytest -n auto --maxprocesses 4 --dist worksteal -m "not live_r" \
  --ignore tests/test_vignettes.py --ignore tests/test_docs.py "$@"
