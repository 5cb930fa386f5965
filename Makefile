PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
PARALLEL := --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-oldest lint docs bench

demo: .venv/has-base
	$(BIN)/gpuseg demo -o demo.png

test: .venv/has-dev
	$(BIN)/gpuseg compile
	$(BIN)/pytest $(PARALLEL) $(ARGS)

# With a cache of its own, so that the oldest Numba does the compiling.
test-oldest: $(OLDEST)/has-test
	NUMBA_CACHE_DIR="$(CURDIR)/$(OLDEST)/numba" $(OLDEST)/bin/pytest $(PARALLEL) @.ci/oldest.txt $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python .ci/complexity.py gpuseg

docs: .venv/has-dev
	$(BIN)/mkdocs build

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

.venv/has-dev .venv/has-bench: .venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@

# From nothing each time, since uv keeps an installed version that is above a lowered floor.
$(OLDEST)/has-test: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet "uv>=0.8"
	UV_HTTP_TIMEOUT=300 $(OLDEST)/bin/uv pip install --python $(OLDEST) \
		--resolution lowest-direct --only-binary :all: -e ".[test]"
	touch $@
