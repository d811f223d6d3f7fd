PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-spark test-browser test-packaging test-old-duckdb \
	test-oldest lint benchmark benchmark-spark coverage

demo: $(VENV)/has-examples
	$(BIN)/sfx-duck demo

# Many tests start a new Python, which would compile the source anew where bytecode is not written.
test: $(VENV)/has-dev
	$(BIN)/python -m compileall -q sfx_duck
	$(BIN)/pytest -q -n auto --dist worksteal \
		-m 'not (extended or slow or spark or postgres or browser or packaging)'

test-slow: $(VENV)/has-dev
	$(BIN)/pytest -q -n auto --dist worksteal \
		-m '(extended or slow) and not (spark or postgres)'

test-spark: $(VENV)/has-dev $(VENV)/has-dev-engines
	$(BIN)/pytest -q -m 'spark or postgres'

test-browser: $(VENV)/has-dev
	$(BIN)/pytest -q -m browser

test-packaging: $(VENV)/has-dev
	$(BIN)/pytest -q -m packaging

# The store, macros and sources again, with the oldest DuckDB and sqlglot ahead on the path.
test-old-duckdb: $(VENV)/has-dev
	$(BIN)/uv pip install -q -p $(BIN)/python --target $(VENV)/old-duckdb --no-deps \
		$$(sed -nE 's/^ *"(duckdb|sqlglot)>=([0-9.]+).*/\1==\2/p' pyproject.toml)
	PYTHONPATH=$(abspath $(VENV))/old-duckdb $(BIN)/pytest -q -n auto tests/store tests/plugin \
		tests/inputs/test_sources.py tests/engines/test_changed_source.py tests/engines/test_releases.py

# The tests again, on the lowest version that each bound allows.
test-oldest: $(VENV)/has-dev
	$(BIN)/uv venv -q --allow-existing -p $(BIN)/python $(VENV)-oldest
	$(BIN)/uv pip install -q -p $(VENV)-oldest --resolution lowest-direct -e '.[dev]'
	$(VENV)-oldest/bin/pytest -q -n auto

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/has-dev
	$(BIN)/python -m tests.benchmarks

benchmark-spark: $(VENV)/has-dev $(VENV)/has-spark
	$(BIN)/python -m tests.benchmarks.spark

coverage: $(VENV)/has-dev
	$(BIN)/python -m tests.coverage
	$(BIN)/python -m tests.coverage.real_outcomes --runs 200

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e '.[$*]'
	touch $@
