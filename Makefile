PYTHON ?= python3
INSTALL_FLAGS ?=
BIN := .venv/bin

.PHONY: demo test lint docs

demo: .venv/installed
	$(BIN)/cosim plan examples/town/study.toml

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q $(INSTALL_FLAGS) -e .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q $(INSTALL_FLAGS) -e ".[dev]"
	touch $@ .venv/installed
