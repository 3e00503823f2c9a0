# Every target sets up the environment that it needs, from Python 3.11 or newer.
PYTHON ?= python3
VENV ?= .venv
PROCESSES ?= 2
# The benchmarks compare with this commit, which is the last release.
BASELINE ?= b9d8b1f
# The numbers of processes on which tests/mpi runs.
MPICH_COUNTS ?= 1 2 3 4
OPEN_MPI_COUNTS ?= 2 3

BIN := $(VENV)/bin
LAUNCH := $(BIN)/mpiexec
OPEN_MPI := mpiexec.openmpi --allow-run-as-root --oversubscribe
COMMA := ,

# The tests start hundreds of interpreters, and without cached bytecode each would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run check test lint test-serial test-mpi test-install test-cluster test-open-mpi test-slurm cluster-stack paper bench
.NOTPARALLEL:

run: $(VENV)/.has-mpich
	$(LAUNCH) -n $(PROCESSES) $(BIN)/dlr-mpi run jobs/sadr.toml --overwrite

check: lint
	$(BIN)/python -m pytest -q -n $(PROCESSES) --ignore tests/mpi -m "not slow and not install and not cluster"

test: lint test-serial test-mpi test-install

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check --quiet .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

test-serial: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -n $(PROCESSES) --dist worksteal --durations=20 --ignore tests/mpi

test-mpi: $(VENV)/.has-test
	.ci/mpi-tests "$(MPICH_COUNTS)" $(BIN)/python $(LAUNCH)

test-install: $(VENV)/.has-test
	$(BIN)/python -m pytest -q -m install tests/install

# Needs Debian, and root or sudo.
test-cluster: test-open-mpi test-slurm

test-open-mpi: cluster-stack
	MPIEXEC="$(OPEN_MPI)" .ci/mpi-tests "$(OPEN_MPI_COUNTS)" .venv-cluster/bin/python $(OPEN_MPI)

test-slurm: $(VENV)/.has-mpich cluster-stack
	MPIEXEC="$(OPEN_MPI)" MPICH_PYTHON=$(BIN)/python .ci/slurm-tests

cluster-stack:
	PYTHON=$(PYTHON) .ci/install-cluster-stack

paper: $(VENV)/.has-mpich
	$(BIN)/python jobs/paper/reproduce.py --launcher "$(LAUNCH) -n $(PROCESSES)"

bench: $(VENV)/.has-bench build/$(BASELINE)
	$(BIN)/python -m benchmarks --baseline build/$(BASELINE)

build/$(BASELINE):
	mkdir -p $@.part && git archive $(BASELINE) dlr_mpi | tar -x -C $@.part && mv $@.part $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra of pyproject.toml. All come with MPICH.
$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -e ".[mpich$(addprefix $(COMMA),$(filter-out mpich,$*))]"
	touch $@ $(VENV)/.has-mpich
