PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled at their first import, and the tests start hundreds of processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-all lint

run: .venv/.run
	$(BIN)/edged serve $(if $(ORIGIN),--origin '$(ORIGIN)',--sample-origin) $(ARGS)

test: .venv/.test
	$(BIN)/pytest -n 2 -m 'not slow' $(ARGS)

# A file stays in one process, so that the servers its tests share start once.
test-slow: .venv/.test .venv/.origins
	$(BIN)/pytest -n 2 --dist loadfile -m slow $(ARGS)

test-all: test test-slow testbed-test

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/.test .venv/.origins .venv/.lint: .venv/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[$*]'
	touch $@

include deploy/testbed.mk
