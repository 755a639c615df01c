PYTHON ?= python3
BIN := .venv/bin
# As the taptable command sets it. Tests run side by side, and BLAS's threads would only fight over the cores.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: install demo test test-all test-extended benchmark lint lock docs

install: .venv/installed

demo: .venv/installed
	$(BIN)/taptable demo

test: .venv/installed
	$(BIN)/pytest -n auto --dist loadfile

test-all: test test-extended

# The slow tests, and those that need Chromium, PostgreSQL and Redis, or the folder that TAPTABLE_PUBLIC_DATA names.
test-extended: .venv/installed
	$(BIN)/pytest -m extended -n 2 --dist loadfile --no-loadscope-reorder

benchmark: .venv/installed
	$(BIN)/python -m benchmarks.daily

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lock: .venv/installed
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		pyproject.toml -o requirements.lock

docs: .venv/installed
	$(BIN)/python -m pipeline.publish.warehouse.dictionary > docs/dictionary.md

# uv installs the lock ten times as fast as pip. Where it cannot reach the index, pip does the job.
.venv/installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv
	$(BIN)/uv pip install --quiet --system-certs --python $(BIN)/python --compile-bytecode -r requirements.lock -e . \
		|| $(BIN)/pip install --quiet -r requirements.lock -e .
	touch $@
