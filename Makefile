PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/pip install --quiet --no-compile --disable-pip-version-check
WARM_UP = PYTHONPATH=service:protocol $(BIN)/python 2>/dev/null -m navwatch.monitor.planning.warmup
KERNEL_TESTS = tests/compiled tests/stats tests/monitor tests/studies/test_replay.py

# pip is told not to compile, which is slow. Python must then be free to cache the few modules that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test bounds lint bench soak generate

demo: $(VENV)/.demo
	$(BIN)/navwatch demo

# Many tests only wait on a broker, so two cores carry three workers. In this order the slow installs start early.
test: $(VENV)/.dev
	$(BIN)/navwatch compile
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

# The kernels' tests, with every index checked. These kernels are cached apart, so that the usual ones stay.
bounds: $(VENV)/.dev
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR="$(abspath $(VENV))/bounds-cache" $(MAKE) test ARGS="$(KERNEL_TESTS) $(ARGS)"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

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

# The kernels compile as soon as what the monitor imports is there, while the rest is installed. If that fails, the
# first start does it.
$(VENV)/.%: pyproject.toml | $(BIN)/pip
	@echo "Installing navwatch[$*] into $(VENV)"
	@$(INSTALL) $$(grep -oE '(mpmath|msgspec|numba|paho-mqtt|platformdirs|pydantic|scipy)>[^"]*' pyproject.toml)
	@$(WARM_UP) epochs & $(INSTALL) --editable '.[$*]'; installed=$$?; $(WARM_UP) rest; wait; exit $$installed
	@touch $@
