# Each target sets up what it needs in .venv, at the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --dist loadgroup -n auto --maxprocesses 4
PAPERS := beck_guillas gorodetsky_marzouk narayan sagnol zhu_li

EXTRAS_demo := plots
EXTRAS_test := plots,dask,ax,test
EXTRAS_dev := plots,dask,dev
EXTRAS_peers := peers

.PHONY: demo test test-slow lint docs tutorials wheel papers papers-quick pictures benchmarks

demo: .venv/demo.ready
	$(BIN)/python -m gp_acq.demo

test: .venv/test.ready
	$(PYTEST) -m "not slow"

test-slow: .venv/test.ready
	$(PYTEST) -m slow

lint: .venv/dev.ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev.ready
	$(BIN)/mkdocs build --strict

tutorials: .venv/test.ready .venv/dev.ready
	$(BIN)/jupyter-execute --timeout 900 tutorials/*.ipynb

wheel: .venv/demo.ready
	rm -rf build dist
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .

papers: .venv/dev.ready .venv/test.ready
	for paper in $(PAPERS); do $(BIN)/python -m benchmarks.papers.$$paper $(OPTIONS) || exit 1; done

papers-quick:
	$(MAKE) papers OPTIONS=--quick

pictures: demo papers
	$(BIN)/python -m benchmarks.pictures
	for picture in docs/images/*; do cp output/$$(basename $$picture) $$picture || exit 1; done

benchmarks: .venv/peers.ready .venv/test.ready
	$(BIN)/python -m benchmarks.speed

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/%.ready: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into .venv. The first time, this takes a few minutes."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$(EXTRAS_$*)]"
	@touch $@
