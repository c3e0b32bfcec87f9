"""Judging an answer on all the rows, however it was found."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core.packing import pack
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.engine.status import Status
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.objective import Objective
from sgdkit.problems.training import with_model_state
from sgdkit.programming.constrained.floor import proven_floor
from sgdkit.programming.constrained.task import Answer, Standing, Task, excess
from sgdkit.programming.constraints import Constraint, with_samples
from sgdkit.sets import Product
from sgdkit.solving.solve import solve


class Findings(NamedTuple):
    value: Array
    gap: Array
    standing: Standing
    fresh_excess: Array
    violation_rate: Array


def _priced(x: Tree, args: tuple) -> tuple[Array, None]:
    return args[1] @ excess(x, args[0]), None


@jit
@full_precision
def reports(task: Task, values: dict, answers: Answer, samples: Tree, fresh: Tree) -> Findings:
    """One for each point of the grid. A constraint with no data of its own gets the samples."""

    def one(point: tuple[dict, Answer]) -> Findings:
        own, (x, model_state, multipliers, floor) = task.at(point[0]), point[1]
        problem, held = (
            with_model_state(own.problem, model_state),
            with_samples(own.constraints, samples),
        )
        if floor is None:
            floor = proven_floor(WithTerm(problem, _priced, (held, multipliers)), x)
        value, checked = problem.value(x), with_samples(own.constraints, fresh)
        gap = jnp.nan_to_num(jnp.maximum(value - floor, 0), nan=jnp.inf, posinf=jnp.inf)
        rates = jnp.concatenate([_share_above(c, x) for c in checked])
        return Findings(value, gap, Standing.of(held, x), excess(x, checked), rates)

    return lax.map(one, (values, answers))


def _share_above(own: Constraint, x: Tree) -> Array:
    outcomes = own._outcomes(x, own.data)
    return (outcomes > own._limits(outcomes)[None]).astype(outcomes.dtype).mean(0)


def _squared_violation(x: Tree, constraints: list, sizes: Array) -> Array:
    return jnp.square(jnp.maximum(excess(pack(x), constraints), 0) / sizes).sum()


_excess = jit(excess)


def out_of_reach(task: Task, x: Tree, standing: Standing) -> np.ndarray:
    """The entries that are still broken where the constraints, on their own, are broken least."""
    geometry, subject = Geometry.of(task.problem), task.problem.constraint
    if geometry.has_intercept and subject is not None:
        subject = Product(x._replace(coef=subject, intercept=None))
    sizes = np.asarray(standing.size) + np.abs(standing.excess)
    sizes[sizes == 0] = 1
    least = Objective(_squared_violation, (task.constraints, sizes), constraint=subject)
    solution = solve(least, x0=x, tol=1e-3, steps=2000, progress=False)
    left = np.asarray(_excess(pack(solution.x), task.constraints))
    is_sure = solution.status == Status.CONVERGED or solution.gap < solution.value / 2
    return (left > 1e-3 * sizes + 10 * standing.rounding) & bool(is_sure)
