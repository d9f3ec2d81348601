#!/usr/bin/env bash
# Build and repair a Linux wheel into output/wheels, then run the demo from it with no compiler in
# reach. Released wheels come from cibuildwheel, whose image has an older glibc.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"${PYTHON:-python3}" -m venv builder
builder/bin/pip install --quiet auditwheel patchelf
builder/bin/pip wheel --quiet --no-deps --wheel-dir built "$root"
PATH="$work/builder/bin:$PATH" auditwheel repair --wheel-dir repaired built/*.whl

"${PYTHON:-python3}" -m venv clean
PATH="$work/clean/bin" pip install --quiet --only-binary :all: repaired/*.whl
PATH="$work/clean/bin" python "$root/tools/demo.py" >/dev/null
mkdir -p "$root/output/wheels"
cp repaired/*.whl "$root/output/wheels"
echo "The demo runs from $(basename repaired/*.whl)"
