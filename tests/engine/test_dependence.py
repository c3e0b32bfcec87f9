"""Counters and keys that several runs share stay unbatched, and nothing else does."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sgdkit as sk
from sgdkit.core import random
from sgdkit.core.count import Count

RATES = np.float32([0.1, 0.7, 2.5])


def init(key, hp):
    return {"x": jax.random.normal(key, (6,)), "n": 0.0, "m": 0.0, "key": jax.random.key_data(key)}


def in_scan(n, rate):
    """The rate reaches the result only in the third pass."""
    return lax.scan(lambda c, _: ((c[1], c[2], rate), None), (n, n, n), length=3)[0][0]


def in_while(n, rate):
    return lax.while_loop(lambda c: c < n + 3 * rate, lambda c: c + 1, n)


COUNTERS = {
    "plain": lambda s, key, rate: s["n"] + 1,
    "by the rate": lambda s, key, rate: s["n"] + rate,
    "by the step's key": lambda s, key, rate: s["n"] + jax.random.uniform(key),
    "by the state's key": lambda s, key, rate: s["n"] + jnp.float32(s["key"][1]),
    "by the weights": lambda s, key, rate: s["n"] + s["x"][0],
    "one step late": lambda s, key, rate: s["n"] + s["m"],
    "by a predicate": lambda s, key, rate: lax.cond(rate > 1, lambda: s["n"] + 1, lambda: s["n"]),
    "in a branch": lambda s, key, rate: lax.cond(s["n"] > 1, lambda: rate + 2, lambda: s["n"] + 1),
    "in a scan": lambda s, key, rate: in_scan(s["n"], rate) + s["n"],
    "in a while loop": lambda s, key, rate: in_while(s["n"], rate),
    "in a jit": lambda s, key, rate: jax.jit(lambda n, r: (r, n + r))(s["n"], rate)[1],
}


def stepping(counter):
    def step(s, batch, key, hp):
        new = {"x": s["x"] * (1 - hp["rate"]), "n": counter(s, key, hp["rate"]), "m": hp["rate"]}
        return s | new, {"loss": (s["x"] ** 2).sum()}

    return step


def plain_loop(step, rate, seed, steps):
    state = init(jax.random.key(seed), {})
    for count in range(steps):
        key = random.step_key(random.seed_bits(seed), Count.of(count))
        state, _ = step(state, None, key, {"rate": rate})
    return state["n"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (i % 4 != 0)) for i, n in enumerate(COUNTERS)],
)
def test_each_run_ends_with_its_own_counter(name):
    step = stepping(COUNTERS[name])
    options = {"seeds": 4, "steps": 8, "records": 8, "tile_size": 6, "prune": sk.Patience(2)}
    runs, step = sk.sweep_loop(init, step, {"rate": RATES}, **options), jax.jit(step)
    assert (runs.steps[:2] == 8).all() and (runs.steps[2] == 3).all()
    for entry, seed in np.ndindex(3, 4):
        expected = plain_loop(step, RATES[entry], seed, int(runs.steps[entry, seed]))
        np.testing.assert_allclose(runs.x["n"][entry, seed], expected, rtol=1e-6)


def test_a_run_that_has_stopped_lends_no_counter():
    step, options = stepping(COUNTERS["plain"]), {"records": 80, "prune": sk.Patience(2)}
    runs = sk.sweep_loop(init, step, {"rate": [2.5, 0.1]}, steps=80, tile_size=2, **options)
    assert runs.x["n"].ravel().tolist() == [3, 80]


def test_a_branch_on_a_counter_is_taken_only_when_it_is_due():
    calls = []

    def counter(s, key, rate):
        lax.cond(s["n"] == 3, lambda: jax.debug.callback(lambda: calls.append(1)), lambda: None)
        return s["n"] + 1

    sk.sweep_loop(init, stepping(counter), {"rate": RATES}, steps=8, tile_size=3)
    jax.effects_barrier()
    assert len(calls) == 1


def test_what_a_callback_returns_is_never_shared():
    numbers = itertools.count()

    def counter(s, key, rate):
        def draw(_):
            return np.float32(next(numbers))

        return s["n"] + jax.pure_callback(draw, s["n"], s["n"], vmap_method="sequential")

    runs = sk.sweep_loop(init, stepping(counter), {"rate": RATES}, steps=2, tile_size=3)
    assert len(np.unique(runs.x["n"])) == 3


def test_counters_that_an_earlier_call_made_different_stay_so():
    options = {"seeds": 4, "steps": 4, "tile_size": 6}
    first = sk.sweep_loop(init, stepping(COUNTERS["by the weights"]), {"rate": RATES}, **options)
    step = stepping(COUNTERS["plain"])
    second = sk.sweep_loop(init, step, {"rate": RATES}, state=first.state, **options)
    np.testing.assert_allclose(second.x["n"], first.x["n"] + 4, rtol=1e-5)
