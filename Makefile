# Each target makes what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --editable
BENCHMARKS := single safety_stock pairs repeated samples sweep search solvers \
	plan batches fleet repeated_fleet periods restarts piecewise logs backtest

.PHONY: example test lint docs pictures lowest bench

example: .venv/.base
	$(BIN)/python examples/weibull.py

test: .venv/.dev .venv/.cyipopt
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/site
	@echo "Open build/site/index.html"

pictures: .venv/.dev
	for script in docs/pictures/*.py; do $(BIN)/python $$script || exit; done

lowest:
	$(PYTHON) .ci/lowest.py

bench: .venv/.dev .venv/.cyipopt
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit; done

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/.dev: .venv/.base
	$(INSTALL) ".[dev]"
	touch $@

.venv/.docs: .venv/.base
	$(INSTALL) ".[docs]"
	touch $@

.venv/.cyipopt: .venv/.base
	$(BIN)/stlemq install-cyipopt
	touch $@
