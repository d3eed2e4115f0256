BIN := .venv/bin
# The benchmark's baseline. It declares packages that pull torchvision, and uses none of them here.
BASELINE := torchcfm==1.0.7
ONE_THREAD := OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
SOURCES := nbs mfm tests tools setup.py

export PATH := $(CURDIR)/$(BIN):$(PATH)

.NOTPARALLEL:
.PHONY: help demo test lint test-notebooks test-pytest test-scverse test-versions .venv-moscot quarto readme docs lab experiments bench scorecard export outputs lock env

help:
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-15s %s\n", $$1, $$2 }' Makefile

demo: env ## fit the Arch data with straight paths and with the default, and draw both
	$(BIN)/mfm demo

test: lint test-notebooks test-pytest ## run every check but those against CellRank and scVelo
	@$(BIN)/python tools/check.py data

lint: env ## check that generated files are current, then style, imports and types
	$(BIN)/python tools/check.py sync
	$(BIN)/ruff check $(SOURCES)
	$(BIN)/ruff format --check $(SOURCES)
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

test-notebooks: env ## run the notebooks; ARGS="--path nbs/plan" picks some
	$(ONE_THREAD) $(BIN)/python tools/check.py notebooks $(ARGS)

test-pytest: env ## run tests/, a file at a time on each of two cores
	$(ONE_THREAD) $(BIN)/python -m pytest -q -rfEs -n 2 --dist loadfile tests --ignore tests/test_scverse.py

test-scverse: ## check the AnnData export against CellRank and scVelo, in .venv-scverse
	@sh tools/environment.sh .venv-scverse requirements-scverse.lock
	$(ONE_THREAD) .venv-scverse/bin/python -m pytest -q -rfEs tests/test_scverse.py

test-versions: ## test the readers, the matcher, fits and model files at the lowest and the newest versions
	$(ONE_THREAD) python3.11 tools/versions.py lowest newest

.venv-moscot:
	@sh tools/environment.sh .venv-moscot requirements-moscot.lock

quarto: env ## find Quarto, or install it from conda-forge
	@sh tools/quarto.sh .venv

readme: quarto ## write README.md from nbs/index.ipynb
	$(BIN)/nbdev_readme

docs: quarto ## build the site in _docs/ from the stored outputs, and check its links
	rm -rf _proc
	$(BIN)/nbdev_readme
	$(ONE_THREAD) $(BIN)/nbdev_docs
	$(BIN)/python tools/links.py _docs
	@echo "Open _docs/index.html. Its search needs a server: python3 -m http.server -d _docs"

lab: env ## open the notebooks in JupyterLab
	$(BIN)/jupyter lab $(ARGS)

experiments: env .venv-moscot ## run all experiments at full size, for hours; ARGS="arch --save" renews one table
	$(ONE_THREAD) $(BIN)/python tools/experiments.py $(ARGS)

bench: env .venv-moscot ## measure speed; ARGS="land w1" picks parts, and --save renews results/speed.json
	$(BIN)/python -m mfm.experiments._bench $(ARGS)

scorecard: env .venv-moscot ## print every score of the plan and the paths, and their speed
	$(ONE_THREAD) $(BIN)/mfm reproduce scorecard --jobs 2
	$(BIN)/python -m mfm.experiments._bench moscot scale

export: env ## clean the notebooks, and write mfm/ from them
	$(BIN)/nbdev_clean
	$(BIN)/nbdev_export

outputs: export ## run the notebooks and store their outputs; ARGS names some of them
	$(ONE_THREAD) $(BIN)/python tools/refresh.py $(ARGS)
	$(BIN)/nbdev_clean

lock: ## write requirements.lock from what .venv holds
	$(BIN)/python -m pip list --format freeze --exclude metric-flow-matching --exclude pip \
		--exclude torchcfm >.venv/frozen
	sed 's/+.*//' .venv/frozen >requirements.lock

env:
	@sh tools/environment.sh .venv requirements.lock $(BASELINE)
