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
from sgdkit.sets.base import length as row_lengths
from sgdkit.solving import settings
from sgdkit.sweeps.grid import Grid

_MOST_ROUNDING = 1e-3  # of a limit


def excess(x: Tree, constraints: list[Constraint]) -> Array:
    """Each entry's measure on all its rows, less its limit."""
    return jnp.concatenate([own._excess(own._outcomes(x, own.data)) for own in constraints])


def equalities(x: Tree, constraints: list[Constraint]) -> np.ndarray:
    """Flag the entries that must equal their limits."""
    shapes = jax.eval_shape(lambda: [own._outcomes(x, own.data)[0] for own in constraints])
    return np.repeat([own._is_equality for own in constraints], [shape.size for shape in shapes])


def violation(over: Array, is_equality: np.ndarray) -> Array:
    return jnp.where(is_equality, jnp.abs(over), jnp.maximum(over, 0))


def allowed_multipliers(multipliers: Array, is_equality: np.ndarray) -> Array:
    return jnp.where(is_equality, multipliers, jnp.maximum(multipliers, 0))


def numbers_of(points: Grid, dtype: Any) -> dict[str, Any]:
    return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), points.numbers())


class Standing(NamedTuple):
    """How a point meets the constraints on all their rows, entry by entry."""

    excess: Array
    violation: Array
    size: Array  # what a violation is small or large beside
    noise: Array  # how much rounding may change the measure
    rounding: Array  # the part of that which is forgiven
    steepness: Array  # the norm of the measure's gradient

    @staticmethod
    def of(constraints: list[Constraint], x: Tree, worth: Any = 0.0) -> "Standing":
        """`worth` is the violation that would buy the whole value, at the entry's multiplier."""

        def measured(floats: list) -> tuple[Array, tuple]:
            outcomes = [own._outcomes(tree.with_floats(x, floats), own.data) for own in constraints]
            parts = (
                (own._excess(z), jnp.abs(own._limits(z)), jnp.abs(z).mean(0), spread_of(z))
                for own, z in zip(constraints, outcomes, strict=True)
            )
            numbers = tuple(map(jnp.concatenate, zip(*parts, strict=True)))
            return numbers[0], numbers

        def spread_of(z: Array) -> Array:
            return row_lengths((z - z.mean(0, keepdims=True)).T) / len(z) ** 0.5

        slopes, (over, limits, typical, spread) = jax.jacrev(measured, has_aux=True)(tree.floats(x))
        slopes = jax.vmap(tree.ravel)(slopes)
        steepness = row_lengths(slopes)
        reach = jnp.abs(slopes * tree.ravel(x)[None]).sum(1)
        reach = jnp.where(jnp.isfinite(reach), reach, 0)
        noise = 8 * tree.coarsest_eps(x) * (typical + reach)
        # A point that has run far away must not earn an allowance that swallows the limit.
        rounding = jnp.where(limits > 0, jnp.minimum(noise, _MOST_ROUNDING * limits), noise)
        # A limit may be mostly a constant in fun, which says nothing of how much fun can vary.
        size = jnp.minimum(limits, jnp.maximum(spread, reach))
        # At a bound such as x ≥ 0 all the terms vanish, and only the multiplier gives a scale.
        priced = jnp.nan_to_num(jnp.minimum(worth, steepness * jnp.maximum(tree.norm(x), 1)))
        size = jnp.where(limits > 0, size, jnp.maximum(typical, jnp.maximum(reach, priced) / 10))
        missed = violation(over, equalities(x, constraints))
        return Standing(over, missed, size, noise, rounding, steepness)

    def broken(self, tol: Any) -> Any:
        """Flag each entry that misses its limit, or whose numbers have overflowed."""
        allowed = tol * self.size + self.rounding
        return ~((self.violation <= allowed) & (allowed < np.inf) & (self.excess > -np.inf))


def worth_of(value: Array, multipliers: Array) -> Array:
    return tree.ratio(jnp.abs(value), jnp.abs(multipliers))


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
        over, is_equality = (
            excess(answer.x, self.constraints),
            equalities(answer.x, self.constraints),
        )
        residual = jnp.where(is_equality, jnp.abs(over), over).max()
        return Observation({"value": value, "residual": residual})
