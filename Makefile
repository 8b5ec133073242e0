PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling is most of the tests' time, so they share what they compile.
PYTEST := JAX_COMPILATION_CACHE_DIR="$(abspath $(VENV))/compiled" \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.1 OPENBLAS_NUM_THREADS=1 \
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

.PHONY: demo test test-slow test-long lint bench

demo: $(VENV)/.installed
	$(BIN)/lmm-jax demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow and not long" $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m "slow and not long" $(ARGS)

test-long: $(VENV)/.installed-dev
	$(PYTEST) -m long $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $(VENV)/.installed $@
