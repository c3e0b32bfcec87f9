"""The optimum that a comparison's gaps are measured from."""

from typing import NamedTuple

import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.run import request
from sgdkit.run.solve import solve

_VALUES = "So the scores and the target are values, and not gaps. Give optimum= if you know it."


class Optimum(NamedTuple):
    value: float | None = None
    error: float = 0.0  # how far the true one may lie below


def certified(problem: Problem, x0: Tree, reached: float) -> Optimum:
    """`reached` is the least value of any run, which is the optimum if it beats `solve`'s."""
    if not is_provable(problem):
        return Optimum()
    single = tree.dtype(request.starting_point(problem, x0)[1]) == np.float32
    solution = solve(problem, x0=x0, tol=request.default_tol(problem, 1e-5) if single else 1e-10)
    value, gap = float(solution.value), float(solution.gap)
    if solution.status != Status.CONVERGED and not gap <= 1e-3 * abs(value):
        checks.warn(
            f"The optimum could not be proven: solve ended {solution.status.name}. {_VALUES}"
        )
        return Optimum()
    if reached < value - gap - 1e-5 * abs(value) - tree.eps(solution.x) ** 2:
        checks.warn(f"A run ended below solve's answer, so the problem is not convex. {_VALUES}")
        return Optimum()
    return Optimum(min(value, reached), gap)
