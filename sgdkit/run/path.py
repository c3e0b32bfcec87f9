"""Solutions along a range of penalty strengths or radii."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method, check_method
from sgdkit.penalties.base import Structure
from sgdkit.problems.base import Problem, as_start, check_problem
from sgdkit.problems.geometry import Geometry
from sgdkit.run.loop.stopping import Status
from sgdkit.run.solve import solve
from sgdkit.run.sweeps import grid
from sgdkit.sets.base import project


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
        ends = ""
        if isinstance(self.values, np.ndarray) and self.values.ndim == 1:
            ends = f" from {self.values[0]:.4g} to {self.values[-1]:.4g}"
        return f"Path of {self.key}{ends}: {met} of {len(self.status)} points converged"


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
            to a thousandth of it. If the problem has an array there, such as a strength for each
            feature, each number scales that array.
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
    grid.check_key(problem, Method(), key)
    x, rows = as_start(problem, x0), []
    if not isinstance(values, list | tuple) and np.ndim(values) == 0:
        count = checks.integer("values", values)
        values = _largest_strength(problem, key, x) * np.geomspace(1, 1e-3, count)
    values = grid.stack(key, values)
    problems = [_at(problem, key, grid.entry(values, i)) for i in range(grid.length(values))]
    for one in problems:
        solution = solve(one, method, x0=x, **options)
        x = x if solution.status == Status.DIVERGED else solution.x
        rows.append(
            (solution.x, solution.value, solution.gap, np.int32(solution.status), solution.steps)
        )
    *arrays, steps = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    x, value, gap, status = jax.device_put(arrays)
    return Path(key, values, x, value, gap, status, steps)


def _at(problem: Problem, key: str, value: Any) -> Problem:
    old = grid.current(problem, None, key)
    if tree.is_scalar(value) and grid.is_array(old):
        value = jax.tree.map(lambda leaf: leaf * value, old)
    return grid.configure(problem, Method(), {key: value})[0]


def _largest_strength(problem: Problem, key: str, x: Tree) -> float:
    """The least at which all that the penalty acts on is zero."""
    largest, geometry = 0.0, Geometry.of(problem)
    if key == "problem.penalty.strength" and geometry.structure.norm_weights is not None:
        unit, x = _at(problem, key, 1.0).penalty, tree.map(jnp.zeros_like, x)
        has_free = Structure(unit).free_part(geometry.coef(x)) is not None
        if geometry.has_intercept or has_free:
            x = solve(_at(problem, key, _overwhelming(problem, x)), x0=x).x
        coef = geometry.coef(x)
        v = tree.map(jnp.negative, geometry.coef(problem.grad(x)))
        if problem.constraint is not None and geometry.contains(x):
            # Only the part of v that points into the set can move a coefficient.
            step = tree.ratio(1e-6, tree.max(jnp.abs, v))
            moved = project(problem.constraint, tree.add_scaled(coef, step, v))
            v = tree.map(lambda v, new, old: jnp.where(new == old, 0, v), v, moved, coef)
        v = tree.sub(v, Structure(unit).free_part(v)) if has_free else v
        largest = float(unit.dual_norm(v))
    if not 0 < largest < np.inf:
        raise ValueError(
            f"values must be a list for {key} here: only a penalty that holds a norm has a "
            "strength at which the coefficients vanish, and they must not vanish without it."
        )
    return largest


def _overwhelming(problem: Problem, x: Tree) -> float:
    """A strength that leaves only the free directions to be fitted."""
    old = grid.current(problem, None, "problem.penalty.strength")
    factors = np.hstack([np.ravel(s) for s in jax.tree.leaves(old if grid.is_array(old) else 1.0)])
    least = float(factors[factors > 0].min(initial=factors.max() or 1))
    return 1e3 * (float(tree.norm(problem.grad(x))) + 1) / least
