PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check
# Compiling makes and frees millions of small objects. With these settings of glibc's allocator the
# tests take a tenth less time. Other systems ignore them.
TUNABLES := glibc.malloc.hugetlb=1:glibc.malloc.tcache_count=60000:glibc.malloc.arena_max=1:glibc.malloc.top_pad=268435456:glibc.malloc.mxfast=0
PYTEST := GLIBC_TUNABLES=$(TUNABLES) $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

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
