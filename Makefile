PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
SOURCES := pyproject.toml meson.build $(shell find pkg cython_ext -type f -not -name '*.pyc')

.PHONY: demo test lint validate checks bench jobs papers trials site wheel check-install check-versions check-sanitised

demo: $(VENV)/.installed
	$(RUN) tools/demo.py

test: $(VENV)/.test
	$(RUN) -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	PATH="$(abspath $(VENV))/bin:$$PATH" cython-lint cython_ext/*.pyx cython_ext/*.pxd

validate: $(VENV)/.installed
	$(RUN) -m r_compare.validate

checks: $(VENV)/.installed
	$(RUN) -m r_compare.run_all checks --write

bench: $(VENV)/.bench
	$(RUN) -m r_compare.run_all benchmarks --write $(ARGS)

jobs: $(VENV)/.bench
	$(RUN) -m r_compare.run_all jobs --write

papers: $(VENV)/.installed
	$(RUN) -m r_compare.run_all papers --write

trials: $(VENV)/.bench
	$(RUN) -m r_compare.run_all trials --write

site: $(VENV)/.site
	$(RUN) -m sphinx --quiet --fail-on-warning --fresh-env -c docs . output/site

wheel:
	PYTHON=$(PYTHON) bash tools/build-wheel.sh

check-install check-versions check-sanitised:
	PYTHON=$(PYTHON) bash tools/$@.sh

$(RUN):
	$(PYTHON) -m venv $(VENV)

# The package goes in as a built wheel, so the tests see what users get.
$(VENV)/.installed: $(SOURCES) | $(RUN)
	rm -rf dist
	$(RUN) -m pip wheel --quiet --no-deps --wheel-dir dist .
	$(RUN) -m pip install --quiet --force-reinstall --no-deps dist/*.whl
	$(RUN) -m pip install --quiet dist/*.whl
	@if command -v R >/dev/null; then \
	  $(RUN) -m pip install --quiet "$$(echo dist/*.whl)[r]" || echo "rpy2 did not install; going on without R."; \
	fi
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench $(VENV)/.site: $(VENV)/.%: $(VENV)/.installed
	$(RUN) -m pip install --quiet "$$(echo dist/*.whl)[$*]"
	touch $@
