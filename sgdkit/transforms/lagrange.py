"""Lagrange multipliers, as the parameters of an optax optimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.methods.stochastic.dog import DoG, Journey, dog_steps, set_out
from sgdkit.penalties.base import check_pair
from sgdkit.sets import NonNegative, Set, Simplex
from sgdkit.sets.base import project
from sgdkit.sets.boxes import is_box
from sgdkit.sets.radial import map_rows
from sgdkit.transforms.base import Inputs, from_rule


def multipliers(
    learning_rate: Any = 1.0, constraint: Set | None = None
) -> optax.GradientTransformation:
    """λ ← max(λ + βg, 0), for training under constraints. Its "gradients" g are their excesses.

    Start λ at 0, add ⟨λ, g⟩ to your loss, and pass each batch's g as it is: λ rises while a limit
    is broken. Each multiplier's step β is in proportion to its own mean so far, over √Σg². So it
    grows to whatever size it needs, but slowly enough for a slow optimiser to follow. A term for
    the change in g damps it (Sohrabi and others, 2024). An excess that is NaN or ∞ is skipped.

    Args:
        learning_rate: A factor on that step. Raise it if λ is slow to reach a value in the
            thousands, and lower it if λ swings widely.
        constraint: The set of λ; by default λ ≥ 0. A `Box` caps it, or with no bounds serves an
            equality. On a `Simplex`, with each group's loss as g, ⟨λ, g⟩ becomes the worst of them.

    >>> prices, multipliers = sk.transforms.multipliers(), jnp.ones(2)
    >>> updates, _ = prices.update(jnp.array([0.3, -9.0]), prices.init(multipliers), multipliers)
    >>> print((multipliers + updates).round(4))
    [1.1375 0.8625]
    """
    check_pair(None, constraint)
    subject, method = NonNegative() if constraint is None else constraint, DoG()

    def one_by_one(inputs: Inputs) -> tuple[Tree, Any]:
        x, over, factor, count, old = inputs
        k, over = count.to_float(factor.dtype) + 1, tree.map(_finite, over)
        size = tree.map(
            lambda mean, x: jnp.maximum(mean + (jnp.abs(x) - mean) / (k + 1), jnp.abs(x) / 4),
            old[0],
            x,
        )
        squares = tree.map(lambda total, g: total + g * g, old[1], over)
        recent = tree.blend(old[2], over, 64 / (k + 63))
        rise = tree.map(
            lambda r, g, mean, total: r / 4 * tree.ratio(2 * g - mean, jnp.sqrt(total)),
            *(size, over, recent, squares),
        )
        # A multiplier that rests on its bound keeps its memory, to be ready when it is needed.
        pushed = project(subject, tree.map(lambda x, r, g: x + r * jnp.sign(g), x, size, over))

        def unless_idle(new: Tree, old: Tree) -> Tree:
            return jax.tree.map(jnp.where, jax.tree.map(jnp.equal, pushed, x), old, new)

        moved = unless_idle(project(subject, tree.add_scaled(x, factor, rise)), x)
        return moved, tuple(map(unless_idle, (size, squares, recent), old))

    def apart(x: Tree) -> Any:
        return tree.map(jnp.add, tree.zeros(x), 0.1), tree.zeros(x), tree.zeros(x)

    def together(inputs: Inputs) -> tuple[Tree, Any]:
        """A set that couples the multipliers needs one step for all."""
        x, over, factor, count, memory = inputs
        k, over = (
            count.to_float(factor.dtype) + 1,
            tree.where(jnp.isfinite(tree.norm(over)), over, tree.zeros(x)),
        )
        if is_a(subject, Simplex):  # What all the groups share moves nothing.
            over = map_rows(lambda g: g - g.mean(-1, keepdims=True), subject.axis, over)
        journey, step = dog_steps(method, Journey(*memory), x, over, factor, k, subject)
        return project(subject, tree.add_scaled(x, step, over)), tuple(journey)

    if is_box(subject):
        return from_rule("multipliers", learning_rate, one_by_one, apart)
    return from_rule(
        "multipliers",
        learning_rate,
        together,
        lambda x: tuple(set_out(method, project(subject, x))),
    )


def _finite(excess: Array) -> Array:
    return jnp.where(jnp.isfinite(excess * excess), excess, 0)
