# Each target installs what it needs into the virtual environment $(VENV), and makes it if need be.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile

.PHONY: demo test test-slow lint notebooks benchmarks

demo: $(VENV)/has-package
	@mkdir -p demo
	$(BIN)/seasonal-jax summary flu_by_age --plot demo/influenza.png
	$(BIN)/seasonal-jax sensitivity flu_by_age --plot demo/contacts.png
	$(BIN)/seasonal-jax fit france_fit france_2020 --plot demo/france.png
	@echo "The figures are in demo/. To use seasonal-jax yourself: . $(BIN)/activate"

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/has-dev
	$(PYTEST) -m slow

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(VENV)/has-dev
	$(BIN)/python .ci/notebooks.py

benchmarks: $(VENV)/has-dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed. Name it like this: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $@
