PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
TEST_EXTRAS ?= test,plot,jax,bench,mpi,pyomo,casadi,torch,openmdao,pyadjoint
# Pinned, so that pip takes a CPU build where one is at hand. CUDA builds are several GB.
TEST_TORCH ?= torch==2.13.0
SHORT_SUITE = tests/ldl/test_through_solve.py tests/pde/test_systems.py \
	tests/interfaces/test_scipy.py tests/sif/test_mps.py tests/faults/test_environment.py
WHEEL_TOOLS = build hatchling pytest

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

# FEniCSx comes from conda-forge, so it has an environment of its own too. It needs micromamba.
FENICSX_ENV ?= $(VENV)-fenicsx
FENICSX = OMP_NUM_THREADS=1 UCX_TLS=self,sm PATH="$(abspath $(FENICSX_ENV))/bin:$$PATH"

.DEFAULT_GOAL := demo
.PHONY: demo test test-rounding test-minimum test-newest test-released-manual lint docs bench
.PHONY: test-clients test-fenicsx bench-fenicsx

demo: $(VENV)/core-installed
	$(BIN)/largepen solve control3d -p k=50

test: $(VENV)/test-installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -rs

# The solver's tests again, with starts and values moved by a few units in the last place.
SEED ?= 1
test-rounding: $(VENV)/test-installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal \
		--rounding-seed $(SEED)

# The wheel, and a short suite, on the oldest versions that pyproject.toml allows.
test-minimum: $(VENV)-minimum/installed
	.ci/test_wheel $(VENV)-minimum $(SHORT_SUITE)

# The same on conda-forge's newest Python. pip compiles any dependency that has no wheel for it.
test-newest: $(VENV)-newest/installed
	.ci/test_wheel $(VENV)-newest $(SHORT_SUITE)

# Programs that name Ipopt, run unchanged on real libraries, in a venv that has no cyipopt.
CLIENTS = idaes-pse==2.13.0 do-mpc==5.1.2 aerosandbox==4.2.10 cvxpy==1.9.4 rockit-meco==0.6.7
test-clients: $(VENV)-clients/installed
	TEST_CLIENTS=1 OMP_NUM_THREADS=1 $(VENV)-clients/bin/python -m pytest -q tests/clients

$(VENV)-clients/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)-clients
	$(VENV)-clients/bin/python -m pip install -q --no-compile -e . pytest $(CLIENTS)
	$(VENV)-clients/bin/python -m pip install -q --no-deps opty==1.5.0  # it asks for cyipopt
	touch $@

# The examples of the first release's manual, from git's history, on today's code.
test-released-manual: $(VENV)/test-installed
	RELEASED_MANUAL=1 $(BIN)/python -m pytest -q -rs tests/test_docs.py -k released

test-fenicsx: $(FENICSX_ENV)/installed
	$(FENICSX) python -m pytest -q tests/interfaces/test_fenicsx.py
	$(FENICSX) mpiexec -n 2 python -m mpi4py -m pytest -q -x -p no:cacheprovider \
		tests/interfaces/test_fenicsx.py

bench-fenicsx: $(FENICSX_ENV)/installed
	$(FENICSX) python benchmarks/fenicsx.py

docs: $(VENV)/docs-installed
	$(BIN)/python docs/make_api.py
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

lint: $(VENV)/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/test-installed
	$(BIN)/python -m pip install -q -e '.[peers]'
	$(BIN)/python benchmarks/compare.py --solvers largepen ipopt uno pounce trust-constr

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/core-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/docs-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[docs]"
	touch $@

$(VENV)/test-installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -e ".[$(TEST_EXTRAS)]" $(TEST_TORCH)
	touch $@

$(VENV)-minimum/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)-minimum
	$(VENV)-minimum/bin/python -m pip install -q --no-compile . $(WHEEL_TOOLS) \
		$$($(PYTHON) .ci/minimum_versions.py)
	touch $@

$(VENV)-newest/bin/python:
	micromamba create -q -y -p $(abspath $(VENV)-newest) -c conda-forge python pip

$(VENV)-newest/installed: pyproject.toml | $(VENV)-newest/bin/python
	$(VENV)-newest/bin/python -m pip install -q --no-compile . $(WHEEL_TOOLS)
	touch $@

$(FENICSX_ENV)/bin/mpiexec:
	micromamba create -q -y -p $(abspath $(FENICSX_ENV)) -c conda-forge fenics-dolfinx mpich h5py pip

$(FENICSX_ENV)/installed: pyproject.toml | $(FENICSX_ENV)/bin/mpiexec
	$(FENICSX) python -m pip install -q -e . dolfinx-adjoint pytest
	touch $@

$(PETSC_VENV)/installed: pyproject.toml
	$(SYSTEM_PYTHON) -m venv --system-site-packages $(PETSC_VENV)
	$(PETSC_VENV)/bin/python -m pip install -q --no-compile -e . pytest "numpy==$(NUMPY_FOR_PETSC).*"
	touch $@
