PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check
# Compiling makes and frees millions of small objects, which oneTBB's allocator does faster than
# the system's. It is installed only where it has a wheel.
ALLOCATOR = $(abspath $(wildcard $(VENV)/lib/libtbbmalloc.so.2 $(VENV)/lib/libtbbmalloc_proxy.so.2))
PYTEST = LD_PRELOAD="$(ALLOCATOR)" TBB_MALLOC_USE_HUGE_PAGES=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-all lint docs examples bench

demo: $(VENV)/.installed
	$(BIN)/covest demo

test test-slow test-all: $(VENV)/.installed-test
	$(PYTEST) $(TEST_FLAGS)
	COVEST_TEST_LANE=float32 $(PYTEST) $(TEST_FLAGS)

test-slow: TEST_FLAGS = --only-slow
test-all: TEST_FLAGS = --slow

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

examples: $(VENV)/.installed-test
	$(BIN)/python -m experiments.manual

bench: $(VENV)/.installed-bench
	$(BIN)/python -m experiments.benchmarks

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(INSTALL) -e ".[$*]"
	touch $@
