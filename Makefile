PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test wheel-check benchmark

demo: .venv/installed
	$(BIN)/mfq train MeanVariancePortfolio-v0

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist worksteal

wheel-check: .venv/installed
	$(BIN)/python .ci/check_wheel.py

benchmark: .venv/installed
	$(BIN)/python benchmarks/run.py

# torch goes first, so that nothing else chooses its version.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
