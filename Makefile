# Each target makes the environment that it needs. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BUILD_INPUTS := setup.cfg setup.py pyproject.toml $(wildcard kernels/* kernels/catalog/*)

.PHONY: demo test lint clean

demo: .venv-demo/ready
	.venv-demo/bin/gpukit demo

# One thread for BLAS and PyTorch, since the tests already run side by side.
test: .venv/ready
	OMP_NUM_THREADS=1 .venv/bin/python -m pytest -n auto --maxprocesses 8 --dist worksteal

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

.venv-demo/ready: $(BUILD_INPUTS)
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --no-compile --editable .
	touch $@

.venv/ready: $(BUILD_INPUTS)
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --no-compile torch==2.13.0
	.venv/bin/python -m pip install --quiet --no-compile --editable '.[test]'
	touch $@

clean:
	rm -rf .venv .venv-demo build dist gpukit-demo gpukit.egg-info gpukit/_engines/*.so
