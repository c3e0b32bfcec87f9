"""Random linear models, solved with no method and by CVXPY.

`python -m tests.run.differential FIRST LAST` tries those seeds on optimised code, and prints the
share that converged. Eight seeds in a row share their shapes and kinds, and so one compilation.
"""

import collections
import contextlib
import sys
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

import sgdkit as sk
from tests.helpers import cvxpy_losses
from tests.losses.test_every_loss import LOSSES

P, S, TOL = sk.penalties, sk.sets, 1e-4


def penalties(strength, factors):
    def l1(u, f=1.0):
        return strength * cp.sum(cp.abs(cp.multiply(f, u)))

    def l2(u, f=1.0):
        return strength * cp.sum_squares(cp.multiply(f**0.5, u)) / 2

    def pairs(u, f):
        return strength * sum(
            f[j] * cp.norm(cp.vec(u[2 * j : 2 * j + 2], "C")) for j in range(len(f))
        )

    labels, each = np.arange(len(factors)) // 2, factors.reshape(len(factors), -1)[::2, 0]
    return [
        (None, lambda u: 0),
        (P.L1(strength), l1),
        (P.SquaredL2(strength), l2),
        (P.ElasticNet(strength), lambda u: (l1(u) + l2(u)) / 2),
        (P.L1(strength, weights=factors), lambda u: l1(u, factors)),
        (P.SquaredL2(strength * factors), lambda u: l2(u, factors)),
        (P.GroupL1(strength * each, labels), lambda u: pairs(u, each)),
        (P.SparseGroupL1(strength, 0.5, labels), lambda u: (l1(u) + pairs(u, 1 + 0 * each)) / 2),
        (P.Linf(strength), lambda u: strength * cp.max(cp.abs(u))),
        (P.TotalVariation(strength), lambda u: l1(u[1:] - u[:-1])),
    ]


def sets(r, normal):
    def ball(u):
        return cp.norm(cp.vec(u, "C")) <= r

    return [
        *[(None, lambda u: [])] * 4,
        (S.NonNegative(), lambda u: [u >= 0]),
        (S.Box(-r / 4, r), lambda u: [u >= -r / 4, u <= r]),
        (S.L1Ball(r), lambda u: [cp.sum(cp.abs(u)) <= r]),
        (S.L2Ball(r), lambda u: [ball(u)]),
        (S.Simplex(r), lambda u: [u >= 0, cp.sum(u) == r]),
        (S.Halfspace(normal, -r / 8), lambda u: [cp.sum(cp.multiply(normal, u)) <= -r / 8]),
        (S.Intersection(S.NonNegative(), S.L2Ball(r)), lambda u: [u >= 0, ball(u)]),
    ]


def has_link(loss):
    return loss.task == "regression" and float(loss.mean(0.0)) != 0


class Case(NamedTuple):
    problem: sk.LinearModel
    A: np.ndarray
    cost: object
    constraints: object


def draw(seed):
    kinds, rng = np.random.default_rng([seed // 8, 0]), np.random.default_rng([seed, 1])
    loss = LOSSES[kinds.integers(len(LOSSES))]
    n, d = [(80, 6), (80, 6), (120, 20), (30, 40)][kinds.integers(4)]
    intercept, weighted, sparse = kinds.random(3) < [0.5, 0.3, 0.3]
    shape = (d, 3) if loss.task == "multiclass" else (d,)
    A = rng.normal(size=(n, d)) + rng.choice([0, 3]) * intercept
    A *= kinds.random((n, d)) < (0.4 if sparse else 1)
    z, unit = (A - A.mean(0)) @ rng.normal(size=shape) / d**0.5, 1.0
    if loss.task != "regression":
        z = z + rng.gumbel(size=z.shape) - 0.5
        b = z.argmax(1) if z.ndim == 2 else z > 0
        b[:3] = [0, 1, 2]
    elif isinstance(loss, sk.losses.Binomial):
        b = rng.binomial(8, 1 / (1 + np.exp(-z))) / 8
    elif isinstance(loss, sk.losses.Gamma):
        b = rng.gamma(2, np.exp(z.clip(-3, 3)) * rng.choice([1e-2, 1, 1000]))
    elif not loss.attained:
        b = rng.poisson(np.exp(z.clip(-3, 3)) * rng.choice([1, 30, 1000]))
    else:
        unit = rng.choice([1e-3, 1, 1e3])
        b = (z + rng.normal(size=n)) * unit
    sizes = 10 ** (rng.uniform(-1, 1, d) * rng.choice([0, 1, 2]))
    A = (A * sizes).astype(np.float32)

    factors = rng.choice([0.0, 1.0, 2.0], d, p=[min(0.2, 3 / d), 0.4, 0.6 - min(0.2, 3 / d)])
    factors = np.repeat(factors, np.prod(shape) // d).reshape(shape)
    strength = 10 ** rng.uniform(-2.5, -0.5) * (unit if isinstance(loss, sk.losses.Squared) else 1)
    radius = unit * 10 ** rng.uniform(-1, 0.5) / sizes.max() ** has_link(loss)
    choices = penalties(strength, factors), sets(radius, rng.normal(size=shape))
    while True:
        (penalty, cost), (subject, constraints) = (c[kinds.integers(len(c))] for c in choices)
        if None in (penalty, subject) or penalty.joins(subject):
            break
    problem = sk.LinearModel(
        scipy.sparse.csr_array(A) if sparse else A,
        b,
        loss,
        intercept,
        rng.random(n) * (rng.random(n) < 0.9) if weighted else None,
        penalty=penalty,
        constraint=subject,
        offset=unit * rng.normal(size=z.shape) / 2 if kinds.random() < 0.25 else None,
    )
    return Case(problem, A.astype(float), cost, constraints)


def check(seed):
    """The status, after asserting that nothing the solution claims is false."""
    problem, A, cost, constraints = draw(seed)
    solution = sk.solve(problem, tol=TOL)
    x = jax.tree.map(lambda leaf: np.asarray(leaf, float), solution.x)
    coef, offset = x if problem.intercept else (x, np.zeros(x.shape[1:]))
    weights = np.ones(len(A)) if problem.weights is None else np.asarray(problem.weights, float)
    b = np.asarray(problem.b, int if problem.loss.task == "multiclass" else float)

    def objective(u, offset):
        z = A @ u + np.ones((len(A), 1)) @ offset
        z = z if problem.offset is None else z + np.asarray(problem.offset, float)
        return weights @ cvxpy_losses(problem.loss, z, b) / len(A) + cost(u)

    def violation(u):
        return max([np.max(c.violation()) for c in constraints(cp.Constant(u))], default=0)

    about = f"seed {seed}: {problem}\n{solution}"
    assert solution.status != sk.Status.DIVERGED, about
    assert violation(coef) <= 1e-4 * np.abs(coef).sum(), about
    with np.errstate(all="ignore"):
        ours = objective(cp.Constant(coef), cp.Constant(offset[None])).value
    # CVXPY works in units near 1. Its answer need not be exact: any feasible point is a witness.
    scale = np.abs(b).max() if not has_link(problem.loss) and b.dtype == float else 1
    u, shift = cp.Variable(coef.shape), cp.Variable((1, *coef.shape[1:]))
    u = np.diag(scale / np.abs(A).max(0).clip(1e-9)) @ u
    value = objective(u, shift * scale * problem.intercept)
    program = cp.Problem(cp.Minimize(value / max(abs(ours), 1e-12)), constraints(u))
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(cp.SolverError):
        program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-11)
    if u.value is None or violation(u.value) > 1e-8 * np.abs(u.value).sum():
        return "no reference"
    error, start = ours - value.value, abs(float(problem.value(problem.x0)))
    assert error <= solution.gap + 1e-7 * abs(ours), f"error {error}, {about}"
    if solution.status == sk.Status.CONVERGED:
        assert error <= max(
            TOL * abs(ours), 200 * np.finfo("f").eps * start * (abs(ours) < TOL * start)
        ), f"error {error}, {about}"
    return solution.status.name


if __name__ == "__main__":
    counts = collections.Counter()
    for seed in range(*map(int, sys.argv[1:])):
        try:
            outcome = check(seed)
        except Exception as error:
            outcome = "FAILED"
            print(repr(error) if isinstance(error, AssertionError) else f"seed {seed}: {error!r}")
        counts[outcome] += 1
        if outcome != "CONVERGED":
            print(seed, outcome, draw(seed).problem, flush=True)
        if seed % 64 == 63:
            jax.clear_caches()
    print(dict(counts))
    sys.exit(counts["FAILED"] > 0)
