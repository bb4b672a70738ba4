PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# pip is told not to compile, which is slow. Python must then be free to cache the few modules that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench soak generate

demo: $(VENV)/.demo
	$(BIN)/navwatch demo

test: $(VENV)/.dev
	$(BIN)/navwatch compile
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.soak $(ARGS)

# The JSON Schemas and the dashboards. A test fails when they are out of date.
generate: $(VENV)/.dev
	$(BIN)/python -m navwatch_protocol.schema protocol/schemas
	$(BIN)/python deploy/grafana/build.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/pip
	@echo "Installing navwatch[$*] into $(VENV)"
	@$(BIN)/pip install --quiet --no-compile --disable-pip-version-check --editable '.[$*]'
	@touch $@
