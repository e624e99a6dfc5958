PYTHON ?= python3
VENV := .venv
FLOORS := .venv-floors
export PATH := $(CURDIR)/$(VENV)/bin:$(PATH)

# The tests run three at a time, as some mostly wait for Slurm. So their libraries get one thread each.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := -m pytest --numprocesses 3 --dist worksteal

.PHONY: run test test-slow test-all test-floors lint

run: $(VENV)/installed
	$(VENV)/bin/cmilc run config/demo.yaml

test: $(VENV)/installed-dev
	$(ONE_THREAD) $(VENV)/bin/python $(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-dev
	$(ONE_THREAD) $(VENV)/bin/python $(PYTEST) -m slow

test-all: $(VENV)/installed-dev
	$(ONE_THREAD) $(VENV)/bin/python $(PYTEST)

# Each library's least version, on the tests that reach every one of them.
test-floors: $(FLOORS)/installed
	$(ONE_THREAD) $(FLOORS)/bin/python $(PYTEST) tests/io/test_map_forms.py tests/io/test_records.py \
		tests/spectra/test_bandpowers.py tests/spectra/test_cross_spectrum.py tests/likelihood/test_residual.py \
		tests/sphere/test_harmonics.py tests/ilc/test_ilc.py tests/sky/test_moments.py \
		tests/config/test_config.py --deselect tests/config/test_config.py::test_any \
		--deselect tests/config/test_config.py::test_file_names \
		tests/results/test_released.py::test_only_the_tables_are_made_again \
		tests/workflow/test_commands.py::test_snakemake_runs_a_users_config_in_place_of_the_default \
		"tests/workflow/test_mpi.py::test_any_number_of_ranks_gives_the_same_r[2-single]"

lint: $(VENV)/installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports --no-cache
	$(VENV)/bin/snakefmt --check Snakefile workflow

# The site, in build/docs. A broken link or anchor is a warning, and any warning fails the build.
.PHONY: docs
docs: $(VENV)/installed-docs
	$(VENV)/bin/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site . build/docs

$(VENV)/installed-docs: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --editable ".[docs]"
	touch $@

# The files that config/ground.yaml, config/wmap.yaml and config/bkplanck.yaml read.
.PHONY: data
data: $(VENV)/installed
	$(VENV)/bin/python scripts/download_data.py
	$(VENV)/bin/python scripts/download_data.py --bkplanck
	$(VENV)/bin/python scripts/cosmomc_to_sacc.py data/BKPlanck/BKPlanck_detset_comb_dust.dataset data/bkplanck

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --editable ".[mpich]"
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --editable ".[mpich,pysm,cobaya,dev]"
	touch $@ $(VENV)/installed

$(FLOORS)/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python scripts/least_versions.py > $(FLOORS)/constraints.txt
	$(FLOORS)/bin/python -m pip install --constraint $(FLOORS)/constraints.txt --editable ".[mpich]" \
		hatchling hypothesis pytest pytest-xdist
	touch $@
