PYTHON ?= python3
BIN := .venv/bin
# Modules are compiled at their first import, and the tests start hundreds of processes.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run compile test test-slow test-uncompiled test-sanitized test-all lint

run: compile
	$(BIN)/edged serve $(if $(ORIGIN),--origin '$(ORIGIN)',--sample-origin) $(ARGS)

# Rebuilds what has changed. CFLAGS=-O0 is quicker to build, and EDGED_UNCOMPILED=1 builds and uses nothing.
compile: .venv/.build
	@$(BIN)/python -m compiler

# A first build takes longer than the tests, so they run uncompiled until something else has made one.
test: .venv/.test $(if $(wildcard edged_compiled/extensions),compile)
	$(BIN)/pytest -n 2 -m 'not slow' $(ARGS)

# A file stays in one process, so that the servers its tests share start once. Many of these mostly wait.
# The files run in the order that tests/conftest.py gives them.
test-slow: .venv/.test .venv/.origins compile
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m slow $(ARGS)

test-uncompiled: .venv/.test
	EDGED_UNCOMPILED=1 $(BIN)/pytest -n 2 -m 'not slow' $(or $(ARGS),tests/http tests/net tests/proxy)

# Runs ARGS with MODULES under AddressSanitizer, whose report would be lost if pytest captured descriptor 2.
# Only a module that uses Pointer reads memory unchecked.
MODULES ?= $(subst /,.,$(basename $(shell grep -rlw --include='*.py' Pointer edged/http edged/net)))
test-sanitized: .venv/.test .venv/.build
	$(BIN)/python -m compiler $(foreach each,$(MODULES),--sanitize '$(each)') -- \
		$(BIN)/pytest --capture=sys $(or $(ARGS),$(wildcard tests/net/test_fuzz_*.py),tests/net)

test-all: test test-slow test-uncompiled test-sanitized testbed-test

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Compiling is left to `compile`, which shows its progress.
INSTALL := EDGED_UNCOMPILED=1 $(BIN)/pip install --quiet --disable-pip-version-check --no-compile
EXTRAS := .venv/.build .venv/.test .venv/.origins .venv/.lint
$(EXTRAS): .venv/.%: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[$*]'
	touch $@

# Every extra in one run of pip.
.venv/.all: pyproject.toml | $(BIN)/pip
	$(INSTALL) --editable '.[build,test,origins,lint]'
	touch $(EXTRAS) $@

include deploy/testbed.mk
