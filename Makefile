PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
TEST_EXTRAS ?= test,plot,jax,bench,mpi

# Debian's petsc4py belongs to the system's Python, NumPy and MPI, so it gets a venv of its own.
SYSTEM_PYTHON ?= /usr/bin/python3
PETSC_VENV ?= $(VENV)-petsc
PETSC_DIR ?= $(firstword $(wildcard /usr/lib/petscdir/petsc*/*-real))
NUMPY_FOR_PETSC := $(shell PETSC_DIR=$(PETSC_DIR) $(SYSTEM_PYTHON) -c \
	"import ensurepip, mpi4py, numpy, petsc4py; print(numpy.__version__[0])" 2>/dev/null)
ifneq ($(NUMPY_FOR_PETSC),)
test: $(PETSC_VENV)/installed
test: export PETSC_PYTHON = $(abspath $(PETSC_VENV))/bin/python
test: export PETSC_DIR := $(PETSC_DIR)
endif

.DEFAULT_GOAL := demo
.PHONY: demo test lint bench

demo: $(VENV)/core-installed
	$(BIN)/largepen solve control3d -p k=50

test: $(VENV)/test-installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 -rs

lint: $(VENV)/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/test-installed
	$(BIN)/python benchmarks/compare.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/test-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$(TEST_EXTRAS)]"
	touch $@

$(PETSC_VENV)/installed: pyproject.toml
	$(SYSTEM_PYTHON) -m venv --system-site-packages $(PETSC_VENV)
	$(PETSC_VENV)/bin/python -m pip install -q -e . pytest "numpy==$(NUMPY_FOR_PETSC).*"
	touch $@
