# Each target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo quick test book lab export check bench calibrations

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

bench: $(VENV)/.dev .venv-dapper/.ready .venv-nedas/.ready .release .release-0.2.0
	$(BIN)/python benchmarks/run.py

calibrations: $(VENV)/.dev .venv-calibration/.ready
	$(BIN)/python benchmarks/calibration.py references ours coverage
	.venv-calibration/bin/python benchmarks/calibration.py es-mda pyvbmc times

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.core

# The peers pin their own versions of NumPy and others, so they live apart.
.venv-dapper/.ready:
	$(PYTHON) -m venv .venv-dapper
	.venv-dapper/bin/python -m pip install --quiet dapper==1.7.1
	touch $@

.venv-nedas/.ready:
	$(PYTHON) -m venv .venv-nedas
	.venv-nedas/bin/python -m pip install --quiet nedas==1.3.2 numba
	touch $@

.venv-calibration/.ready:
	$(PYTHON) -m venv .venv-calibration
	.venv-calibration/bin/python -m pip install --quiet iterative_ensemble_smoother==1.2.0 pyvbmc==1.5.0 pooch --editable .
	touch $@

# Releases 0.1.0 and 0.2.0, to compare with.
.release:
	mkdir -p $@.new && git archive fc8988a vfp_nb | tar -x -C $@.new && mv $@.new $@

.release-0.2.0:
	mkdir -p $@.new && git archive 8dec62b vfp_nb | tar -x -C $@.new && mv $@.new $@
