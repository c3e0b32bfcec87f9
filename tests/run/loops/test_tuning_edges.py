"""What tuning says and does where it finds no minimum."""

import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk

pytestmark = pytest.mark.slow


def tuned(loss, grid=None):
    return sk.tune_loop(
        lambda key, hp: 0.0, lambda x, batch, key, hp: (x, {"loss": loss(hp)}), "r", grid, steps=1
    )


def test_an_entry_that_ties_or_diverges_is_named_once_and_has_no_edge():
    runs = tuned(lambda hp: 1 + hp["m"] * jnp.log10(hp["r"]) ** 2, {"m": [1, 0, np.nan]})
    text = str(runs)
    assert text.count("every r for m 0 ties") == text.count("every r for m nan diverged") == 1
    assert "that was tried" not in text


def test_it_looks_upwards_too_when_all_diverge():
    runs = tuned(lambda hp: (jnp.log(hp["r"] - 1e9) - 25) ** 2)
    assert runs.best_params["r"] == pytest.approx(1e9 + np.exp(25), rel=0.3)


def test_a_best_value_at_the_end_of_those_tried_is_named():
    assert "is the smallest that was tried" in str(tuned(lambda hp: jnp.log(hp["r"])))
