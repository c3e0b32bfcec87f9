"""The optimum that a comparison's gaps are measured from."""

from typing import NamedTuple

import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.methods.choice import choose
from sgdkit.methods.linear.interior_point import InteriorPoint
from sgdkit.methods.linear.primal_dual import PrimalDual
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.solving import request
from sgdkit.solving.solve import solve

_EFFORT = 5e10  # operations, which take a CPU some seconds
_VALUES = "So the scores and the target are values, and not gaps. Give optimum= if you know it."


class Optimum(NamedTuple):
    value: float | None = None
    error: float = 0.0  # how far the true one may lie below


def stated(optimum: float, values: list[np.ndarray]) -> Optimum:
    if (reached := float(np.min(values))) < optimum - 1e-4 * abs(optimum):
        checks.warn(f"optimum={optimum:.6g} is too high, since a run reached {reached:.6g}.")
    return Optimum(optimum)


def certified(problem: Problem, x0: Tree, values: list[np.ndarray]) -> Optimum:
    """`values` has each method's test runs. The least is the optimum, if it beats `solve`'s."""
    if not is_provable(problem):
        return Optimum()
    x = request.starting_point(problem, x0)[1]
    tol = request.default_tol(problem, 1e-5) if tree.dtype(x) == np.float32 else 1e-10
    # With many parameters an interior-point step takes seconds, so that its effort has no bound.
    chosen = choose(problem, x)[0]
    is_slow = isinstance(chosen, InteriorPoint) and tree.size(x) > 256
    method = PrimalDual() if is_slow else None
    cost = (method or chosen).cost(problem, x)
    steps = min(max(round(_EFFORT / cost.operations), 500), cost.max_steps)
    solution = solve(problem, method, x0=x0, tol=tol, steps=steps)
    value, gap, reached = float(solution.value), float(solution.gap), float(np.min(values))
    enough = max(1e-3 * abs(value), (float(np.mean(values, 1).min()) - value) / 2)
    if solution.status != Status.CONVERGED and not gap < enough:
        checks.warn(f"The optimum could not be proven in {solution.steps:,} steps. {_VALUES}")
        return Optimum()
    if reached < value - gap - 1e-5 * abs(value) - tree.eps(solution.x) ** 2:
        checks.warn(f"A run ended below solve's answer, so the problem is not convex. {_VALUES}")
        return Optimum()
    return Optimum(min(value, reached), gap)
