PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint docs gpu-check

demo: .venv/has-examples
	@$(BIN)/python examples/demo.py

test: .venv/has-test
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Compares each public path on a GPU with the CPU's result, and times both.
gpu-check: .venv/has-examples
	@$(BIN)/python benchmarks/gpu_check.py

# Afresh, since Sphinx repeats no warning for a page that has not changed.
docs: .venv/has-docs
	rm -rf build/site build/sphinx
	$(BIN)/python -m sphinx --fail-on-warning --quiet -c docs -d build/sphinx . build/site
	@echo "Open build/site/index.html"

# One environment serves all, and each target adds only the extras that it needs.
EXTRAS_examples = examples
EXTRAS_docs = docs
EXTRAS_test = test
EXTRAS_lint = test,lint

.venv/has-%: pyproject.toml
	@echo "Installing torch_lsuq[$(EXTRAS_$*)] into .venv. The first time, this takes some minutes."
	@test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@$(BIN)/python -m pip install -qq --disable-pip-version-check --editable ".[$(EXTRAS_$*)]"
	@touch $@

# Two installs must not write into the environment at once.
.NOTPARALLEL:
