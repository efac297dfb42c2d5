PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/with-plot
	$(BIN)/python examples/quickstart.py

test: .venv/with-test
	$(BIN)/python -m pytest -q -n 2

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
