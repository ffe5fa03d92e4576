# Every target builds the environment that it needs in .venv. Choose its Python with PYTHON=.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Held to one version: a later one may come as a CUDA build of several GB.
TORCH ?= torch==2.13.0
PYTEST := $(BIN)/python -m pytest -q -n auto --dist worksteal

.PHONY: demo test test-slow test-rounding test-opacus check docs notebooks bench

demo: $(VENV)/.base
	$(BIN)/r2dpjax design --epsilon 5 --sensitivity 1 --metric usefulness --gamma 0.1

test: $(VENV)/.dev
	$(PYTEST)

# The checks that compile for long, and the code in the README, the docs and the notebooks.
test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

# The tests that no cost is too low, again in fully compiled JAX in place of NumPy.
test-rounding: $(VENV)/.dev
	$(PYTEST) -m never_below --default-xla

# Train a tiny model with the real Opacus. The import fails where the tests would only skip.
test-opacus: $(VENV)/.opacus
	$(BIN)/python -c 'import r2dpjax.interop.opacus'
	$(BIN)/python -m pytest -q -m slow tests/interop/test_opacus.py

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site, in site/. Any warning fails the build.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

# Run the notebooks, and store the outputs that the site shows.
notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/refresh.py $(ARGS)

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "r2dpjax needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e .
	@touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --disable-pip-version-check -e ".[dev]"
	@touch $@ $(VENV)/.base

$(VENV)/.opacus: $(VENV)/.dev
	$(BIN)/pip install -q --disable-pip-version-check "$(TORCH)" -e ".[opacus]"
	@touch $@
