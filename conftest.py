"""Settings for the tests and the docstrings' examples."""

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import sgdkit as sk

matplotlib.use("Agg")
np.set_printoptions(precision=4, suppress=True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(sk=sk, jnp=jnp)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield
