PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow lint docs notebooks accelerator

demo: $(VENV)/.product
	$(BIN)/python examples/demo.py

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m 'not slow'

# Several hosts and devices, repeated kills, the longest tests, and the examples in the manual.
test-slow: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m slow --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Builds the manual in build/site. `.venv/bin/mkdocs serve` shows it, with its search.
docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Runs the notebooks in turn, since two kernels may race for a port.
# NOTEBOOK_FLAGS=--inplace stores their new outputs.
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute $(NOTEBOOK_FLAGS) notebooks/*.ipynb

# Compiles for two GPUs, which need not be there, and holds the programs to their budgets. Linux only.
accelerator: $(VENV)/.cuda
	printf '%s\n' H100 A100 | PYTHONPATH=$(VENV)/cuda xargs -n 1 -P 2 $(BIN)/python benchmarks/accelerator.py --gpu

# In a folder of its own, so that nothing else finds the plugin and looks for a GPU.
$(VENV)/.cuda: $(VENV)/.product
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/pip install -q --no-deps --upgrade --target $(VENV)/cuda \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxpt needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[docs]'
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e '.[dev]'
	touch $@
