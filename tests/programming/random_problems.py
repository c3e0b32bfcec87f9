"""Random convex problems with constraints, at wild scales, and what is wrong with an answer.

Each is drawn well scaled, and CVXPY solves it so. sgdkit gets it with every variable, the objective
and every constraint in other units. `python -m tests.programming.random_problems` tries hundreds.
"""

import argparse
import collections
import functools
import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import sgdkit as sk

G, ROWS = sk.programming, 200

# The mean over the rows of a function of the scores z and the targets b: for JAX, and for CVXPY.
LOSSES = {
    "linear": (lambda z, b: z, lambda z, b: z),
    "squared": (lambda z, b: (z - b) ** 2, lambda z, b: cp.square(z - b)),
    "logistic": (
        lambda z, b: jax.nn.softplus(-b * z),
        lambda z, b: cp.logistic(-cp.multiply(b, z)),
    ),
    "absolute": (lambda z, b: jnp.abs(z - b), lambda z, b: cp.abs(z - b)),
    "hinge": (lambda z, b: jax.nn.relu(1 - b * z), lambda z, b: cp.pos(1 - cp.multiply(b, z))),
}
# A function of the residuals Ax − b, with as many rows as parameters or as given.
MEASURES = {
    "halfspaces": (lambda r: r, lambda r: r),
    "equalities": (lambda r: r, lambda r: r),
    "ellipsoid": (lambda r: r @ r, cp.sum_squares),
    "norm": (jnp.linalg.norm, cp.norm2),
    "l1": (lambda r: jnp.abs(r).sum(), cp.norm1),
    "max": (lambda r: jnp.abs(r).max(), cp.norm_inf),
    "signs": (lambda r: r, lambda r: r),
}
# The loss, the constraints, the number of parameters, and the set.
FAMILIES = [
    ("linear", ["halfspaces"], 4, None),
    ("squared", ["halfspaces", "equalities"], 8, None),
    ("logistic", ["ellipsoid"], 6, None),
    ("linear", ["l1", "equalities"], 5, None),
    ("logistic", ["hinge", "norm"], 10, None),
    ("absolute", ["max", "equalities"], 6, None),
    ("linear", ["cvar", "signs", "equalities"], 7, None),
    ("hinge", ["squared", "halfspaces"], 12, "box"),
    ("squared", ["logistic", "signs"], 5, None),
    ("squared", ["cvar", "l1"], 20, "box"),
]


class Drawn(NamedTuple):
    problem: sk.Problem
    constraints: list
    x0: np.ndarray
    value: float  # CVXPY's: ∞ if no point is feasible, and −∞ if there is no lower bound
    size: float  # of the objective's terms, beside which a value near 0 is judged
    miss: object  # gives a point's largest violation, in the well-scaled units


@functools.cache
def _on_rows(name):
    def fun(x, row):
        return row[2] * LOSSES[name][0](row[0] @ x, row[1])

    return fun


def _on_residuals(name, A, b, scale):
    A, b, scale = map(jnp.float32, (A, b, scale))
    return lambda x: scale * MEASURES[name][0](A @ x - b)


def draw(seed):
    rng = np.random.default_rng(seed)
    loss, kinds, size, subject = FAMILIES[seed % len(FAMILIES)]
    units = 10 ** rng.uniform(-6, 4, size) if rng.random() < 0.75 else np.ones(size)
    u, inside, best = cp.Variable(size), rng.random(size), 2 * rng.normal(size=size)
    is_tight = rng.random() < 0.2  # Most such problems have no feasible point.

    def table(name, truth):
        A = rng.normal(size=(ROWS, size)) + rng.normal(size=size)
        b = A @ truth + 2 * rng.normal(size=ROWS)
        b, scale = np.sign(b) if name in ("logistic", "hinge") else b, 10 ** rng.uniform(-4, 6)
        rows = tuple(map(np.float32, (A / units, b, np.full(ROWS, scale))))
        return LOSSES[name][1](A @ u, b), rows, scale

    def constraint(kind):
        on_rows = kind in LOSSES or kind == "cvar"
        if on_rows:
            name = "linear" if kind == "cvar" else kind
            outcomes, rows, scale = table(name, 2 * inside)
            measure = cp.sum_largest(outcomes, 20) / 20 if kind == "cvar" else cp.mean(outcomes)
        else:
            count = {"equalities": 2, "halfspaces": 2 * size}.get(kind, size)
            A, b = rng.normal(size=(count, size)), rng.normal(size=count) * rng.integers(2)
            A, b = (-np.eye(size), 0 * b) if kind == "signs" else (A, b)
            measure = MEASURES[kind][1](A @ u - b)
            scale = 10 ** rng.uniform(-4, 6, measure.shape)
        u.value = inside
        room = rng.uniform(-1, -0.3) if is_tight else rng.uniform(0.02, 1, measure.shape)
        limit = measure.value + (kind != "equalities") * room * np.abs(measure.value)
        limit = 0 * limit if kind == "signs" else limit
        if kind == "cvar":
            own = G.CVaRConstraint(_on_rows(name), 0.9, data=rows, limit=scale * limit)
        elif on_rows:
            own = G.ExpectationConstraint(_on_rows(name), data=rows, limit=scale * limit)
        else:
            form = G.Equality if kind == "equalities" else G.Inequality
            own = form(_on_residuals(kind, A / units, b, scale), scale * limit)
        return own, measure == limit if kind == "equalities" else measure <= limit

    terms, rows, scale = table(loss, best)
    constraints, limits = zip(*map(constraint, kinds), strict=True)
    box = subject and sk.sets.Box(np.float32(-2 * units), np.float32(2 * units))
    reference = cp.Problem(cp.Minimize(cp.mean(terms)), [*limits, *[cp.abs(u) <= 2] * bool(box)])
    try:
        reference.solve(cp.CLARABEL)
    except cp.SolverError:
        reference.solve(cp.SCS, eps=1e-9)
    typical = 0 if u.value is None else np.abs(terms.value).mean()

    def miss(x):
        u.value = np.float64(x) / units
        sizes = [1 + np.abs(own.args[1].value) for own in limits]
        return max(np.max(own.violation() / s) for own, s in zip(limits, sizes, strict=True))

    x0 = units * rng.normal(size=size) * rng.choice([0, 0, 1e2, 1e5])
    problem = sk.FiniteSum(_on_rows(loss), rows, constraint=box)
    value, size = scale * reference.value, scale * typical
    return Drawn(problem, [*constraints], np.float32(x0), value, size, miss)


def fault(drawn, result):
    """Say what is false in the result, if anything is."""
    slack = 2e-4 * abs(drawn.value) + 1e-5 * drawn.size
    if result.status == sk.Status.INFEASIBLE and drawn.value < np.inf:
        return "It is called infeasible."
    if np.isfinite(result.gap) and not result.value - result.gap <= drawn.value + slack / 100:
        return f"The bound {result.value - result.gap} is above the optimum {drawn.value}."
    if not result.broken.any() and drawn.value > -np.inf and drawn.miss(result.x) > 1e-3:
        return f"A limit is missed by {drawn.miss(result.x)}."
    is_right = abs(result.value - drawn.value) <= slack < np.inf
    if result.status == sk.Status.CONVERGED and not is_right:
        return f"It converged at {result.value}, and the optimum is {drawn.value}."
    return None


def hunt(seeds, **way):
    counts = collections.Counter()
    for seed in seeds:
        drawn, began = draw(seed), time.time()
        with warnings.catch_warnings(action="ignore"):
            result = G.solve_constrained(*drawn[:3], progress=False, **way)
        kind = {np.inf: "infeasible", -np.inf: "unbounded"}.get(drawn.value, "feasible")
        is_near = abs(result.value - drawn.value) <= 0.02 * max(abs(drawn.value), drawn.size / 10)
        is_near = kind == "feasible" and is_near and drawn.miss(result.x) <= 0.02
        found = fault(drawn, result)
        counts[kind, result.status.name, "within 2%" * bool(is_near), "FALSE" * bool(found)] += 1
        if found or (
            result.status.name not in ("CONVERGED", "INFEASIBLE") and not (way and is_near)
        ):
            numbers = f"{result.value:.6g} for {drawn.value:.6g} in {time.time() - began:.1f} s"
            print(seed, kind, result.status.name, numbers, found or "", flush=True)
    for key, count in sorted(counts.items()):
        print(count, *key)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("seeds", nargs="*", type=int, default=[500], help="as for range")
    parser.add_argument("--batches", action="store_true")
    options = parser.parse_args()
    by_batches = {"method": sk.DoG(batch_size=32), "steps": 20_000}
    hunt(range(*options.seeds), **by_batches if options.batches else {})
