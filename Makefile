PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-lowest lint docs

demo: .venv/with-plot
	$(BIN)/python examples/quickstart.py

test: .venv/with-test
	$(BIN)/python -m pytest -q -n 2

# The oldest release of each dependency that pyproject.toml allows, in an environment of its own. It needs Python 3.11.
# That pandas cannot read the time zones of a later dateutil.
test-lowest: | $(BIN)/pip
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv/lowest
	$(BIN)/uv pip install --quiet --python .venv/lowest --resolution lowest-direct --editable '.[test]'
	$(BIN)/uv pip install --quiet --python .venv/lowest 'python-dateutil<3'
	.venv/lowest/bin/python -m pytest -q -n 2

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The source is the whole repository, so that the pages' relative links work as they do on a git host. The build starts
# afresh, because Sphinx does not repeat its warnings about a page that it has cached.
docs: .venv/with-docs
	rm -rf build/docs
	$(BIN)/python -m sphinx -q -W --keep-going -c docs . build/docs
	@echo "The manual is at build/docs/index.html"

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
