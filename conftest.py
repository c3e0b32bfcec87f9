"""Settings for the tests and the docstrings' examples."""

import collections
import contextlib
import gc
import os
import sys
import zlib
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import sgdkit as sk
from tests.accelerators.imitation import imitate

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
matplotlib.use("Agg")
# Together these save a tenth of the time: tracing makes many objects, under deep stacks.
gc.set_threshold(50_000, 20, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
np.set_printoptions(precision=4, suppress=True)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do; it is slower")
    parser.addoption("--sample", action="store_true", help="take a part of each large table")
    parser.addoption("--imitate", default="", help="any of gpu, tpu, tf32 and bf16, with commas")


def pytest_configure(config):
    # The workers inherit this. Threads that wait on a busy core make LAPACK many times slower.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Compiling is about half of the tests' time.
    if not config.getoption("optimised"):
        flags = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
        flags += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
        os.environ.setdefault("XLA_FLAGS", flags)


def pytest_collection_modifyitems(config, items):
    """With --sample, keep every other slow case of a large table, or every nth if `sampled(n)`."""
    tables, dropped = collections.defaultdict(list), set()
    for item in items if config.getoption("sample") else ():
        if item.get_closest_marker("slow"):
            tables[item.nodeid.partition("[")[0]].append(item)
    for cases in tables.values():
        mark = cases[0].get_closest_marker("sampled")
        stride = mark.args[0] if mark else 2 if len(cases) >= 6 else 1
        # Each table starts at another case, so that together they cover every method and set.
        first = ~zlib.crc32(cases[0].originalname.encode()) % stride
        dropped |= {*cases} - {*cases[first::stride]}
    config.hook.pytest_deselected(items=[*dropped])
    items[:] = [item for item in items if item not in dropped]


@pytest.fixture(autouse=True, scope="session")
def _imitate(request):
    with contextlib.ExitStack() as stack:
        for name in filter(None, request.config.getoption("imitate").split(",")):
            stack.enter_context(imitate(name))
        yield


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(sk=sk, jax=jax, jnp=jnp)


@pytest.fixture(autouse=True)
def _free_compiled_programs():
    """Each one holds memory maps, of which a process may have only so many."""
    yield
    if (maps := Path("/proc/self/maps")).exists() and maps.read_text().count("\n") > 30_000:
        jax.clear_caches()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def as_users_have_it():
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
