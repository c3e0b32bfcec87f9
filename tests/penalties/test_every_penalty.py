import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.penalties.base import Structure
from sgdkit.problems.geometry import Geometry
from tests.catalogue import PENALTIES, SETS, SHAPE
from tests.helpers import close, minimize

every_penalty = pytest.mark.parametrize("name", PENALTIES)
X = np.random.default_rng(0).normal(size=(40, *SHAPE)).astype(np.float32)
STEPS = np.random.default_rng(1).uniform(0.2, 2, SHAPE).astype(np.float32)
JOINED = "elastic", "group rows", "sparse groups", "linf", "nuclear", "total variation"
JOINED += ("l1 about a center",)
PAIRS = [
    (name, set_name)
    for name, (penalty, _) in PENALTIES.items()
    for set_name, (subject, _) in SETS.items()
    if name in JOINED and penalty.joins(subject)
] + [("l2", "affine"), ("l2", "polyhedron"), ("l1 weighted", "simplex"), ("separable", "box")]
PAIRS += [("l2 about a center", "l1 about a center")]


def by_cvxpy(cost, x, step, constraints=lambda u: []):
    u = cp.Variable(SHAPE)
    minimize(cost(u) + cp.sum(cp.square(u - x) / (2 * step)), constraints(u))
    return u.value


@every_penalty
def test_value_and_prox_agree_with_cvxpy_and_are_optimal(name):
    penalty, cost = PENALTIES[name]
    step = STEPS if Structure(penalty).takes_uneven_steps(None) else 0.8

    def prox_and_value(x):
        u = penalty.prox(x, step)
        return u, penalty.value(u)

    u, values = map(np.asarray, jax.jit(jax.vmap(prox_and_value))(X))
    for i in range(3):
        close(u[i], by_cvxpy(cost, X[i], step), 1e-4)
        close(values[i], cost(cp.Constant(u[i])).value)
    # (x − u)/step is a subgradient at u, so its plane lies below every other value.
    planes = values[:, None] + (((X - u) / step)[:, None] * (u[None] - u[:, None])).sum((2, 3))
    assert (planes <= values[None] + 1e-4).all()


@pytest.mark.parametrize(("name", "set_name"), PAIRS)
@pytest.mark.slow
@pytest.mark.imitated
def test_joint_prox_agrees_with_cvxpy(name, set_name):
    (penalty, cost), (subject, constraints) = PENALTIES[name], SETS[set_name]
    step = STEPS if Geometry(penalty, subject).diagonal else 0.8
    u = jax.jit(jax.vmap(lambda x: penalty.prox(x, step, subject)))(X[:3])
    close(u, np.stack([by_cvxpy(cost, x, step, constraints) for x in X[:3]]), 2e-4)


@every_penalty
@pytest.mark.slow
@pytest.mark.imitated
def test_derivatives_of_the_prox_and_at_zero(name, x64):
    penalty, (x, dx, weights) = PENALTIES[name][0], X[:3].astype(float)
    fn = jax.jit(jax.value_and_grad(lambda x: (penalty.prox(x, 0.8) * weights).sum()))
    close((fn(x)[1] * dx).sum(), (fn(x + 1e-6 * dx)[0] - fn(x - 1e-6 * dx)[0]) / 2e-6)
    slope = jax.jit(jax.grad(penalty.value))(0 * x)
    assert (slope * x).sum() <= penalty.value(x) + 1e-12


def test_total_variation_of_a_long_signal():
    y = np.cumsum(np.random.default_rng(0).normal(size=300)).round().astype(np.float32)
    prox = jax.jit(lambda strength: sk.penalties.TotalVariation(strength).prox(y, 1.0))
    for strength in 0.0, 0.3, 5.0, 1e4:
        u = cp.Variable(300)
        minimize(strength * cp.tv(u) + cp.sum_squares(u - y) / 2)
        close(prox(strength), u.value, 1e-3)


def test_a_pair_with_no_exact_prox_is_refused():
    with pytest.raises(ValueError, match="no exact joint prox"):
        sk.Objective(jnp.sum, penalty=sk.penalties.L1(1.0), constraint=SETS["affine"][0])
    with pytest.raises(ValueError, match="not separable"):
        sk.penalties.Nuclear(1.0).prox(X[0], STEPS)


@every_penalty
@pytest.mark.slow
def test_the_public_check_passes(name):
    sk.testing.check_penalty(PENALTIES[name][0], X[0])
