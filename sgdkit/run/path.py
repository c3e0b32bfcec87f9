"""Solutions along a range of penalty strengths or radii."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, checked_replace, static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method, check_method
from sgdkit.penalties.base import Structure
from sgdkit.problems.base import Problem, as_start, check_problem
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear
from sgdkit.run.loop.stopping import Status
from sgdkit.run.solve import solve
from sgdkit.run.sweeps import grid


class Path(Module):
    """What `path` returns. Each array has a first axis that follows `values`.

    Attributes:
        key: What was varied.
        values: Its values.
        x, value, gap, status, steps: As in `Solution`, for each of them.

    >>> problem = sk.LinearModel([[1.0]], [3.0], sk.losses.Squared(), penalty=sk.penalties.L1(1))
    >>> sk.path(problem, values=[2.0, 1.0])
    Path of problem.penalty.strength from 2 to 1: 2 of 2 points converged
    """

    key: str = static()
    values: Any
    x: Tree
    value: Any
    gap: Any
    status: Any
    steps: Any

    def __repr__(self) -> str:
        met = int(np.sum(np.asarray(self.status) == Status.CONVERGED))
        ends = f"from {self.values[0]:.4g} to {self.values[-1]:.4g}"
        return f"Path of {self.key} {ends}: {met} of {len(self.values)} points converged"


def path(
    problem: Problem,
    method: Method | None = None,
    values: Any = 30,
    *,
    key: str | None = None,
    x0: Tree = None,
    **options: Any,
) -> Path:
    """Solve at each value in turn, starting from the last solution. It compiles once.

    Args:
        problem: What to minimise.
        method: As for `solve`.
        values: The values, best from the most to the least regularised. For a penalty that is or
            holds a norm, a count: from the least strength at which the coefficients are zero, down
            to a thousandth of it.
        key: A grid path, as for `sweep`; by default the penalty's strength, else the set's radius.
        x0: The first start.
        **options: For `solve`, such as `tol`.

    >>> problem = sk.LinearModel(jnp.eye(2), [4.0, 2.0], sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1.0))
    >>> print(sk.path(problem, values=[2.0, 1.0, 0.5]).x.round(3))
    [[0. 0.]
     [2. 0.]
     [3. 1.]]
    """
    check_problem(problem)
    if method is not None:
        check_method(method)
    if key is None:
        key = "problem.constraint.radius" if problem.penalty is None else "problem.penalty.strength"
    if not key.startswith("problem."):
        raise ValueError(
            f'key must be a path into the problem, such as "problem.penalty.strength", not {key!r}.'
        )
    x = as_start(problem, x0)
    if np.ndim(values) == 0:
        count = checks.integer("values", values)
        values = _largest_strength(problem, key, x) * np.geomspace(1, 1e-3, count)
    values, rows = grid.parse(problem, Method(), {key: values})[key], []
    for value in values:
        solution = solve(grid.configure(problem, method, {key: value})[0], method, x0=x, **options)  # type: ignore[arg-type]
        x = x if solution.status == Status.DIVERGED else solution.x
        rows.append(
            (solution.x, solution.value, solution.gap, np.int32(solution.status), solution.steps)
        )
    *arrays, steps = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    x, value, gap, status = jax.device_put(arrays)
    return Path(key, values, x, value, gap, status, steps)


def _largest_strength(problem: Problem, key: str, x: Tree) -> float:
    unit = (
        None
        if key != "problem.penalty.strength" or Structure(problem.penalty).norm_weights is None
        else checked_replace(problem.penalty, "strength", 1.0)
    )
    zero = tree.map(jnp.zeros_like, x)
    if unit is not None and Geometry.of(problem).has_intercept:
        only_intercept = problem._replace(
            A=jnp.zeros((Linear.of(problem).size, 1), tree.dtype(x)), penalty=None, constraint=None
        )
        zero = zero._replace(intercept=solve(only_intercept).x.intercept)
    largest = (
        None if unit is None else unit.dual_norm(Geometry.of(problem).coef(problem.grad(zero)))
    )
    if largest is None or not 0 < largest < np.inf:
        raise ValueError(
            f"values must be a list for {key} here: only a penalty that holds a norm has a "
            "strength at which the coefficients vanish."
        )
    return float(largest)
