# Every target sets up what it needs in $(VENV). To choose: make test PYTHON=python3.12 VENV=.venv312
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(abspath $(VENV))-lowest
PYTEST := $(BIN)/python -m pytest -n 2

.PHONY: demo test test-statistical test-slow test-slurm test-lowest lint docs benchmark

demo: $(VENV)/.installed
	$(BIN)/sae-jax demo

test: $(VENV)/.installed-dev
	$(PYTEST) --dist loadfile $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) --dist worksteal -m 'slow and not statistical' $(ARGS)

test-statistical: $(VENV)/.installed-dev
	$(PYTEST) --dist worksteal -m statistical $(ARGS)

test-slurm: $(VENV)/.installed-dev
	tests/slurm/with-slurm $(BIN)/python -m pytest tests/slurm -m slurm $(ARGS)

# The built package, not the checkout, on the lowest versions that pyproject.toml allows.
test-lowest: | $(LOWEST)/bin/pip
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile \
	  --constraint $(LOWEST)/constraints.txt '.[arviz,cluster,maps]'
	SAE_JAX_CACHE=$(LOWEST)/cache $(LOWEST)/bin/sae-jax demo
	SAE_JAX_CACHE=$(LOWEST)/cache $(LOWEST)/bin/sae-jax demo >/dev/null
	$(LOWEST)/bin/python .ci/nuts_fit.py

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict $(ARGS)
	@echo "Open site/index.html"

benchmark: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks $(ARGS)

# Debian's Python has no ensurepip unless python3-venv is installed; there the outer pip supplies pip.
$(BIN)/pip $(LOWEST)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
	  echo "sae-jax needs Python 3.11 or later, but '$(PYTHON) --version' says: $$($(PYTHON) --version 2>&1)" >&2; \
	  echo "Name a newer one, for example: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv --without-pip $(dir $(@D))
	@$(@D)/python -m ensurepip --default-pip >/dev/null 2>&1 || \
	  $(PYTHON) -m pip --python $(@D)/python install --quiet pip

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[docs]'
	@touch $@ $(VENV)/.installed

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/.installed-docs $(VENV)/.installed

$(VENV)/.installed-benchmark: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev,benchmark]'
	@touch $@ $(VENV)/.installed-dev $(VENV)/.installed-docs $(VENV)/.installed
