"""Problems with constraints on data, each with CVXPY's value and multipliers."""

import functools
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import sgdkit as sk
from tests.helpers import minimize, real

G, LOGISTIC, RIDGE = sk.programming, sk.losses.Logistic(), sk.penalties.SquaredL2(0.01)


class Case(NamedTuple):
    problem: sk.Problem
    parts: list  # of each constraint: its class, its function, its limit and its other arguments
    x0: object
    value: float
    multipliers: np.ndarray

    def constraints(self, scale=1.0):
        return [
            kind(functools.partial(_scaled, scale, fun), limit=scale * limit, **rest)
            for kind, fun, limit, rest in self.parts
        ]

    @property
    def limits(self):
        return np.hstack([part[2] for part in self.parts])


def _scaled(scale, fun, *args):
    return scale * fun(*args)


def solved(objective, limits, others=()):
    value = minimize(objective, [*limits, *others])
    return value, np.hstack([limit.dual_value for limit in limits])


@functools.cache
def neyman_pearson(limit=0.05):
    """Miss few benign tumours, with the loss on malignant ones capped."""
    A, benign = real(LOGISTIC, scaled=True)
    good, bad = A[benign == 1], A[benign == 0]
    problem = sk.FiniteSum(lambda x, a: jax.nn.softplus(-a @ x), good, penalty=RIDGE)
    u = cp.Variable(30)
    objective = cp.mean(cp.logistic(-good @ u)) + cp.sum_squares(u) / 200
    parts = [(G.ExpectationConstraint, lambda x, a: jax.nn.softplus(a @ x), limit, {"data": bad})]
    return Case(
        problem, parts, jnp.zeros(30), *solved(objective, [cp.mean(cp.logistic(bad @ u)) <= limit])
    )


@functools.cache
def fairness(limit=0.1):
    """A linear model with an intercept, whose scores may hardly covary with a group."""
    rng = np.random.default_rng(0)
    group = rng.choice([-1.0, 1.0], 3000)
    A = np.float32(rng.normal(size=(3000, 8)) + np.outer(group, rng.random(8)))
    b = np.sign(A @ rng.random(8) + 0.5 + rng.logistic(size=3000))
    problem, side = (
        sk.LinearModel(A, b, LOGISTIC, True, penalty=RIDGE),
        np.float32(group - group.mean()),
    )

    def covariance(x, row):
        return row[1] * (row[0] @ x.coef) * jnp.array([1.0, -1.0])

    u, c = cp.Variable(8), cp.Variable()
    objective = cp.mean(cp.logistic(-cp.multiply(b, A @ u + c))) + cp.sum_squares(u) / 200
    limits = [sign * (side @ A / 3000) @ u <= limit for sign in (1, -1)]
    parts = [(G.ExpectationConstraint, covariance, np.full(2, limit), {"data": (A, side)})]
    return Case(problem, parts, None, *solved(objective, limits))


@functools.cache
def portfolio(limit=0.014, turnover=0.5):
    """The best mean return, with a cap on the worst days and on the trades."""
    rng, held = np.random.default_rng(0), np.full(10, 0.1, np.float32)
    noise = rng.standard_t(5, (2000, 10)) * np.linspace(0.004, 0.02, 10)
    returns = np.float32(np.linspace(2e-4, 3e-3, 10) + noise + rng.normal(0, 0.004, (2000, 1)))
    problem = sk.FiniteSum(lambda x, day: -day @ x, returns, constraint=sk.sets.Simplex())
    u, t = cp.Variable(10, nonneg=True), cp.Variable()
    limits = [t + cp.mean(cp.pos(-returns @ u - t)) / 0.05 <= limit, cp.norm1(u - held) <= turnover]
    parts = [
        (G.CVaRConstraint, problem.loss, limit, {"data": returns}),
        (G.Inequality, lambda x: jnp.abs(x - held).sum(), turnover, {}),
    ]
    return Case(problem, parts, held, *solved(-returns.mean(0) @ u, limits, [cp.sum(u) == 1]))


CASES = {"Neyman-Pearson": neyman_pearson, "fairness": fairness, "portfolio": portfolio}
