"""Sets of vectors that are scaled by a radius, and laying a pytree out as such vectors."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, per_parameter, tree
from sgdkit.core.module import assign, static
from sgdkit.core.numerics.roots import with_derivative
from sgdkit.core.tree import Number, Tree
from sgdkit.sets.base import Set, length, membership, projection, soft_threshold


def map_rows(fn: Callable[..., Array], axis: Any, x: Tree, *rest: Tree) -> Tree:
    """Apply `fn`, which acts along the last axis, to all of `x` or to each slice along `axis`."""
    results = [fn(*group) for group in rows(axis, x, *rest)]
    if axis is None:
        return tree.unravel(results[0], x) if results else x
    leaves = []
    for result, leaf in zip(results, tree.floats(x), strict=True):
        axes, last = _axes(axis, leaf)
        moved = result.reshape(*result.shape[:-1], *(leaf.shape[a] for a in axes))
        leaves.append(jnp.moveaxis(moved, last, axes).astype(leaf.dtype))
    return tree.with_floats(x, leaves)


def rows(axis: Any, x: Tree, *rest: Tree) -> list[tuple]:
    """Groups of arrays whose last axis is one vector of `x`, with `rest` laid out alike."""
    if axis is None:
        others = (None if other is None else tree.ravel(x, other) for other in rest)
        return [(tree.ravel(x), *others)] if tree.size(x) else []

    def lay_out(other: Tree) -> list:
        if other is None:
            return [None] * len(tree.floats(x))
        laid = []
        for part, leaf in zip(tree.spread(other, x), tree.floats(x), strict=True):
            axes, last = _axes(axis, leaf)
            moved = jnp.moveaxis(jnp.broadcast_to(part, leaf.shape), axes, last)
            length = math.prod(leaf.shape[a] for a in axes)
            laid.append(moved.reshape(*moved.shape[: -len(axes)], length))
        return laid

    return list(zip(*map(lay_out, (x, *rest)), strict=True))


def _axes(axis: int | tuple[int, ...], leaf: Array) -> tuple[tuple[int, ...], tuple[int, ...]]:
    axes = axis if isinstance(axis, tuple) else (axis,)
    if not all(-leaf.ndim <= a < leaf.ndim for a in axes):
        raise ValueError(
            f"axis={axis} does not exist in a parameter of shape {leaf.shape}. "
            "Use sk.sets.Product or optax.masked to leave that parameter out."
        )
    return axes, tuple(range(-len(axes), 0))


class RadialSet(Set):
    """A set of vectors scaled by a radius. Subclasses work along the last axis of one array."""

    radius: Number = 1.0
    axis: int | tuple[int, ...] | None = static(default=None)

    _radius_rule = "at least 0"

    def __post_init__(self) -> None:
        assign(self, radius=checks.number("radius", self.radius, self._radius_rule))
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        if self.axis is not None and not all(hasattr(a, "__index__") for a in axes):
            raise TypeError(f"axis must be None, an integer or a tuple, but got {self.axis!r}.")

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        return self._project_tree(x, metric)

    def _project_tree(self, x: Tree, metric: Tree) -> Tree:
        return map_rows(lambda v, h: self._project_rows(v, h, radii(self, v)), self.axis, x, metric)

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        # Entries too small for their dtype are rounded by more than a relative tolerance.
        info = min((jnp.finfo(leaf.dtype) for leaf in tree.floats(x)), key=lambda i: i.maxexp)
        grain = float(info.tiny) * (float(info.eps) if info.dtype == jnp.float16 else 1.0)
        inside = [
            self._contains_rows(v, radii(self, v), tol * radii(self, v) + grain * v.shape[-1]).all()
            for (v,) in rows(self.axis, x)
        ]
        return jnp.stack(inside).all()

    @property
    def bounded(self) -> bool:
        return True

    def linear_minimizer(self, g: Tree) -> Tree:
        def minimize(g: Array) -> Array:
            return radii(self, g)[..., None] * self._unit_minimizer(g)

        return map_rows(minimize, self.axis, tree.as_point(g))

    def diameter(self, x: Tree) -> Array:
        return length(over_rows(self, lambda v, r: r * self._unit_diameter(v.shape[-1]), x))

    def _farthest(self, x: Tree) -> Array:
        return length(over_rows(self, self._farthest_rows, x))

    def _width(self, x: Tree) -> Array:
        return 2 * jnp.max(jnp.asarray(self.radius, tree.dtype(x)))

    _takes_l1 = True

    def _project_rows(self, v: Array, metric: Array | None, radius: Array) -> Array:
        raise NotImplementedError

    def _contains_rows(self, v: Array, radius: Array, slack: Array) -> Array:
        raise NotImplementedError

    def _farthest_rows(self, v: Array, radius: Array) -> Array:
        raise NotImplementedError

    def _unit_minimizer(self, g: Array) -> Array:
        raise NotImplementedError

    def _unit_diameter(self, d: int) -> float:
        return 2.0


class Ball(RadialSet):
    """The ball of a norm. It moves x to the origin, where its subclasses work."""

    center: Tree = per_parameter.center_field()
    _tuples: tuple | None = per_parameter.tuples_field()

    def __post_init__(self) -> None:
        super().__post_init__()
        per_parameter.check_center(self)

    def _project_tree(self, x: Tree, metric: Tree) -> Tree:
        if (center := per_parameter.center_of(self)) is None:
            return super()._project_tree(x, metric)

        def moved_back(x: Array, offset: Array, nearest: Array, center: Array) -> Array:
            """What the projection leaves alone is not rounded."""
            return with_derivative(
                jnp.where(nearest == offset, x, center + nearest), center + nearest
            )

        offset = tree.sub(x, center)
        return tree.map(moved_back, x, offset, super()._project_tree(offset, metric), center)

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        if (center := per_parameter.center_of(self)) is not None:
            eps = tree.coarsest_eps(x)  # A far center leaves x coarser than a small radius.
            x = tree.map(
                lambda x, c: soft_threshold(x - c, eps * jnp.abs(x)), tree.widen(x), center
            )
        return super().contains(x, tol)

    def linear_minimizer(self, g: Tree) -> Tree:
        corner, center = super().linear_minimizer(g), per_parameter.center_of(self)
        return corner if center is None else tree.map(jnp.add, corner, center)

    def _farthest(self, x: Tree) -> Array:
        center = per_parameter.center_of(self)
        return super()._farthest(x if center is None else tree.sub(x, center))

    @property
    def _takes_l1(self) -> bool:  # type: ignore[override]
        return not per_parameter.has_center(self)


def radii(subject: RadialSet, v: Array) -> Array:
    """One radius a row. A traced negative radius cannot raise, so it gives NaN."""
    radius = jnp.asarray(subject.radius, v.dtype)
    if radius.ndim and radius.shape != v.shape[:-1]:
        raise ValueError(
            f"radius has shape {radius.shape}; give one number, or one for each slice along "
            f"axis={subject.axis}: shape {v.shape[:-1]}."
        )
    return jnp.broadcast_to(jnp.where(radius < 0, jnp.nan, radius), v.shape[:-1])


def over_rows(subject: RadialSet, fn: Callable[[Array, Array], Array], x: Tree) -> Array:
    """`fn(row, radius)` for every row of `x`, as one vector."""
    values = [fn(v, radii(subject, v)).ravel() for (v,) in rows(subject.axis, tree.as_point(x))]
    return jnp.concatenate([value.astype(tree.dtype(x)) for value in values])
