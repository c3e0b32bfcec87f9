"""Random convex functions with known minima, as an `Objective` or a `FiniteSum`.

`python -m tests.run.random_functions FIRST LAST` solves those seeds in float32, one by one and
under `vmap`, and prints how they ended. The seeds of a group share one compilation.

Each function is level + unit · mean φ(Ax − b) + ⟨tilt, x⟩. The tilt is chosen so that a drawn point
meets the optimality condition, which gives the minimum without any solver.
"""

import collections
import functools
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sgdkit as sk

TOL, GROUP, EPS = 1e-4, 20, np.finfo(np.float32).eps


class Shape(NamedTuple):
    """φ, for NumPy or JAX, and a subgradient of it."""

    value: Any
    slope: Any
    kinked: bool = False
    reach: float = np.inf  # the largest residual at the start, beyond which float32 overflows


SHAPES = {
    "square": Shape(lambda xp, r: r * r / 2, lambda r: r),
    "log cosh": Shape(lambda xp, r: xp.logaddexp(r, -r), np.tanh),
    "absolute": Shape(lambda xp, r: xp.abs(r), np.sign, True),
    "cosh": Shape(lambda xp, r: xp.cosh(r), np.sinh, reach=60),
    "hyperbola": Shape(lambda xp, r: xp.sqrt(1 + r * r), lambda r: r / np.sqrt(1 + r * r)),
    "dead zone": Shape(
        lambda xp, r: xp.maximum(xp.abs(r) - 1, 0), lambda r: np.sign(r) * (abs(r) > 1), True
    ),
    "fourth power": Shape(lambda xp, r: r**4, lambda r: 4 * r**3),
    "exponential": Shape(lambda xp, r: xp.exp(r) - r, lambda r: np.exp(r) - 1, reach=60),
    "Huber": Shape(
        lambda xp, r: xp.where(xp.abs(r) < 1, r * r / 2, xp.abs(r) - 0.5), lambda r: r.clip(-1, 1)
    ),
    "square and absolute": Shape(
        lambda xp, r: r * r / 2 + xp.abs(r), lambda r: r + np.sign(r), True
    ),
}
# Rows, parameters, the set or penalty, and whether it is a `FiniteSum`.
LAYOUTS = [
    (2, 2, None, False),
    (20, 5, None, True),
    (20, 5, "box", False),
    (60, 12, None, False),
    (20, 5, "l1", True),
]


class Case(NamedTuple):
    A: Any
    b: Any
    tilt: Any
    level: Any
    unit: Any
    limit: Any  # the box's half widths, or the penalty's strengths
    x0: Any
    best: Any


def kind_of(seed):
    """Each run of ten groups has every shape, and fifty groups have every pair."""
    group = seed // GROUP
    name = list(SHAPES)[group % len(SHAPES)]
    return name, *LAYOUTS[(group + group // len(SHAPES)) % len(LAYOUTS)]


def draw(seed):
    name, n, d, geometry, _ = kind_of(seed)
    shape, rng = SHAPES[name], np.random.default_rng(seed)
    A = np.eye(d) if n == d else rng.normal(size=(n, d)) / d**0.5
    if rng.random() < 0.25:  # A direction in which nothing changes.
        A[:, 0] = A[:, 1] * rng.integers(2)
    sizes = 2.0 ** np.round(rng.uniform(-1, 1, d) * rng.choice([0, 3, 8]))
    A, best = np.float32(A * sizes).astype(float), rng.normal(size=d) / sizes
    unit, limit = 10.0 ** rng.choice([-4, 0, 0, 4]), np.abs(best) * rng.choice([1, 3], d)
    residuals = rng.normal(size=n) * rng.choice([0, 1, 1]) * (n > d)
    residuals[: d // 2] = 0  # These lie on the kink, if there is one.
    push = np.zeros(d)  # What the set or the penalty adds to the gradient at the minimum.
    if geometry == "box":
        push = np.sign(best) * (limit == np.abs(best)) * unit * sizes * rng.random(d) / 10
    if geometry == "l1":
        limit, best = unit * sizes * rng.random(d) / 50, best * rng.integers(2, size=d)
        push = limit * np.sign(best)
    tilt = -unit * A.T @ shape.slope(residuals) / n - push
    away = rng.normal(size=d) / sizes * rng.choice([1, 30, 1000])
    away *= min(1, shape.reach / np.abs(A @ away).max(initial=1e-9))
    x0 = (best + away) * (rng.random() < 0.8)
    level = unit * rng.choice([0, 0, 1, -10])
    case = Case(A, A @ best - residuals, tilt, level, unit, limit, x0, best)
    return jax.tree.map(np.float32, case)


@functools.cache
def functions(name):
    def of_row(x, row, tilt, level, unit):
        return level + unit * SHAPES[name].value(jnp, row[0] @ x - row[1]).mean() + tilt @ x

    return of_row, lambda x, *args: of_row(x, args[:2], *args[2:])


def solve(kind, case):
    name, _, _, geometry, by_rows = kind
    options = {"args": (case.tilt, case.level, case.unit)}
    if geometry == "box":
        options["constraint"] = sk.sets.Box(-case.limit, case.limit)
    if geometry == "l1":
        options["penalty"] = sk.penalties.L1(case.limit)
    if by_rows:
        problem = sk.FiniteSum(functions(name)[0], (case.A, case.b), **options)
    else:
        options["args"] = (case.A, case.b, *options["args"])
        problem = sk.Objective(functions(name)[1], **options)
    solution = sk.solve(problem, x0=case.x0, tol=TOL)
    return solution.x, solution.gap, solution.status


def judge(seed, x, gap, status):
    """The status, or what is false in the solution, by float64 NumPy."""
    (name, _, _, geometry, _), status = kind_of(seed), sk.Status(int(status))
    A, b, tilt, level, unit, limit, x0, best = jax.tree.map(np.float64, draw(seed))

    def objective(x):
        cost = limit @ np.abs(x) if geometry == "l1" else 0
        return level + unit * SHAPES[name].value(np, A @ x - b).mean() + tilt @ x + cost

    if status == sk.Status.DIVERGED:
        return "FALSE: diverged"
    x = np.asarray(x, float)
    error = objective(x) - objective(best)
    # Float32 cannot tell residuals apart more finely than this.
    residuals, blur = A @ x - b, 8 * EPS * (np.abs(A) @ np.abs(x) + np.abs(b))
    terms = [SHAPES[name].value(np, residuals + sign * blur) for sign in (-1, 0, 1)]
    rounding = unit * (np.ptp(terms, axis=0).mean() + 8 * EPS * terms[1].mean())
    rounding += 8 * EPS * (np.abs(tilt) @ np.abs(x) + abs(level))
    rounding += 16 * EPS**2 * max(unit, min(abs(objective(x0)), 1))  # what counts as zero
    if error > gap + rounding:
        return f"FALSE: error {error:.3g}, gap {gap:.3g}"
    # An estimate of the gap may be off by a small factor; a proof may not.
    allowed = TOL * abs(objective(x)) * (1 if np.isfinite(gap) else 3) + rounding
    if status == sk.Status.CONVERGED and error > allowed:
        return f"FALSE: error {error:.3g}, allowed {allowed:.3g}"
    return status.name if status == sk.Status.CONVERGED or error > allowed else "right, unconfirmed"


def one_by_one(seeds):
    return [judge(seed, *solve(kind_of(seed), draw(seed))) for seed in seeds]


def together(seeds):
    cases = jax.tree.map(lambda *leaves: np.stack(leaves), *map(draw, seeds))
    results = jax.vmap(functools.partial(solve, kind_of(seeds[0])))(cases)
    return [judge(*row) for row in zip(seeds, *map(np.asarray, results), strict=True)]


if __name__ == "__main__":
    counts = collections.defaultdict(collections.Counter)
    for first in range(int(sys.argv[1]), int(sys.argv[2]), GROUP):
        seeds, kind = range(first, first + GROUP), kind_of(first)
        for way in one_by_one, together:
            for seed, outcome in zip(seeds, way(seeds), strict=True):
                family = "kinked" if SHAPES[kind[0]].kinked else "smooth"
                counts[family, way.__name__][outcome.split(":")[0]] += 1
                if outcome != "CONVERGED":
                    print(seed, way.__name__, kind, outcome, flush=True)
        jax.clear_caches()
        print(seeds.stop - 1, {key: dict(count) for key, count in counts.items()}, flush=True)
    sys.exit(any(count["FALSE"] for count in counts.values()))
