PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
RUN := $(VENV)/bin/python
PYTEST := $(RUN) -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-all lint examples bench docs
.PRECIOUS: $(VENV)/%.installed

demo: $(VENV)/dev.installed
	$(RUN) -m examples.demo

test: $(VENV)/dev.installed
	$(PYTEST) -m "not slow"

test-all: $(VENV)/dev.installed
	$(PYTEST)

lint: $(VENV)/dev.installed
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

examples: $(VENV)/dev.installed $(VENV)/examples.installed
	$(RUN) -m examples $(ARGS)

bench: $(VENV)/bench.installed
	$(RUN) -m bench $(ARGS)

docs: $(VENV)/dev.installed
	$(RUN) docs/build.py

$(VENV)/%.installed: pyproject.toml
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable '.[$*]'
	touch $@
