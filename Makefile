PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check
INSTALL := $(PIP) --editable
EXTRAS := bench
# Further requirements for pip, such as jax==0.10.2.
PINS ?=
# A file's tests share compilations, so they stay on one worker. By default xdist leaves the files of fewest tests
# to the end, and those are the longest.
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-all test-newest upgrade-and-test lint docs bench gpu-check gpu-limits gpu-bench

demo: $(VENV)/.installed
	$(BIN)/jaxal solve g07 --seeds 30 --method hgpsal

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

# Only Python 3.12 and later get the newest JAX, so this has an environment of its own. Name one with PYTHON=.
test-newest:
	@$(MAKE) --no-print-directory upgrade-and-test VENV=$(VENV)-newest PINS=

upgrade-and-test: $(VENV)/.installed-test
	$(PIP) --upgrade jax jaxlib
	@$(BIN)/python -c 'import jax; print("JAX", jax.__version__)'
	$(PYTEST) @tests/newest.txt

# mypy does not follow setuptools' package-dir mapping, so it reads a copy laid out as the wheel is.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@stage=$$(mktemp -d) && trap 'rm -rf "$$stage"' EXIT && \
	cp -R jaxal "$$stage/jaxal" && cp -R problems "$$stage/jaxal/problems" && cd "$$stage" && \
	"$(CURDIR)/$(BIN)/mypy" --config-file "$(CURDIR)/pyproject.toml" --cache-dir "$(CURDIR)/.mypy_cache" jaxal

docs: $(VENV)/.installed-docs
	$(BIN)/python -m mkdocs build --strict

bench: $(VENV)/.installed-$(EXTRAS)
	$(BIN)/python -m experiments.bench $(ARGS)

# The CUDA plugin (600 MB) must match JAX, and has a folder of its own, where the tests never find it.
gpu-check: $(VENV)/.installed
	@version=$$($(BIN)/python -c 'import importlib.metadata as m; print(m.version("jaxlib"))') && \
	plugin=$(VENV)/cuda-plugin/$$version && \
	if [ ! -e $$plugin/.installed ]; then \
		rm -rf $(VENV)/cuda-plugin && \
		$(PIP) --no-deps --target $$plugin \
			jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version nvidia-cuda-nvcc-cu12 && \
		touch $$plugin/.installed; \
	fi && \
	PYTHONPATH=$$plugin $(BIN)/python -m experiments.gpu $(ARGS)

gpu-limits:
	@$(MAKE) --no-print-directory gpu-check ARGS="--limits record $(ARGS)"

# For a machine with an NVIDIA GPU. An environment of its own keeps the tests on the CPU.
gpu-bench:
	@$(MAKE) --no-print-directory bench VENV=$(VENV)-cuda EXTRAS=bench,cuda ARGS="devices $(ARGS)"

# pip comes last in a new environment, so a half-made one is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("jaxal needs Python 3.11 or later: name one with PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml jaxal/_base/version.py | $(BIN)/pip
	$(INSTALL) . $(PINS)
	@touch $@

$(VENV)/.installed-%: pyproject.toml jaxal/_base/version.py | $(BIN)/pip
	$(INSTALL) '.[$*]' $(PINS)
	@touch $@ $(VENV)/.installed
