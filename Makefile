PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-page lint faults fuzz bench clean

demo: .venv/core
	$(BIN)/tallywire run examples/data/flights.csv.gz --site-by carrier --top dest --quantiles dep_delay --check

test: .venv/dev
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

test-page: .venv/dev
	$(BIN)/pytest -q -m browser tests/web

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

faults: .venv/dev
	$(BIN)/python -m tests.faults.simulator --seeds 10000

fuzz: .venv/dev .venv/fuzz
	$(BIN)/python -m tests.wire.fuzz -max_total_time=300

bench: .venv/bench
	$(BIN)/python -m benchmarks $(SECTIONS)

clean:
	rm -rf .venv dist .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tallywire needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/dev .venv/bench .venv/fuzz: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$(@F)]'
	touch $@
