"""A problem with its constraints, each of whose entries has one place in a vector."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.engine.blocks import all_finite
from sgdkit.engine.program import Moment, Observation, Program
from sgdkit.problems.base import Problem
from sgdkit.problems.training import with_model_state
from sgdkit.programming.constraints import Constraint
from sgdkit.solving import settings
from sgdkit.sweeps.grid import Grid

_MOST_ROUNDING = 1e-3  # of a limit


def excess(x: Tree, constraints: list[Constraint]) -> Array:
    """Each entry's measure on all its rows, less its limit."""
    return jnp.concatenate([own._excess(own._outcomes(x, own.data)) for own in constraints])


def numbers_of(points: Grid, dtype: Any) -> dict[str, Any]:
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), points.numbers())


class Standing(NamedTuple):
    """How a point meets the constraints, entry by entry."""

    excess: Array
    size: Array  # what an excess is small or large beside
    rounding: Array
    steepness: Array  # the norm of the measure's gradient

    @staticmethod
    def of(constraints: list[Constraint], x: Tree) -> "Standing":
        def measured(floats: list) -> tuple[Array, tuple]:
            outcomes = [own._outcomes(tree.with_floats(x, floats), own.data) for own in constraints]
            parts = (
                (own._excess(z), jnp.abs(own._limits(z)), jnp.abs(z).mean(0), z.std(0))
                for own, z in zip(constraints, outcomes, strict=True)
            )
            numbers = tuple(map(jnp.concatenate, zip(*parts, strict=True)))
            return numbers[0], numbers

        slopes, (over, limits, typical, spread) = jax.jacrev(measured, has_aux=True)(tree.floats(x))
        reach = jax.vmap(lambda g: tree.sum(lambda g, x: jnp.abs(g * x), g, tree.floats(x)))(slopes)
        reach = jnp.where(jnp.isfinite(reach), reach, 0)
        rounding = 8 * tree.coarsest_eps(x) * (typical + reach)
        # A limit may be mostly a constant in fun, which says nothing of how much fun can vary.
        varies = jnp.minimum(limits, jnp.maximum(spread, reach))
        size = jnp.where(limits > 0, varies, jnp.maximum(typical, reach / 10))
        # A point that has run far away must not earn an allowance that swallows the limit.
        rounding = jnp.where(limits > 0, jnp.minimum(rounding, _MOST_ROUNDING * limits), rounding)
        return Standing(over, size, rounding, jax.vmap(tree.norm)(slopes))

    def broken(self, tol: Any) -> Any:
        """Flag each entry that is over its limit, or whose numbers have overflowed."""
        allowed = tol * self.size + self.rounding
        return ~((self.excess <= allowed) & (allowed < np.inf) & (self.excess > -np.inf))


class Answer(NamedTuple):
    """What either way of solving finds."""

    x: Tree
    model_state: Tree
    multipliers: Array
    floor: Array | None  # a proven lower bound on the optimum; `None` leaves it to the report


class Task(Program):
    """What the engine runs. A subclass is one way to solve it."""

    problem: Problem
    constraints: list[Constraint]
    method: Any
    tol: Any

    def at(self, values: dict[str, Any]) -> Self:
        own = {key: value for key, value in values.items() if key.startswith("constraints.")}
        others = {key: value for key, value in values.items() if key not in own}
        problem, method = settings.configure(self.problem, self.method, others)
        held = settings.configure(problem, {"constraints": self.constraints}, own)[1]  # type: ignore[arg-type]
        return self._replace(problem=problem, method=method, constraints=held["constraints"])

    def is_healthy(self, state: Any, count: Any) -> Array:
        return all_finite((state.x, state.multipliers))

    def observe(self, state: Any, answer: Answer, memory: Any, moment: Moment) -> Observation:
        value = with_model_state(self.problem, answer.model_state).value(answer.x)
        return Observation({"value": value, "residual": excess(answer.x, self.constraints).max()})
