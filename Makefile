PYTHON ?= python3
BIN := .venv/bin

TESTS ?= -n auto --dist worksteal

.PHONY: demo test quick lint test-lowest test-3.13 test-generic test-aarch64

demo: .venv/installed
	$(BIN)/hula fit configs/detergent.yaml

# Many tests start hula anew, so the first start has to be allowed to save the bytecode.
unexport PYTHONDONTWRITEBYTECODE

test: .venv/installed-dev
	$(BIN)/pytest -q $(TESTS)

# Reading, the commands and the run folder, without the long tests of the numerics.
quick: .venv/installed-dev
	$(BIN)/pytest -q $(TESTS) tests/config tests/data tests/datasets tests/runs/test_fitting.py tests/test_api.py tests/test_layers.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The tests with the lowest version of each package that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear .venvs/lowest
	grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' pyproject.toml | sed -E 's/(\[.*\])?>=/==/' > .venvs/lowest/pins.txt
	.venvs/lowest/bin/pip install --quiet --constraint .venvs/lowest/pins.txt --editable ".[dev]"
	.venvs/lowest/bin/pytest -q $(TESTS)

test-3.13:
	python3.13 -m venv --clear .venvs/3.13
	.venvs/3.13/bin/pip install --quiet --editable ".[dev]"
	.venvs/3.13/bin/pytest -q $(TESTS)

# A fit, a resume and a prediction, compiled for a processor with no vector extensions, and for ARM.
test-generic: .venv/installed
	NUMBA_CPU_NAME=generic $(BIN)/python -m tests.platforms.check

test-aarch64: .venv/installed
	tests/platforms/aarch64.sh $(BIN)/python .venvs/aarch64

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@ .venv/installed
