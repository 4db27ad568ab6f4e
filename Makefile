# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo quick test book lab export check bench

demo: $(VENV)/.core
	$(BIN)/vfp twin lorenz63-cauchy MVFP ETKF --members 50 --plot demo.png

quick: $(VENV)/.dev
	$(BIN)/python -m pytest -m "not slow"

test: $(VENV)/.dev
	$(BIN)/python -m pytest

book: $(VENV)/.dev
	$(BIN)/python nbs/_tools/build.py

lab: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet jupyterlab
	$(BIN)/jupyter lab nbs/index.ipynb

export: $(VENV)/.dev
	$(BIN)/nbdev-clean
	$(BIN)/nbdev-export

check: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/mypy
	$(BIN)/python nbs/_tools/check_export.py

bench: $(VENV)/.core .venv-dapper/.ready
	$(BIN)/python benchmarks/run.py --dapper .venv-dapper/bin/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.core

# DAPPER pins its own versions of NumPy and others, so it lives apart.
.venv-dapper/.ready:
	$(PYTHON) -m venv .venv-dapper
	.venv-dapper/bin/python -m pip install --quiet dapper==1.7.1
	touch $@
