"""The units in which a problem is well scaled, found from the functions themselves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.scales import coordinate_steps
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import is_linear
from sgdkit.sets.base import width
from sgdkit.sets.boxes import is_box

MOST_PROBED = 256  # parameters that are probed one by one
LEAST_EXPONENT, MOST_EXPONENT = -64, 63
FARTHEST = 2.0**54  # Beyond this a point may need units that are larger than any that is tried.


class Probe(NamedTuple):
    units: Array  # a power of two for each coordinate, so that a change of units rounds nothing
    changes: Array  # the most that a move of one unit changes each of the measures


def probe(problem: Problem, x: Tree, measure: Callable, cost: Callable) -> Probe:
    """Find how far each coordinate can move, either way, before the cost exceeds 1.

    `measure(x)` is a vector, and `cost` takes the vectors after and before the move. Only values
    are used, so that a kink or a zero gradient does no harm. Many parameters move all at once.
    """
    start, here = tree.ravel(x), measure(x)
    size, together = len(start), len(start) > MOST_PROBED
    shape = column_units(problem, x) if together else jnp.ones_like(start)
    signs = np.random.default_rng(0).choice([-1, 1], size).astype(start.dtype) / size**0.5

    def along(index: Array) -> tuple[Array, Array]:
        ray = shape * signs if together else jax.nn.one_hot(index, size, dtype=start.dtype)

        def bisect(known: tuple, stride: Array) -> tuple[tuple, None]:
            move = jnp.ldexp(ray, known[0] + stride)
            ends = jax.vmap(lambda u: measure(tree.unravel(u, x)))(
                jnp.stack([start + move, start - move])
            )
            costs = jax.vmap(lambda end: cost(end, here))(ends)
            # One end may lie outside a function's domain, while x is on its edge.
            is_near = jnp.nanmax(costs) <= 1
            found = known[0] + stride, jnp.nan_to_num(jnp.nanmax(jnp.abs(ends - here[None]), 0))
            return tree.where(is_near, found, known), None

        first = jnp.int32(LEAST_EXPONENT), jnp.zeros_like(here)
        return lax.scan(bisect, first, 2 ** jnp.arange(6, -1, -1, dtype=np.int32))[0]

    exponents, changes = jax.vmap(along)(jnp.zeros(1)) if together else _in_batches(along, size)
    # A coordinate that no move makes costly takes the largest unit of the others.
    matters = exponents < MOST_EXPONENT
    largest = jnp.where(matters.any(), exponents.max(where=matters, initial=LEAST_EXPONENT), 0)
    units = jnp.ldexp(shape, jnp.where(matters, exponents, largest))
    return Probe(_within_set(problem, x, units), changes.max(0, where=matters[:, None], initial=0))


def _in_batches(along: Callable, size: int) -> tuple[Array, Array]:
    """Batches of one size compile the functions once, and keep the memory small."""
    count = -(-size // 16)
    indices = np.arange(count * -(-size // count)).reshape(count, -1).clip(max=size - 1)
    found = lax.map(jax.vmap(along), indices)
    return jax.tree.map(lambda own: own.reshape(indices.size, *own.shape[2:])[:size], found)


def _within_set(problem: Problem, x: Tree, units: Array) -> Array:
    """A set that couples the coordinates loses accuracy in units far above its own width."""
    geometry, subject = Geometry.of(problem), problem.constraint
    if subject is not None and subject.bounded and not is_box(subject):
        widest = power_of_two(width(subject, geometry.coef(x)))
        capped = geometry.on_coef(
            lambda coef: tree.map(jnp.minimum, coef, widest), tree.unravel(units, tree.widen(x))
        )
        units = tree.ravel(capped)
    return units if geometry.diagonal else jnp.full_like(units, power_of_two(jnp.median(units)))


def column_units(problem: Problem, x: Tree) -> Array:
    """Return the reciprocal sizes of a linear model's columns, or ones for any other problem."""
    if not (is_linear(problem) and Geometry.of(problem).diagonal):
        return jnp.ones_like(tree.ravel(x))
    return power_of_two(jnp.sqrt(tree.ravel(x, coordinate_steps(problem, x))))


def power_of_two(size: Array) -> Array:
    """Return the largest power of two that is at most `size`."""
    return jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)
