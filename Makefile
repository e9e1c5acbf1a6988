PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-all lint bench

demo: .venv/.installed
	$(BIN)/labctl demo

test: WHICH = not slow
test-slow: WHICH = slow
test test-slow: .venv/.installed-dev
	$(BIN)/python -m compileall -q labctl drivers simulators
	$(BIN)/pytest -n auto --dist worksteal -m '$(WHICH)'

test-all: test test-slow

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-dev
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/.installed
