PYTHON ?= python3
VENV := .venv-$(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')$(if $(LOWEST),-lowest)
RUN := $(VENV)/bin/python
PYTEST := $(RUN) -m pytest -q -n auto --maxprocesses 8 --dist worksteal
# The GPU and TPU compilers run with no device, and with no network in which to look for one.
OFFLINE := unshare -rn env JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 TPU_WORKER_HOSTNAMES=localhost \
	TPU_ACCELERATOR_TYPE=v5litepod-4
FOR_GPU := $(OFFLINE) PYTHONPATH=$(VENV)/cuda PATH="$(CURDIR)/$(VENV)/cuda/nvidia/cu13/bin:$$PATH"
FOR_TPU := $(OFFLINE) PYTHONPATH=$(VENV)/tpu
JAX = $$($(RUN) -c 'import jax; print(jax.__version__)')
cuda_packages = "jax[cuda13-local]==$(JAX)" nvidia-cuda-nvcc
tpu_packages = "jax[tpu]==$(JAX)"
SHARED_SUITES := tests/sets tests/penalties tests/methods/test_every_method.py tests/transforms

.PHONY: demo test test-all gpu-compiler tpu-compiler accelerators accelerators-tpu lint examples \
	bench bench-device bench-gpu-counts docs
.PRECIOUS: $(VENV)/%.installed $(VENV)/%.compiler

demo: $(VENV)/demo.installed
	$(RUN) -m examples.demo

test: $(VENV)/dev.installed
	$(PYTEST) -m "not slow" $(ARGS)

test-all: $(VENV)/dev.installed
	$(PYTEST) $(ARGS)

gpu-compiler: $(VENV)/cuda.compiler

tpu-compiler: $(VENV)/tpu.compiler

accelerators: gpu-compiler
	$(PYTEST) -m "imitated or not slow" --imitate gpu $(ARGS) $(SHARED_SUITES)
	$(FOR_GPU) $(PYTEST) tests/accelerators/compilers/test_gpu.py

accelerators-tpu: tpu-compiler
	$(FOR_TPU) $(RUN) -m pytest -q tests/accelerators/compilers/test_tpu.py

lint: $(VENV)/dev.installed
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

examples: $(VENV)/dev.installed $(VENV)/examples.installed
	$(RUN) -m examples $(ARGS)

bench: $(VENV)/bench.installed $(if $(ARGS),,bench-gpu-counts)
	$(RUN) -m bench $(ARGS)

bench-device: $(VENV)/dev.installed
	$(RUN) -m bench device $(ARGS)

bench-gpu-counts: $(VENV)/bench.installed $(VENV)/cuda.compiler
	$(FOR_GPU) $(RUN) -m bench gpu-counts

docs: $(VENV)/docs.installed
	NO_MKDOCS_2_WARNING=1 $(RUN) -m mkdocs build --strict

$(VENV)/%.installed: pyproject.toml
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(if $(LOWEST),$(RUN) .ci/lowest.py,true) > $(VENV)/constraints.txt
	$(RUN) -m pip install --quiet --constraint $(VENV)/constraints.txt --editable '.[$*]'
	touch $@

$(VENV)/%.compiler: $(VENV)/dev.installed
	$(RUN) -m pip install --quiet --no-compile --upgrade --target $(VENV)/$* $($*_packages)
	touch $@
