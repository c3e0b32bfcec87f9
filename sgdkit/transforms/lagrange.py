"""Lagrange multipliers, as the parameters of an optax optimiser."""

from typing import Any

import jax.numpy as jnp
import optax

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
    is broken. Each multiplier takes DoG's step, its own largest value so far over √Σg², so it grows
    from 10⁻⁴ to whatever size it needs.

    Args:
        learning_rate: A factor on that step. Lower it if λ overshoots, as it can while a slow
            optimiser is still on its way.
        constraint: The set of λ; by default λ ≥ 0. A `Box` caps it, or with no bounds serves an
            equality. On a `Simplex`, with each group's loss as g, ⟨λ, g⟩ becomes the worst of them.

    >>> prices, multipliers = sk.transforms.multipliers(), jnp.ones(2)
    >>> updates, _ = prices.update(jnp.array([0.3, -9.0]), prices.init(multipliers), multipliers)
    >>> print(multipliers + updates)
    [2. 0.]
    """
    check_pair(None, constraint)
    subject, method = NonNegative() if constraint is None else constraint, DoG()

    def one_by_one(inputs: Inputs) -> tuple[Tree, Any]:
        x, over, factor, _, (reach, squares, lost) = inputs
        reach = tree.map(lambda reach, x: jnp.maximum(reach, jnp.abs(x)), reach, x)
        squares, lost = tree.add_compensated(squares, lost, tree.map(jnp.square, over))
        rise = tree.map(lambda r, g, s: r * tree.ratio(g, jnp.sqrt(s)), reach, over, squares)
        return project(subject, tree.add_scaled(x, factor, rise)), (reach, squares, lost)

    def apart(x: Tree) -> Any:
        return tree.map(jnp.add, tree.zeros(x), 1e-4), tree.zeros(x), tree.zeros(x)

    def together(inputs: Inputs) -> tuple[Tree, Any]:
        """A set that couples the multipliers needs one step for all."""
        x, over, factor, count, memory = inputs
        k = count.to_float(factor.dtype) + 1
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
