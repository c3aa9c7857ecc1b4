# Each target sets up what it needs in $(VENV). For another Python:
#   make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ONE_THREAD := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 MKL_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(BIN)/python -m pytest -n auto --maxprocesses 4

.PHONY: demo test studies lint docs clean

demo: $(VENV)/.demo
	$(BIN)/bayes-dr demo

# A -m in ARGS takes the place of the target's own.
test: $(VENV)/.test
	$(PYTEST) --dist loadfile --no-loadscope-reorder -m "not study" $(ARGS)

# One file holds half of the work, so these are shared out test by test.
studies: $(VENV)/.test
	$(PYTEST) --dist worksteal -m study $(ARGS)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site goes to build/site. Examples that `make test` has just run are not run again.
docs: $(VENV)/.docs
	$(ONE_THREAD) $(BIN)/python -m sphinx --quiet --fresh-env --fail-on-warning docs build/site
	@echo "Open build/site/index.html"

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bayes_dr needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(INSTALL_ARGS) --editable '.[docs]'
	touch $@ $(VENV)/.demo

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(INSTALL_ARGS) --editable '.[test,lint]'
	touch $@ $(VENV)/.demo
