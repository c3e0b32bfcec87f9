import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, same, toy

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
