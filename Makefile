PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-all lint docs gpu-check notebooks refresh-notebooks benchmark papers

run: .venv/.runtime
	$(BIN)/python -m jaxdisc $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow" $(ARGS)

# With ARGS, which may pick only tests of one tier, both tiers go in one run.
test-all: .venv/.dev $(if $(ARGS),,test)
	$(BIN)/python -m pytest -q -n 2 --dist loadfile $(or $(ARGS),-m slow)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.dev
	PATH="$(CURDIR)/$(BIN):$$PATH" NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs $(or $(ARGS),build)

gpu-check:
	PYTHON=$(PYTHON) gpu_check/run $(ARGS)

notebooks: .venv/.dev
	JAXDISC_TEST_OPTIMIZED=1 $(BIN)/python -m pytest -q -n 2 tests/run_notebooks.py

refresh-notebooks:
	JAXDISC_REFRESH=1 $(MAKE) notebooks

benchmark: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

papers: .venv/.dev
	$(BIN)/python -m benchmarks.papers $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxdisc needs Python 3.11 or later: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@ .venv/.runtime
