PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile
TORCH := torch==2.13.0
JOBS ?= 2
# pip leaves each module to be compiled when it is first imported, so Python must keep the result.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run reproduce test test-slow test-released test-rllib test-language-model test-floors lint docs

run: $(VENV)/.core
	$(BIN)/curb run

reproduce: $(VENV)/.dev
	$(BIN)/curb reproduce

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=$(JOBS) -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/pytest --numprocesses=$(JOBS) -m slow

# The Python of the last release's README, tutorial and guides, whatever it prints today.
test-released: RELEASE ?= 4620c26
test-released: $(VENV)/.dev
	RELEASE=$(RELEASE) $(BIN)/pytest --numprocesses=$(JOBS) tests/test_manual.py -k released

# RLlib pins an older Gymnasium, so it gets an environment of its own.
test-rllib:
	$(MAKE) VENV=$(VENV)-rllib $(VENV)-rllib/.rllib
	$(VENV)-rllib/bin/pytest tests/agents/adapters/test_rllib.py

# A real small model behind a real server. It needs `ollama` on the PATH, and downloads 270 MB.
test-language-model: export MODEL_FOLDER = $(abspath build/small-model)
test-language-model: $(VENV)/.dev
	$(PIP) huggingface_hub
	$(BIN)/hf download HuggingFaceTB/SmolLM2-135M-Instruct --local-dir $(MODEL_FOLDER) --exclude "*/*"
	$(BIN)/pytest --capture=no tests/agents/language/test_real_server.py

# Every suite with each `name>=version` of pyproject.toml pinned to that version, so that pip refuses
# a lower bound that another package rules out. RLlib chooses its own Gymnasium and PyArrow.
test-floors: FLOORS = $(sort $(shell \
	grep -oE '"[^" ]+>=[0-9.]+' pyproject.toml | sed -E 's/"|\[.*\]//g; s/>=/==/'))
test-floors: export PIP_CONSTRAINT = build/floors.txt
test-floors: export PIP_BUILD_CONSTRAINT = build/floors.txt
test-floors:
	mkdir -p build
	printf '%s\n' $(FLOORS) > build/floors.txt
	$(MAKE) test test-slow VENV=$(VENV)-floors TORCH=$(filter torch==%,$(FLOORS))
	printf '%s\n' $(filter-out gymnasium==% pyarrow==%,$(FLOORS)) > build/floors.txt
	$(MAKE) test-rllib VENV=$(VENV)-floors TORCH=$(filter torch==%,$(FLOORS))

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
	PYTHONPATH=build/packages $(BIN)/python .ci/circles.py

# A warning, such as a link to a page or a heading that does not exist, is an error.
docs: $(VENV)/.dev
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site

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
