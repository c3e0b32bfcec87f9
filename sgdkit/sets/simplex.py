"""The simplex and the ℓ1 ball, which share a threshold."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.numerics.roots import increasing_root
from sgdkit.core.tree import Tree
from sgdkit.sets.algorithms.threshold import Threshold, threshold
from sgdkit.sets.base import length, threshold_about
from sgdkit.sets.radial import Ball, RadialSet, map_rows, radii


def _shrink(v: Array, metric: Array | None, radius: Array, signed: bool) -> tuple[Array, Threshold]:
    """max(v − t/metric, 0), with the t that makes each row sum to the radius; or of |v|."""
    if metric is None:
        t = threshold(v, None, radius, signed)
        return t.excess(v if signed else jnp.abs(v)), t
    # Without the barrier XLA may fuse the product into each use and round it differently.
    u, w = jax.lax.optimization_barrier((v * metric, 1 / metric))
    t = threshold(u, w, radius, signed)
    sizes = w * t.excess(u if signed else jnp.abs(u))
    # Weights of a very wide range magnify the threshold's rounding, which must not reach the sum.
    total = jax.lax.stop_gradient(sizes.sum(-1))
    rescale = jnp.where(total > 0, tree.ratio(jax.lax.stop_gradient(radius), total), 1)
    return sizes * jnp.where(jnp.isfinite(rescale), rescale, 1)[..., None], t


class Simplex(RadialSet):
    """{x : x ≥ 0, Σx = radius}.

    Args:
        radius: The sum; with an `axis`, optionally one for each slice.
        axis: `None` treats the whole pytree as one vector. Otherwise each slice along this axis,
            or tuple of axes, is a vector of its own.

    >>> print(sk.sets.Simplex().project(jnp.array([1.0, 0.5, -2.0])))
    [0.75 0.25 0.  ]
    """

    _radius_rule = "finite and at least 0"

    def _project_rows(self, v: Array, metric: Array | None, radius: Array) -> Array:
        return _shrink(v, metric, radius, signed=True)[0]

    def _contains_rows(self, v: Array, radius: Array, slack: Array) -> Array:
        return (jnp.abs(v.sum(-1) - radius) <= slack) & (jnp.minimum(v, 0).sum(-1) >= -slack)

    def _unit_minimizer(self, g: Array) -> Array:
        return jax.nn.one_hot(g.argmin(-1), g.shape[-1], dtype=g.dtype)

    def _unit_diameter(self, d: int) -> float:
        return math.sqrt(2) if d > 1 else 0.0

    def _farthest_rows(self, v: Array, radius: Array) -> Array:
        return length(v - radius[..., None] * self._unit_minimizer(v))

    def _width(self, x: Tree) -> Array:
        return super()._width(x) / 2

    def _shrink_and_project(self, x: Tree, amount: Tree, metric: Tree) -> Tree:
        # The ℓ1 norm is linear where x ≥ 0.
        return self.project(tree.map(jnp.subtract, x, amount), metric)

    _takes_centered_l1 = True

    def _shrink_toward(self, x: Tree, amount: Tree, metric: Tree, center: Tree) -> Tree:
        def of_rows(v: Array, amount: Array, metric: Array | None, center: Array) -> Array:
            radius, w = radii(self, v), jnp.ones_like(v) if metric is None else 1 / metric
            v = v - w * jax.lax.stop_gradient((v / w).max(-1, keepdims=True))

            def point(multiplier: Array) -> Array:
                u = threshold_about(v - multiplier[..., None] * w, amount, center)
                return jnp.where(u < 0, 0, u)

            low, high = ((v - amount - radius[..., None]) / w).max(-1), ((v + amount) / w).max(-1)
            u = point(increasing_root(lambda t: radius - point(t).sum(-1), low, high, low))
            # Rescaling every time would move the entries that rest exactly on the center.
            total = u.sum(-1)
            is_off = jnp.abs(total - radius) > 16 * tree.eps(v) * radius
            return u * jnp.where(is_off, tree.ratio(radius, total, 1.0), 1)[..., None]

        return map_rows(of_rows, self.axis, x, amount, metric, center)


class L1Ball(Ball):
    """{x : Σ|x − center| ≤ radius}. The arguments are those of `L2Ball`.

    >>> print(sk.sets.L1Ball(2.0).project(jnp.array([3.0, -2.0, 0.5])))
    [ 1.5 -0.5  0. ]
    """

    def _project_rows(self, v: Array, metric: Array | None, radius: Array) -> Array:
        size, t = _shrink(v, metric, radius, signed=False)
        inside = (t.high == 0) & (t.low == 0)
        return jnp.where(inside[..., None], v, jnp.where(v < 0, -size, size))

    def _contains_rows(self, v: Array, radius: Array, slack: Array) -> Array:
        return jnp.abs(v).sum(-1) <= radius + slack

    def _unit_minimizer(self, g: Array) -> Array:
        corner = jax.nn.one_hot(jnp.abs(g).argmax(-1), g.shape[-1], dtype=g.dtype)
        return jnp.where(g > 0, -corner, corner)

    def _farthest_rows(self, v: Array, radius: Array) -> Array:
        return length(v - radius[..., None] * self._unit_minimizer(v))
