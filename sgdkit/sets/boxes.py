"""Sets that bound each coordinate on its own, so that the metric makes no difference."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import per_parameter, tree
from sgdkit.core.module import assign, static, sweepable
from sgdkit.core.part import overrides
from sgdkit.core.tree import Number, Tree
from sgdkit.sets.balls import LinfBall
from sgdkit.sets.base import Set, membership, projection, unbounded


class Box(Set):
    """{x : lower ≤ x ≤ upper}.

    Each bound is a number, or arrays shaped like the parameters. It may be infinite.

    >>> print(sk.sets.Box(0.0, 1.0).project(jnp.array([-1.0, 0.5, 2.0])))
    [0.  0.5 1. ]
    """

    lower: Tree
    upper: Tree
    _finite: bool = static(default=True, init=False, repr=False)
    _tuples: tuple | None = per_parameter.tuples_field()

    def __post_init__(self) -> None:
        for name in "lower", "upper":
            per_parameter.check(self, name, "a number")
        lower, upper = self.lower, self.upper
        leaves = jax.tree.leaves((lower, upper))
        finite = all(tree.is_traced(leaf) or np.isfinite(leaf).all() for leaf in leaves)
        assign(self, _finite=finite)
        if tree.is_traced(lower, upper):
            return
        if jax.tree_util.all_leaves([lower]) or len(jax.tree.leaves(lower)) < len(
            jax.tree.leaves(upper)
        ):
            lower = jax.tree.broadcast(lower, upper)
        jax.tree.map(_check_order, lower, jax.tree.broadcast(upper, lower))

    @property
    def _bounds(self) -> tuple[Tree, Tree]:
        return per_parameter.read(self, "lower"), per_parameter.read(self, "upper")

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        def clip(x: Array, lower: Array, upper: Array) -> Array:
            clipped = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
            return jnp.where(lower > upper, jnp.nan, clipped)

        return tree.map(clip, x, *self._bounds)

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        nearest = Box.project(self, x)
        return tree.all(lambda x, p, tol: jnp.abs(x - p) <= tol * jnp.abs(p), x, nearest, tol)

    @property
    def bounded(self) -> bool:
        return self._finite

    def diameter(self, x: Tree) -> Array:
        return tree.norm(self._sides(tree.as_point(x)))

    def linear_minimizer(self, g: Tree) -> Tree:
        if not self.bounded:
            raise unbounded(self)
        return tree.map(
            lambda g, low, up: jnp.where(g > 0, low, up), tree.as_point(g), *self._bounds
        )

    def _sides(self, x: Tree) -> Tree:
        return tree.map(lambda zero, low, up: zero + up - low, tree.zeros(x), *self._bounds)

    def _farthest(self, x: Tree) -> Array:
        return tree.norm(
            tree.map(lambda x, low, up: jnp.maximum(x - low, up - x), x, *self._bounds)
        )

    def _width(self, x: Tree) -> Array:
        return tree.max(jnp.abs, self._sides(x))

    _takes_l1 = _takes_centered_l1 = True


def is_box(subject: Set | None) -> bool:
    """Whether it bounds each coordinate on its own, as an ℓ∞ ball does about any center."""
    return isinstance(subject, Box | LinfBall) and not overrides(subject, "project")


def _check_order(lower: Number, upper: Number) -> None:
    lower, upper = np.broadcast_arrays(lower, upper)
    empty = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    if empty.any():
        raise ValueError(
            f"The box is empty: lower is {lower[empty].flat[0]} where upper is "
            f"{upper[empty].flat[0]}. Give lower ≤ upper."
        )


class NonNegative(Box):
    """{x : x ≥ 0}.

    >>> print(sk.sets.NonNegative().project(jnp.array([-1.0, 2.0])))
    [0. 2.]
    """

    def __init__(self) -> None:
        assign(self, lower=0.0, upper=math.inf, _finite=False)

    def __repr__(self) -> str:
        return "NonNegative()"


sweepable.register(NonNegative, lambda _: {})
