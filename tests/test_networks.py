"""Flax NNX and Equinox models, through `FiniteSum` and through `sk.transforms`."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest
from flax import nnx

import sgdkit as sk
from tests.helpers import close, toy

A, B = toy()
BALL = sk.sets.L2Ball(0.5)


def from_flax():
    graph, params = nnx.split(nnx.Linear(5, 1, rngs=nnx.Rngs(0)))
    return params, lambda params, row: nnx.merge(graph, params)(row)


def from_equinox():
    params, rest = eqx.partition(eqx.nn.MLP(5, 1, 4, 0, key=jax.random.key(0)), eqx.is_array)
    return params, lambda params, row: eqx.combine(params, rest)(row)


@pytest.mark.parametrize("build", [from_flax, from_equinox])
@pytest.mark.slow
def test_a_model_reaches_the_linear_optimum(build):
    params, predict = build()
    best = sk.solve(
        sk.LinearModel(np.c_[A, np.ones(40)], B, sk.losses.Squared(), constraint=BALL)
    ).value
    problem = sk.FiniteSum(
        lambda params, row: (predict(params, row[0])[0] - row[1]) ** 2 / 2, (A, B), constraint=BALL
    )
    close(sk.solve(problem, sk.SVRG(0.02), x0=params, steps=2000).value, best)

    optimizer = optax.chain(optax.sgd(0.3), sk.transforms.project(BALL))

    def step(carry, _):
        updates, state = optimizer.update(jax.grad(problem.value)(carry[0]), carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    (params, _), _ = jax.lax.scan(step, (params, optimizer.init(params)), length=200)
    close(problem.value(params), best)
