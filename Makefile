PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := build/lowest

.PHONY: run test test-slow test-lowest lint

run: $(VENV)/.app
	@$(BIN)/ccmtui

test: $(VENV)/.dev
	$(BIN)/pytest -n 2 --dist loadfile

test-slow: $(VENV)/.dev
	$(BIN)/pytest -m slow -n 2 --dist worksteal

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -m '' tests/test_dependencies.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ccmtui needs Python 3.11 or newer: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.app: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --disable-pip-version-check -q -e .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --disable-pip-version-check -q -e '.[dev]'
	@touch $@ $(VENV)/.app

$(LOWEST)/.installed: pyproject.toml .ci/lowest_versions.py
	$(PYTHON) -m venv --clear $(LOWEST)
	pins=$$($(LOWEST)/bin/python .ci/lowest_versions.py) && \
		$(LOWEST)/bin/pip install --disable-pip-version-check -q -e . $$pins 'pytest>=8,<9' pytest-asyncio
	@touch $@
