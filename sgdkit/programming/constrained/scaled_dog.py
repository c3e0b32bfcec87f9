"""DoG in the units of the data's columns, for solving by minibatches."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.engine.compiling import jit
from sgdkit.methods.base import descend
from sgdkit.methods.state import Setup, State
from sgdkit.methods.stochastic.dog import DoG, dog_steps, set_out
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import is_linear
from sgdkit.problems.training import Training
from sgdkit.programming.constrained.units import MOST_PROBED, column_units, power_of_two


class ScaledDoG(DoG):
    """It takes DoG's steps in the variables x / units."""

    units: Tree = dataclasses.field(default=None, kw_only=True)

    @staticmethod
    def of(method: DoG, units: Tree) -> "ScaledDoG":
        return ScaledDoG()._replace(**vars(method), units=units)

    def start(self, setup: Setup, state: State) -> State:
        return state.replace(memory=set_out(self, self._scaled(state.x)))

    def _scaled(self, x: Tree) -> Tree:
        return tree.map(jnp.divide, tree.widen(x), self.units)

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        g, factor = self.gradient_and_rate(problem, state, batch)
        k, slope = state.count.to_float(factor.dtype) + 1, tree.map(jnp.multiply, self.units, g)
        journey, step = dog_steps(self, state.memory, self._scaled(state.x), slope, factor, k, None)
        steps = tree.map(lambda unit: jnp.maximum(step * unit * unit, 1e-30), self.units)
        return state.replace(x=descend(problem, state.x, steps, g), memory=journey, step_size=step)


def units_for(problem: Problem, method: Any, x: Tree) -> Tree:
    """Return the units that the method should work in, or `None` for the user's own.

    Any other method has a step size in the user's units, or scales the coordinates itself.
    """
    has_rows = not (Traits.of(problem).deterministic or isinstance(problem, Training))
    is_plain = is_a(method, DoG) and not method.diagonal and Geometry.of(problem).diagonal
    if not (is_plain and has_rows and (is_linear(problem) or tree.size(x) <= MOST_PROBED)):
        return None
    units = np.asarray(_units(problem, x))
    if not (np.isfinite(units).all() and units.max() > 8 * units.min() > 0):
        return None
    return tree.unravel(jnp.asarray(units / units.max()), tree.widen(x))


@jit
def _units(problem: Problem, x: Tree) -> Array:
    """A row's gradient is in proportion to its columns, for a loss of a linear score."""
    if is_linear(problem):
        return column_units(problem, x)
    x, keys = Geometry.of(problem).project(x), jax.random.split(jax.random.key(0), 512)
    slopes = jax.vmap(lambda key: tree.ravel(x, problem.grad(x, problem.sample(key, 1))))(keys)
    sizes = jnp.sqrt(jnp.square(slopes).mean(0))
    return jnp.where(sizes > 0, power_of_two(1 / sizes), jnp.nan)
