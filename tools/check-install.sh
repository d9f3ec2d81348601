#!/usr/bin/env bash
# Install from an sdist, a wheel and a git URL, each into a clean environment outside the checkout,
# and run the README's example there. The sdist and the URL hold what is committed.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

awk '/^```python/ {inside = 1; next} /^```/ && inside {exit} inside' "$root/README.md" >example.py
"${PYTHON:-python3}" -m venv builder
builder/bin/pip install --quiet build
builder/bin/python -m build --outdir dist "$root" >build.log || { cat build.log; exit 1; }

for source in dist/*.whl dist/*.tar.gz "git+file://$root"; do
  "${PYTHON:-python3}" -m venv --clear clean
  clean/bin/pip install --quiet "$source"
  clean/bin/python example.py >/dev/null
  test -f clean/lib/python*/site-packages/statera/py.typed
  echo "The example runs from $source"
done
