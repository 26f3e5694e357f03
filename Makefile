PYTHON ?= python3
VENV ?= .venv
TRITON ?= .triton
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-slow test-triton lint docs notebooks studies bench

demo: $(VENV)/.package
	@$(BIN)/python -m experiments.demo outputs/demo
	@echo "To run such commands yourself, first activate the environment in your shell:"
	@echo "    source $(BIN)/activate"

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow

# Triton chooses its interpreter when it is imported, so the two files need a process each.
test-triton: $(VENV)/.dev $(TRITON)/triton
	PYTHONPATH="$(TRITON)" TRITON_INTERPRET=1 $(PYTEST) tests/triton_kernels/test_interpreted.py
	PYTHONPATH="$(TRITON)" TRITON_INTERPRET=0 $(PYTEST) tests/triton_kernels/test_compiled.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs/site \
		--doctree-dir build/doctrees docs build/manual
	@echo "The manual is build/manual/index.html"

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pytest --nbmake notebooks -W default

studies: $(VENV)/.dev
	for study in haggstrom yu cui xie abdalah comparison; do \
		$(BIN)/python -m experiments.$$study size=quick || exit 1; \
	done

bench: $(VENV)/.bench
	$(BIN)/python -m experiments.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Its version is not in constraints.txt, since each of torch's GPU builds requires its own.
$(TRITON)/triton: | $(BIN)/python
	$(INSTALL) --no-compile --target "$(TRITON)" triton==3.9.0

$(VENV)/.package: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@
