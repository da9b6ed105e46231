PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-long demo bench lint compiled

# The file server and the example deposit app, on a local store. Needs Python alone.
run: .venv/installed
	$(BIN)/python -m devtools.tryout

# A real Fedora, filled and migrated while you watch.
demo: .venv/installed
	$(BIN)/python -m devtools.demo

test: compiled
	$(BIN)/pytest -n 2 --dist loadgroup

# Gigabyte files, many kills and large sources.
test-long: compiled
	$(BIN)/pytest -m long -n 2 --dist loadgroup -rP

# `make bench ONLY="deposit audit"` runs some of them.
bench: compiled
	$(BIN)/python -m benchmarks $(ONLY)

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

# An installed wheel has its bytecode. A checkout lacks it where PYTHONDONTWRITEBYTECODE is set.
compiled: .venv/installed-test
	$(BIN)/python -m compileall -q filestore migrate

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-test: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[test]'
	touch $@ .venv/installed
