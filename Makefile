PYTHON ?= python3
BIN := .venv/bin
# Python compiles only the modules that get imported, which is far quicker than pip compiling them all.
INSTALL := install --quiet --no-compile
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test slow-tests docs wheel-check other-libraries lowest-versions benchmark

demo: .venv/installed
	$(BIN)/mfq train MeanVariancePortfolio-v0

test: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

slow-tests: .venv/installed
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# With the tools on the path, mkdocstrings finds ruff to lay out signatures.
docs: .venv/installed
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 mkdocs build --strict

wheel-check: .venv/installed
	$(BIN)/python .ci/check_wheel.py

other-libraries: .venv-libraries/installed
	.venv-libraries/bin/pytest tests/libraries

lowest-versions: .venv-lowest/installed
	.venv-lowest/bin/pytest -n 2 --dist worksteal

benchmark: .venv/installed
	$(BIN)/python benchmarks/run.py

# torch goes first, so that nothing else chooses its version.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip $(INSTALL) torch==2.13.0
ifdef WITH_UV
	$(BIN)/pip $(INSTALL) uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable ".[dev]"
else
	$(BIN)/pip $(INSTALL) --editable ".[dev]"
endif
	touch $@

# TorchRL and Tianshou have an environment of their own, so that their pins never reach the other.
.venv-libraries/installed: pyproject.toml
	$(PYTHON) -m venv .venv-libraries
	.venv-libraries/bin/pip $(INSTALL) torch==2.13.0
	.venv-libraries/bin/pip $(INSTALL) --editable . "torchrl>=0.15" "tianshou>=2,<3" pytest hypothesis
	touch $@

# Each library that the package or an extra declares, at the lowest version that it allows.
.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) .ci/lowest_versions.py > .venv-lowest/pins.txt
	.venv-lowest/bin/pip $(INSTALL) --requirement .venv-lowest/pins.txt --editable . griffe hypothesis optuna pytest pytest-xdist sympy
	touch $@
