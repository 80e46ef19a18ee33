PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile
TORCH := torch==2.13.0

.PHONY: run reproduce test test-rllib lint

run: $(VENV)/.core
	$(BIN)/curb run

reproduce: $(VENV)/.dev
	$(BIN)/curb reproduce

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=2

# RLlib pins an older Gymnasium, so it gets an environment of its own.
test-rllib:
	$(MAKE) VENV=$(VENV)-rllib $(VENV)-rllib/.rllib
	$(VENV)-rllib/bin/pytest tests/agents/adapters/test_rllib.py

# mypy and import-linter cannot follow an editable install's renaming of two folders, so they are
# shown the packages under their import names.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/packages
	ln -sfn ../../wrappers build/packages/curb_wrappers
	ln -sfn ../../benchmarks build/packages/curb_benchmarks
	MYPYPATH=build/packages $(BIN)/mypy
	PYTHONPATH=build/packages $(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(PIP) --editable .
	touch $@

# The CPU build of torch where pip can find it; otherwise the platform's usual build.
$(VENV)/.torch: | $(BIN)/python
	$(PIP) "$(TORCH)+cpu" || $(PIP) "$(TORCH)"
	touch $@

$(VENV)/.dev: pyproject.toml $(VENV)/.torch
	$(PIP) --editable ".[dev]"
	touch $@

$(VENV)/.rllib: pyproject.toml $(VENV)/.torch
	$(PIP) --editable ".[rllib]" hypothesis pytest
	touch $@
