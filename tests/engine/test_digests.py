"""An edit is seen wherever it hides, and what cannot be read is never taken to be the same."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import pallas as pl

import sgdkit as sk
from tests.helpers import close, no_compilation

FACTOR = 1.0


def after_one_step(fn, start=1.0, rates=(1.0, 2.0), **options):
    def step(x, batch, key, hp):
        return fn(x * hp["rate"]), {"loss": 0.0}

    grid = {"rate": jnp.asarray(rates)}
    return sk.sweep_loop(lambda *_: start, step, grid, steps=1, tile_size=2, **options).x[:, 0]


def test_a_rule_for_vmap():
    def made(factor):
        fn = jax.custom_batching.custom_vmap(lambda x: x)
        fn.def_vmap(lambda size, batched, x: (factor * x, True))
        return fn

    assert [after_one_step(made(factor))[0] for factor in (2, 3)] == [2, 3]


@pytest.mark.slow
def test_a_rule_for_a_derivative():
    def made(factor):
        fn = jax.custom_jvp(lambda x: x + 0)
        fn.defjvp(lambda x, tangent: (fn(*x), factor * tangent[0]))
        return fn

    for factor in 2, 3:
        slopes = jax.jacfwd(lambda rate: after_one_step(made(factor), rates=[rate]))(1.0)  # noqa: B023
        assert slopes[0] == factor
    after_one_step(made(2))
    with no_compilation():
        after_one_step(made(2))


@pytest.mark.slow
def test_the_index_map_of_a_kernel():
    def made(block):
        def copy(source, target):
            target[...] = source[...]

        spec, shape = pl.BlockSpec((2,), lambda i: (block,)), jax.ShapeDtypeStruct((2,), "float32")
        call = pl.pallas_call(copy, shape, grid=(1,), in_specs=[spec], interpret=True)
        return lambda x: jnp.tile(call(x), 2)

    for block in 0, 1:
        assert after_one_step(made(block), jnp.arange(4.0), [1.0])[0, 0] == 2 * block


@pytest.mark.slow
def test_a_setting_of_the_random_numbers():
    for flag in True, False:

        def noise(x, flag=flag):
            with jax.threefry_partitionable(flag):
                return jax.random.normal(jax.random.key(0), x.shape)

        close(after_one_step(noise, jnp.ones(3))[0], noise(jnp.ones(3)))


def distance(x):
    return (x - FACTOR) ** 2


def test_a_name_that_a_partial_reads(monkeypatch):
    problem = sk.Objective(jax.tree_util.Partial(distance))
    for factor in 2.0, 3.0:
        monkeypatch.setitem(globals(), "FACTOR", factor)
        assert sk.solve(problem, sk.GradientDescent(0.5), x0=0.0, steps=1).x == factor


@pytest.mark.filterwarnings("ignore:data gave a batch of another shape")
def test_a_name_that_is_read_only_for_a_short_batch(monkeypatch):
    def loss(x, _, rows, key):
        return x * (FACTOR if len(rows) == 1 else 0.0), None

    problem = sk.Training(loss, lambda first: [np.ones(512), np.ones(1)][first:])
    for factor in 2.0, 3.0:
        monkeypatch.setitem(globals(), "FACTOR", factor)
        assert sk.solve(problem, sk.SGD(1.0), x0=(0.0, None), steps=2, output="last").x == -factor


@pytest.mark.slow
def test_a_checkpoint_compares_a_callback_by_its_values(tmp_path):
    def made(factor):
        def body(x):
            return np.float32(factor) * x

        return lambda x: jax.pure_callback(body, x, x, vmap_method="sequential")

    for _ in range(2):
        assert after_one_step(made(2), checkpoint=tmp_path)[0] == 2
    with pytest.raises(ValueError, match="step has changed"):
        after_one_step(made(2.001), checkpoint=tmp_path)


def test_a_checkpoint_knows_which_point_has_which_function(tmp_path):
    def swept(*functions):
        def step(x, batch, key, hp):
            return hp["fn"](x), {"loss": x}

        points = [{"fn": fn, "n": n} for n, fn in zip(itertools.count(), functions)]
        return sk.sweep_loop(lambda *_: 1.0, step, points, steps=1, checkpoint=tmp_path)

    swept(jnp.sin, jnp.cos, jnp.sin, jnp.cos)
    for order in (jnp.sin, jnp.cos, jnp.cos, jnp.sin), (jnp.cos, jnp.sin) * 2, (jnp.sin,) * 4:
        with pytest.raises(ValueError, match="cannot be used"):
            swept(*order)
