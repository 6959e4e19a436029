PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo live test test-slow test-page test-oldest lint faults soak fuzz bench clean

demo: .venv/arrow
	$(BIN)/tallywire run examples/data/flights.csv.gz --site-by carrier --top dest --quantiles dep_delay --check

live: .venv/http
	exec $(BIN)/python examples/live.py

test: .venv/dev
	$(PYTEST)

test-slow: .venv/dev .venv/hosts
	$(PYTEST) -m slow

test-page: .venv/dev
	$(BIN)/pytest -q -m browser tests/web

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

faults: .venv/dev
	$(BIN)/python -m tests.faults.simulator --seeds 100000

soak: .venv/dev
	$(BIN)/python -m tests.faults.soak

fuzz: .venv/dev .venv/fuzz
	$(BIN)/python -m tests.wire.fuzz -max_total_time=600

bench: .venv/bench
	$(BIN)/python -m benchmarks $(SECTIONS)

clean:
	rm -rf .venv dist .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(BIN)/pip:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tallywire needs Python 3.11 or later: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/arrow .venv/http .venv/dev .venv/hosts .venv/bench .venv/fuzz: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$(@F)]'
	touch $@
