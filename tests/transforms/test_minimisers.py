"""Chains that must end at CVXPY's minimiser."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, minimize, toy

pytestmark = pytest.mark.compatibility

T, P, S = sk.transforms, sk.penalties, sk.sets
A, B = toy()
A = A * np.float32([0.3, 1, 2, 1, 0.5])
PROBLEM = sk.LinearModel(A, B, sk.losses.Squared())
SUMMED = sk.FiniteSum(lambda x, row: (row[0] @ x - row[1]) ** 2 / 2, (A, B))
FALLING = sk.schedules.WarmupCosine(0.02, 0, 3000)


def minimiser():
    u = cp.Variable(5)
    minimize(cp.sum_squares(A @ u - B) / 80 + 0.1 * cp.norm1(u), [cp.norm(u) <= 0.25])
    return u.value


@jax.numpy_dtype_promotion("standard")
def train(optimizer, batches, problem=PROBLEM):
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry, rows):
        x, state = carry
        updates, state = optimizer.update(problem.grad(x, rows), state, x, batch=rows)
        return (optax.apply_updates(x, updates), state), None

    return jax.lax.scan(step, (jnp.zeros(5), optimizer.init(jnp.zeros(5))), batches)[0][0]


EVERY_ROW = jnp.tile(jnp.arange(40), (3000, 1))
GEOMETRY = {"constraint": S.L2Ball(0.25), "penalty": P.L1(0.1)}


@pytest.mark.parametrize("build", [T.adam, T.momentum])
def test_the_prox_is_taken_in_the_optimisers_own_metric(build):
    close(train(build(FALLING, **GEOMETRY), EVERY_ROW), minimiser(), 1e-4)


@pytest.mark.slow
def test_the_method_adam_too():
    problem = sk.LinearModel(A, B, sk.losses.Squared(), **GEOMETRY)
    close(sk.solve(problem, sk.Adam(FALLING, "full"), steps=3000).x, minimiser(), 1e-4)


def test_with_no_geometry_they_are_optaxs():
    close(train(T.adam(0.1), EVERY_ROW[:9]), train(optax.adam(0.1), EVERY_ROW[:9]), 1e-4)
    close(train(T.momentum(0.1), EVERY_ROW[:9]), train(optax.sgd(0.1, 0.9), EVERY_ROW[:9]))


@pytest.mark.parametrize("reducer", [T.svrg, T.saga])
@pytest.mark.parametrize("problem", [PROBLEM, SUMMED], ids=["linear", "finite sum"])
def test_variance_reduction_removes_the_noise_of_a_constant_step(reducer, problem):
    optimizer = optax.chain(reducer(problem), T.momentum(0.01, decay=0.5, **GEOMETRY))
    close(
        train(optimizer, jax.random.randint(jax.random.key(0), (3000, 4), 0, 40), problem),
        minimiser(),
        1e-4,
    )
    with pytest.raises(ValueError, match="batch=rows"):
        optimizer.update(jnp.zeros(5), optimizer.init(jnp.zeros(5)), jnp.zeros(5))
