"""Settings for the tests and the docstrings' examples."""

import os

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import sgdkit as sk

# Compiling is nearly all of the tests' time. Set XLA_FLAGS, even to "", to test optimised code.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)),
)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
np.set_printoptions(precision=4, suppress=True)


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(sk=sk, jnp=jnp)


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    """Each one holds memory maps, of which a process may have only so many."""
    yield
    if os.path.exists("/proc/self/maps") and len(open("/proc/self/maps").readlines()) > 30_000:  # noqa: SIM115
        jax.clear_caches()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
