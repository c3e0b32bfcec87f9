"""Restarted Halpern iteration of a primal-dual step, with its primal weight (Lu and Yang, 2024)."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.tree import Tree


class Halpern(NamedTuple):
    point: tuple[Tree, Tree]
    anchor: tuple[Tree, Tree]
    weight: Array  # the primal step is divided by it, and the dual step multiplied
    age: Array
    total: Array
    first_residual: Array
    last_residual: Array


def begin(x: Tree, y: Tree, weight: Array) -> Halpern:
    zero = jnp.zeros_like(weight)
    return Halpern((x, y), (x, y), weight, zero, zero, zero, zero)


def advance(state: Halpern, image: tuple[Tree, Tree], sizes: Callable[[tuple], tuple]) -> Halpern:
    """Move toward the reflection through `image`, the step from `state.point`, or restart there.

    `sizes` gives the squared norms of a primal and a dual move, each in its own metric.
    """
    primal, dual = sizes(tree.sub(image, state.point))
    residual = jnp.sqrt(primal * state.weight + dual / state.weight)
    first = jnp.where(state.age == 0, residual, state.first_residual)
    age, total = state.age + 1, state.total + 1
    turned = (residual <= 0.8 * first) & (residual > state.last_residual)
    restart = (age >= 8) & ((residual <= 0.2 * first) | turned | (age >= 0.36 * total))

    moved, shifted = sizes(tree.sub(image, state.anchor))
    balanced = jnp.sqrt(state.weight * jnp.sqrt(tree.ratio(shifted, moved)))
    balanced = jnp.where((balanced > 0) & jnp.isfinite(balanced), balanced, state.weight)
    weight = jnp.clip(balanced, state.weight / 10, state.weight * 10)
    fresh = Halpern(image, image, weight, 0 * age, total, residual, residual)
    point = tree.blend(tree.blend(state.point, image, 2.0), state.anchor, 1 / (age + 1))
    return tree.where(
        restart, fresh, Halpern(point, state.anchor, state.weight, age, total, first, residual)
    )
