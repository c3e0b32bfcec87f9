"""What every set offers, and the plumbing shared by sets that act on vectors."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.devices import keeping_layout
from sgdkit.core.module import Module, static
from sgdkit.core.platforms import full_precision
from sgdkit.core.tree import Number, Tree


class Set(Module):
    """A closed convex set of parameter pytrees.

    >>> box = sk.sets.Box(0.0, 1.0)
    >>> print(box.contains(2.0), box.project(2.0))
    False 1.0
    """

    _takes_metric = True  # whether `_project` is as fast and as sure in any diagonal metric
    _iterative = False  # whether `_project` can miss its accuracy, and then gives NaN

    @full_precision
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        """The point of the set nearest to `x`: argmin over u of Σ metricᵢ (uᵢ − xᵢ)².

        Args:
            x: Any pytree. Leaves that are not floats pass through.
            metric: A positive diagonal shaped like `x`. `None` is the Euclidean norm.
        """
        x = tree.as_point(x)
        if metric is not None:
            metric = checks.number("metric", metric, "finite and above 0")
        nearest = keeping_layout(self._project, x, metric) if tree.size(x) else x
        if self._iterative and not tree.is_traced(x, nearest):
            _warn_if_missed(self, x, nearest)
        return nearest

    def contains(self, x: Tree, tol: Number = None) -> Array:
        """Whether `x` is in the set, to a relative `tol` that by default allows for rounding."""
        x = tree.as_point(x)
        if not tree.size(x):
            return jnp.bool(True)
        if tol is None:
            coarsest = max(float(jnp.finfo(leaf.dtype).eps) for leaf in tree.floats(x))
            tol = 2 * coarsest + 256 * float(jnp.finfo(tree.dtype(x)).eps)
        return self._contains(x, tol)

    @property
    def bounded(self) -> bool:
        """Whether the set has `diameter` and `linear_minimizer`."""
        return False

    def diameter(self, x: Tree) -> Array:
        """The largest Euclidean distance between two points of the set shaped like `x`."""
        raise self._unbounded()

    def linear_minimizer(self, g: Tree) -> Tree:
        """A point s of the set with the least ⟨g, s⟩."""
        raise self._unbounded()

    def _unbounded(self) -> ValueError:
        return ValueError(f"{self} is unbounded. Use a ball, a simplex or a finite box.")

    def _project(self, x: Tree, metric: Tree) -> Tree:
        raise NotImplementedError

    def _contains(self, x: Tree, tol: Number) -> Array:
        raise NotImplementedError

    def _reach(self, x: Tree) -> Array:
        """A bound on the distance from `x` to any point of the set."""
        return tree.norm(tree.sub(x, self.project(x))) + self.diameter(x)

    def _width(self, x: Tree) -> Array:
        """A bound on the diameter in the ℓ∞ norm."""
        return self.diameter(x)

    @property
    def _takes_l1(self) -> bool:
        """Whether `_shrink_and_project` is exact for this set."""
        return False

    def _shrink_and_project(self, x: Tree, amount: Tree, metric: Tree) -> Tree:
        """argmin over u in the set of Σ metricᵢ (½(uᵢ − xᵢ)² + amountᵢ |uᵢ|).

        Thresholding first is exact for boxes, and for sets that no change of sign alters.
        """
        return self._project(tree.map(soft_threshold, x, amount), metric)


def _warn_if_missed(subject: Set, x: Tree, nearest: Tree) -> None:
    if tree.all(jnp.isfinite, x) and not tree.all(jnp.isfinite, nearest):
        warnings.warn(
            f"The projection on {subject} missed its accuracy, so it is NaN. The set may be empty; "
            "if not, raise max_iterations or tol where it has them, or use float64.",
            RuntimeWarning,
            stacklevel=3,
        )


def soft_threshold(x: Array, amount: Number) -> Array:
    return x - jnp.clip(x, -amount, amount)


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
        self._set(radius=checks.number("radius", self.radius, self._radius_rule))
        axes = self.axis if isinstance(self.axis, tuple) else (self.axis,)
        if self.axis is not None and not all(hasattr(a, "__index__") for a in axes):
            raise TypeError(f"axis must be None, an integer or a tuple, but got {self.axis!r}.")

    def _radii(self, v: Array) -> Array:
        """One radius a row. A traced negative radius cannot raise, so it gives NaN."""
        radius = jnp.asarray(self.radius, v.dtype)
        if radius.ndim and radius.shape != v.shape[:-1]:
            raise ValueError(
                f"radius has shape {radius.shape}; give one number, or one for each slice along "
                f"axis={self.axis}: shape {v.shape[:-1]}."
            )
        return jnp.broadcast_to(jnp.where(radius < 0, jnp.nan, radius), v.shape[:-1])

    def _project(self, x: Tree, metric: Tree) -> Tree:
        return map_rows(lambda v, h: self._project_rows(v, h, self._radii(v)), self.axis, x, metric)

    def _contains(self, x: Tree, tol: Number) -> Array:
        # Entries too small for their dtype are rounded by more than a relative tolerance.
        info = min((jnp.finfo(leaf.dtype) for leaf in tree.floats(x)), key=lambda i: i.maxexp)
        grain = float(info.tiny) * (float(info.eps) if info.dtype == jnp.float16 else 1.0)
        inside = [
            self._contains_rows(v, self._radii(v), tol * self._radii(v) + grain * v.shape[-1]).all()
            for (v,) in rows(self.axis, x)
        ]
        return jnp.stack(inside).all()

    @property
    def bounded(self) -> bool:
        return True

    def linear_minimizer(self, g: Tree) -> Tree:
        def minimize(g: Array) -> Array:
            return self._radii(g)[..., None] * self._unit_minimizer(g)

        return map_rows(minimize, self.axis, tree.as_point(g))

    def _over_rows(self, fn: Callable[[Array, Array], Array], x: Tree) -> Array:
        values = [fn(v, self._radii(v)).ravel() for (v,) in rows(self.axis, tree.as_point(x))]
        return jnp.concatenate([value.astype(tree.dtype(x)) for value in values])

    def diameter(self, x: Tree) -> Array:
        return length(self._over_rows(lambda v, r: r * self._unit_diameter(v.shape[-1]), x))

    def _reach(self, x: Tree) -> Array:
        return length(self._over_rows(self._reach_rows, x))

    def _width(self, x: Tree) -> Array:
        return 2 * jnp.max(jnp.asarray(self.radius, tree.dtype(x)))

    @property
    def _takes_l1(self) -> bool:
        return True

    def _project_rows(self, v: Array, metric: Array | None, radius: Array) -> Array:
        raise NotImplementedError

    def _contains_rows(self, v: Array, radius: Array, slack: Array) -> Array:
        raise NotImplementedError

    def _reach_rows(self, v: Array, radius: Array) -> Array:
        raise NotImplementedError

    def _unit_minimizer(self, g: Array) -> Array:
        raise NotImplementedError

    def _unit_diameter(self, d: int) -> float:
        return 2.0


def rescaled(v: Array) -> tuple[Array, Array]:
    """`v / scale` and `scale`, chosen for each row so that squares neither overflow nor vanish."""
    limit = float(jnp.finfo(v.dtype).max) ** 0.75
    scale = jnp.clip(jax.lax.stop_gradient(jnp.abs(v).max(-1)), 1 / limit, limit)
    return v / scale[..., None], scale


def length(v: Array) -> Array:
    """The Euclidean norm of each row, at any magnitude."""
    unit, scale = rescaled(v)
    return scale * tree.safe_sqrt(jnp.square(unit).sum(-1))
