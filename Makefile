# make train [ARGS="experiment=acrobot seed=1"]    make test [ARGS="-k replay"]    make lint
# make quick is for use while editing.    make image-test builds and tries the Docker image.
# make gate [ARGS=--quick] compares the scores of short runs with the last release's.
# Each sets up .venv first. PYTHON=python3.12 chooses the interpreter that makes it.

PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --constraint constraints.txt
EXTRAS := atari,minatar,minigrid,games,mujoco,envpool,export,explain,parquet,hdf5,minari,video,joblib,ray,submitit,optuna,benchmarks,dev
QUICK_TESTS := $(addprefix tests/,losses replay spaces support tabular/test_solve.py behaviors/test_behaviors.py learners/test_replay.py runs/test_trainer.py)

.PHONY: train test quick gate image-test lint install

train: .venv/.core
	$(BIN)/python -m softq_torch.train $(ARGS)

# One worker more than two cores, since many tests wait for subprocesses.
test: .venv/.extras
	$(BIN)/python -m pytest -n 3 --dist worksteal $(ARGS)

quick: .venv/.extras
	$(BIN)/ruff check .
	$(BIN)/python -m pytest -q -n 2 $(QUICK_TESTS) $(ARGS)

gate: .venv/.extras
	$(BIN)/python -m benchmarks.gate $(ARGS)

image-test:
	bash .ci/image_test

lint: .venv/.extras
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint Dockerfile
	$(BIN)/mypy

install: .venv/.core

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))' || \
		{ echo "Python 3.11 to 3.13 is needed. Name one: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv .venv

# PyTorch goes first and alone, so that no other package has a say in which build is fetched.
.venv/.torch: constraints.txt | $(BIN)/pip
	$(INSTALL) $(shell grep '^torch==' constraints.txt)
	touch $@

.venv/.core: pyproject.toml .venv/.torch
	$(INSTALL) --editable .
	touch $@

.venv/.extras: .venv/.core
	$(INSTALL) --editable '.[$(EXTRAS)]'
	touch $@
