"""Judging an answer on all the rows, however it was found."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.problems.base import Problem, loss_of
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.training import with_model_state
from sgdkit.programming.constrained.exact import Exact
from sgdkit.programming.constrained.floor import is_boundable, is_not_convex, priced, proven_floor
from sgdkit.programming.constrained.task import Answer, Standing, Task, excess, worth_of
from sgdkit.programming.constraints import Constraint, with_samples


class Findings(NamedTuple):
    value: Array
    gap: Array
    standing: Standing
    fresh_excess: Array
    violation_rate: Array
    resolution: Array  # how much the value changes when x is rounded


@jit
@full_precision
def reports(task: Task, values: dict, answers: Answer, x0: Tree, samples: tuple) -> Findings:
    """Return the findings for each point of the grid.

    `samples` has the data of the constraints that have none of their own, and fresh data for them.
    """

    def one(point: tuple[dict, Answer]) -> Findings:
        own, (x, model_state, multipliers, floor) = task.at(point[0]), point[1]
        problem = with_model_state(own.problem, model_state)
        held, checked = (with_samples(own.constraints, rows) for rows in samples)
        lagrangian, value = WithTerm(problem, priced, (held, multipliers)), problem.value(x)
        standing = Standing.of(held, x, worth_of(value, multipliers))
        floor = proven_floor(lagrangian, x) if floor is None else floor
        gap = jnp.nan_to_num(jnp.maximum(value - floor, 0), nan=jnp.inf, posinf=jnp.inf)
        if is_boundable(lagrangian):
            rounding = jnp.abs(multipliers) @ standing.rounding
            gap = jnp.where(is_not_convex(lagrangian, x, x0, rounding), jnp.inf, gap)
        rates = jnp.concatenate([_share_above(c, x) for c in checked])
        resolution = _resolution(problem, x) if isinstance(task, Exact) else 0 * value
        return Findings(value, gap, standing, excess(x, checked), rates, resolution)

    return lax.map(one, (values, answers))


def _resolution(problem: Problem, x: Tree) -> Array:
    start = tree.ravel(x)
    move = tree.coarsest_eps(x) * start * np.resize([1, -1, -1], len(start)).astype(start.dtype)
    points = jnp.stack([start, start + move, start - move])
    losses = lax.map(lambda point: loss_of(problem, tree.unravel(point, x), None), points)
    return jnp.abs(losses - losses[0]).max()


def _share_above(own: Constraint, x: Tree) -> Array:
    outcomes = own._outcomes(x, own.data)
    return (outcomes > own._limits(outcomes)[None]).astype(outcomes.dtype).mean(0)
