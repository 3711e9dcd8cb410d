PYTHON ?= python3
SEED ?= 0
BIN := .venv/bin
# The 3D tests and one tutorial need a screen; on a server, xvfb-run lends one.
SCREEN := $(if $(DISPLAY),,$(if $(shell command -v xvfb-run),xvfb-run -a))
BENCHMARKS := examples/benchmarks
OLDEST := .venv-oldest/bin/python
PINS := .venv-oldest/pins.txt
OLDEST_TESTS := tests/adapters tests/result/test_files.py \
	tests/test_localize.py::test_an_own_subject_is_remembered \
	tests/test_refinement.py::test_min_dist_is_kept

.PHONY: install demo test lint doc bench evidence test-benchmarks test-oldest test-wheel

install: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ .venv/demo-installed

# The demo needs none of the developers' packages.
.venv/demo-installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[template]"
	touch $@

demo: .venv/demo-installed
	$(BIN)/mne-ap demo --seed $(SEED)

test: install
	$(SCREEN) $(BIN)/python -m pytest $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# With MNE_AP_DATA, the tutorials run on a miniature of MNE's sample dataset.
ifdef MNE_AP_DATA
doc: export MNE_DATASETS_SAMPLE_PATH := $(CURDIR)/build/miniature
endif
doc: install
	$(if $(MNE_AP_DATA),$(BIN)/python $(BENCHMARKS)/miniature_sample.py build/miniature)
	$(SCREEN) $(BIN)/sphinx-build -q -W --keep-going -b html doc build/html

bench: install
	$(BIN)/python $(BENCHMARKS)/speed.py $(ARGS)
	$(if $(MNE_AP_DATA),$(BIN)/python $(BENCHMARKS)/off_grid.py $(ARGS))
	$(BIN)/python $(BENCHMARKS)/search.py $(ARGS)

test-benchmarks: install
	$(if $(MNE_AP_DATA),$(BIN)/python $(BENCHMARKS)/smoke.py >/dev/null)

evidence: install
	$(BIN)/python $(BENCHMARKS)/paper.py $(ARGS)

# Needs the oldest Python too: later ones have no wheels of these releases.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	$(OLDEST) .ci/oldest_pins.py >$(PINS)
	$(OLDEST) -m pip install --quiet --no-compile -r $(PINS) editables
	$(OLDEST) -m pip install --quiet --no-compile -r $(PINS) --no-build-isolation --editable ".[test]"
	$(OLDEST) -m pytest $(OLDEST_TESTS) $(ARGS)

test-wheel: install
	rm -rf dist
	$(BIN)/python -m build --wheel . >/dev/null
	PYTHON=$(PYTHON) bash .ci/check-install "$$(ls $(CURDIR)/dist/*.whl)"
