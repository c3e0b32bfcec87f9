import functools
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from sgdkit.core.module import checked_replace
from tests.helpers import close, same, toy

pytestmark = pytest.mark.compatibility

PROBLEM = sk.LinearModel(*toy(), sk.losses.Logistic())


@pytest.mark.parametrize(
    ("optimizer", "geometry"),
    [
        (optax.lbfgs(), {"constraint": sk.sets.NonNegative()}),
        (optax.adam(0.1), {"constraint": sk.sets.L2Ball()}),
        (optax.adam(0.1), {"penalty": sk.penalties.L1(0.1)}),
    ],
)
def test_an_optimiser_that_misses_the_minimiser_warns_once(optimizer, geometry):
    problem = sk.LinearModel(*toy(), sk.losses.Logistic(), **geometry)
    with pytest.warns(UserWarning, match=r"Use sk\.FISTA") as caught:
        jax.eval_shape(lambda: sk.solve(problem, sk.Optax(optimizer, "full"), steps=2).x)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error")
def test_one_that_finds_it_does_not():
    for optimizer, subject in (
        (optax.sgd(0.1, 0.9), sk.sets.L2Ball()),
        (optax.adam(0.1), sk.sets.Box(0, 1)),
    ):
        sk.Optax(optimizer).check(sk.Objective(jnp.sum, constraint=subject), jnp.ones(2))


@jax.numpy_dtype_promotion("standard")
@pytest.mark.slow
def test_a_schedule_free_optimiser_returns_its_evaluation_point():
    optimizer, x = optax.contrib.schedule_free_sgd(0.5), jnp.zeros(5)
    state = optimizer.init(x)
    for _ in range(5):
        updates, state = optimizer.update(PROBLEM.grad(x), state, x)
        x = optax.apply_updates(x, updates)
    solution = sk.solve(PROBLEM, sk.Optax(optimizer, "full"), steps=5)
    close(solution.x, optax.contrib.schedule_free_eval_params(state, x))


@pytest.mark.parametrize(
    "optimizer", [optax.noisy_sgd(0.1, key=jax.random.key(0)), optax.MultiSteps(optax.sgd(0.1), 2)]
)
@pytest.mark.slow
def test_keys_and_accumulation_are_swept_and_saved(optimizer, tmp_path):
    whole = sk.solve(PROBLEM, sk.Optax(optimizer), steps=10)
    assert whole.value < np.log(2) + 0.1
    close(sk.sweep(PROBLEM, sk.Optax(optimizer), seeds=2, steps=10)[0].x, whole.x)
    for _ in range(2):
        same(sk.solve(PROBLEM, sk.Optax(optimizer), steps=10, checkpoint=tmp_path).x, whole.x)


def test_what_cannot_work_is_refused_by_name():
    with pytest.raises(ValueError, match="lookahead"):
        sk.solve(PROBLEM, sk.Optax(optax.lookahead(optax.sgd(0.1), 2, 0.5)), steps=1)
    with pytest.raises(ValueError, match="needs an optax factory"):
        sk.sweep(PROBLEM, sk.Optax(optax.sgd(0.1)), {"learning_rate": [0.1]}, steps=1)


def test_dpsgd_is_refused_by_name():
    with pytest.raises(ValueError, match="dpsgd"):
        sk.Optax(optax.contrib.dpsgd(0.1, 1.0, 1.0, 0)).init(PROBLEM)


@pytest.mark.parametrize(
    "optimizer", [optax.sign_sgd(0.1), optax.chain(optax.clip(1), optax.sgd(1))]
)
def test_a_sign_or_a_clip_in_a_ball_warns(optimizer):
    with pytest.warns(UserWarning, match="metric of its own"):
        sk.Optax(optimizer).check(sk.Objective(jnp.sum, constraint=sk.sets.L2Ball()), jnp.ones(2))


def test_a_dtype_and_a_schedule_are_not_taken_for_numbers():
    method = sk.Optax(optax.adam, "full", learning_rate=9.0, mu_dtype=jnp.bfloat16)
    method = checked_replace(method, "learning_rate", optax.constant_schedule(0.1))
    state = jax.jit(lambda: method.step(PROBLEM, method.init(PROBLEM)))()
    assert state.memory[0].mu.dtype == jnp.bfloat16
    close(state.x, -0.1 * np.sign(PROBLEM.grad(PROBLEM.x0)), 1e-2)


def every_optimiser():
    """Whatever takes a learning rate or needs no argument, and those that wrap another."""
    inner, contrib = optax.sgd(0.1), optax.contrib
    yield "sam", contrib.sam(inner, optax.chain(contrib.normalize(), inner))
    yield "opaque sam", contrib.sam(inner, inner, opaque_mode=True)
    yield "mechanize", contrib.mechanize(inner)
    yield "schedule_free", contrib.schedule_free(inner, 0.1)
    yield "plateau", optax.chain(inner, contrib.reduce_on_plateau())
    yield "noisy_sgd", optax.noisy_sgd(0.1, key=0)
    for name, factory in {**vars(optax), **vars(contrib)}.items():
        home = getattr(factory, "__module__", None) or ""
        if inspect.isfunction(factory) and re.search("alias|contrib", home):
            parameters = inspect.signature(factory).parameters
            needed = {name for name, one in parameters.items() if one.default is one.empty}
            rated = "learning_rate" in parameters and needed <= {"learning_rate"}
            if (rated or name == "polyak_sgd") and not re.match("_|scale_by|noisy", name):
                yield name, factory


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_every_optimiser_matches_its_own_loop():
    def loss(x):
        return jnp.cosh(x - jnp.arange(6.0).reshape(2, 3) / 5).sum()

    def both(x0, optimizer, method):
        def step(carry, _):
            x, own, state = carry
            value, g = jax.value_and_grad(loss)(x)
            extra = {"value": value, "grad": g, "value_fn": loss}
            extra = {"obj_fn": loss} if name == "sophia" else extra
            extra = {"grad_fn": lambda x, _: jax.grad(loss)(x)} if name.endswith("sam") else extra
            updates, own = optax.with_extra_args_support(optimizer).update(g, own, x, **extra)
            return (x + updates, own, method.step(problem, state)), None

        start = x0, optimizer.init(x0), method.init(problem, x0)
        x, _, state = jax.lax.scan(step, start, length=4)[0]
        return x, state.point

    problem, x0 = sk.Objective(loss), np.float32([[1, -1, 0.5], [2, 0.1, -0.3]])
    for name, one in (optimisers := dict(every_optimiser())).items():
        rate = {"learning_rate": 0.1} if callable(one) and name != "polyak_sgd" else {}
        optimizer, method = one(**rate) if callable(one) else one, sk.Optax(one, **rate)
        expected, x = jax.jit(functools.partial(both, optimizer=optimizer, method=method))(x0)
        assert (expected != x0).any(), name
        np.testing.assert_allclose(x, expected, 1e-4, 1e-5, equal_nan=False, err_msg=name)
    assert len(optimisers) > 40
