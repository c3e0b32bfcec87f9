"""The simplex with an upper bound on each entry."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import per_parameter, tree
from sgdkit.core.module import assign
from sgdkit.core.numerics.roots import bracket, increasing_root
from sgdkit.core.tree import Number, Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import anywhere
from sgdkit.sets.base import Set, length, membership
from sgdkit.sets.boxes import Box
from sgdkit.sets.radial import RadialSet, map_rows, radii, rows
from sgdkit.sets.simplex import Simplex


class CappedSimplex(RadialSet):
    """{x : 0 ≤ x ≤ cap, Σx = radius}. `cap` is a number, or arrays shaped like the parameters.

    >>> print(sk.sets.CappedSimplex(0.5).project(jnp.array([9.0, 0.5, 0.25])))
    [0.5   0.375 0.125]
    """

    cap: Tree = 1.0
    _tuples: tuple | None = per_parameter.tuples_field()

    _radius_rule = "finite and at least 0"

    def __init__(self, cap: Tree, radius: Number = 1.0, axis: Any = None) -> None:
        assign(self, cap=cap, radius=radius, axis=axis)
        self.__post_init__()

    def __post_init__(self) -> None:
        super().__post_init__()
        per_parameter.check(self, "cap", "at least 0")

    @property
    def _caps(self) -> Tree:
        return per_parameter.read(self, "cap")

    def _check_shape(self, x: Tree) -> None:
        if tree.is_traced(self) or not tree.is_scalar(self.cap):
            return
        sizes = (
            [tree.size(x)]
            if self.axis is None
            else [np.prod(np.take(leaf.shape, self.axis, mode="wrap")) for leaf in tree.floats(x)]
        )
        if min(sizes) * float(self.cap) < np.max(self.radius) * (1 - 1e-6):
            raise ValueError(
                f"The set is empty: {min(sizes)} entries of at most cap={self.cap} cannot sum to "
                f"radius={self.radius}. Raise the cap."
            )

    def _project_tree(self, x: Tree, metric: Tree) -> Tree:
        self._check_shape(x)
        return map_rows(
            lambda v, h, cap: project_capped(v, h, cap, radii(self, v)),
            self.axis,
            x,
            metric,
            self._caps,
        )

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        simplex = Simplex(axis=self.axis)._replace(radius=self.radius)
        below = Box(-np.inf, 0.0)._replace(upper=self._caps)
        return simplex.contains(x, tol) & below.contains(x, tol)

    def linear_minimizer(self, g: Tree) -> Tree:
        def fill_cheapest(g: Array, cap: Array) -> Array:
            order = jnp.argsort(g, axis=-1)
            filled = _filled(jnp.take_along_axis(cap, order, -1), radii(self, g))
            return jnp.put_along_axis(jnp.zeros_like(g), order, filled, -1, inplace=False)

        return map_rows(fill_cheapest, self.axis, tree.as_point(g), self._caps)

    def diameter(self, x: Tree) -> Array:
        """Exact for one cap; with a cap for each entry, an upper bound."""

        def across(v: Array, cap: Array) -> Array:
            corner = _filled(jnp.broadcast_to(cap.max(-1, keepdims=True), v.shape), radii(self, v))
            return length(corner - corner[..., ::-1]).ravel()

        return tree.norm([across(*row) for row in rows(self.axis, tree.as_point(x), self._caps)])

    _farthest = Set._farthest

    def _width(self, x: Tree) -> Array:
        return jnp.minimum(super()._width(x) / 2, tree.max(lambda _, cap: cap, x, self._caps))

    _shrink_and_project = Simplex._shrink_and_project  # type: ignore[assignment]


def project_capped(v: Array, metric: Array | None, cap: Array, radius: Array) -> Array:
    """Project each row on {0 ≤ u ≤ cap, Σu = radius}. It is NaN where that is empty."""
    h = jnp.ones_like(v) if metric is None else metric
    room, cap = cap.sum(-1), jnp.where(cap > radius[..., None], 2 * radius[..., None], cap)
    u = lax.optimization_barrier(v * h)

    def point(u: Array, t: Array) -> Array:
        return jnp.clip((u - t[..., None]) / h, 0, cap)

    def missing(u: Array, t: Array) -> Array:
        return radius - point(u, t).sum(-1)

    span, fixed = lax.stop_gradient(((cap * h).max(-1), u))

    def too_wide(ends: tuple[Array, Array]) -> Array:
        low, high = ends
        return high - low > 8 * span + 4 * tree.eps(u) * jnp.abs(high)

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] / 2 + ends[1] / 2
        short = point(fixed, middle).sum(-1) < radius
        return jnp.where(short, ends[0], middle), jnp.where(short, middle, ends[1])

    # Bisection brings the threshold near 0, where floats are fine enough to find it exactly.
    ends = jnp.where(jnp.isneginf(fixed), jnp.inf, fixed).min(-1) - span, fixed.max(-1)
    low, high = platforms.on_gpu(
        lambda ends: bracket(functools.partial(missing, fixed), *ends),
        lambda ends: lax.while_loop(lambda e: anywhere(too_wide(e) & (span > 0)), halve, ends),
        ends,
    )
    width = high - low + span
    for _ in range(2):
        u = lax.optimization_barrier(u - lax.stop_gradient(high)[..., None])
        high = increasing_root(functools.partial(missing, u), -width, width, 0 * width)
    x = point(u, high)
    return jnp.where((room < radius * (1 - 1e-6))[..., None], jnp.nan, x)


def _filled(cap: Array, radius: Array) -> Array:
    """Each entry in turn, up to its cap, until they sum to the radius."""
    cap = jnp.minimum(cap, radius[..., None])
    return jnp.clip(radius[..., None] - (jnp.cumsum(cap, -1) - cap), 0, cap)
