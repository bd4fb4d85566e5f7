# Each target makes .venv and installs what it needs. Choose the interpreter with PYTHON=.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-device lint docs notebooks

demo: $(VENV)/.demo
	@$(BIN)/python docs/demo.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow
	OPTIMIZE=1 $(PYTEST) -m "not slow" tests/verdict

# An accelerator's jax is installed by hand, so this takes PYTHON as it is if that has the rest.
# The processes share the device, and XLA optimizes as it does for users.
READY = $(shell $(PYTHON) -c 'import equinox, optax, tqdm, xdist; print(1)' 2>/dev/null)
test-device:
	$(if $(READY),,$(MAKE) $(VENV)/.test)
	XLA_PYTHON_CLIENT_PREALLOCATE=false OPTIMIZE=1 \
		$(if $(READY),$(PYTHON),$(BIN)/python) -m pytest -q -n auto --maxprocesses 8 \
		--dist worksteal --durations 5 tests/test_device.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

# Add KEEP=--inplace to store the new outputs.
notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter-nbconvert --to notebook --execute --ExecutePreprocessor.record_timing=False \
		$(or $(KEEP),--output-dir $(VENV)/executed) notebooks/*.ipynb

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qnjax needs Python 3.11 or later.")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check -e '.[$*]'
	@touch $@
