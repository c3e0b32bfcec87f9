"""What a set defines, and how the rest of the library asks things of one."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.numerics.fixed_point import fixed_point
from sgdkit.core.packing import on_packed, pack
from sgdkit.core.part import Part, accepts, call, defines, missing
from sgdkit.core.tree import Number, Tree
from sgdkit.core.xla.devices import keeping_layout
from sgdkit.core.xla.platforms import full_precision


def check_complex(part: Any, x: Tree) -> None:
    """A set or a penalty sees a complex entry as two real ones, which suits only the ℓ2 norm."""
    if not part._takes_complex:
        cure = "Use L2Ball or SquaredL2 with no center, and a Product or a Separable for real ones"
        checks.real_only(type(part).__name__, x, cure)


def projection(project: Callable) -> Callable:
    """Give a set's `project` its argument checks, exact products and the sharding of its input."""

    def of_arrays(self: "Set", metric: Tree, x: Tree) -> Tree:
        check_complex(self, x)
        x = tree.as_point(x)
        nearest = keeping_layout(functools.partial(project, self), x, metric) if tree.size(x) else x
        if self._iterative and not tree.is_traced(x, nearest):
            _warn_if_missed(self, x, nearest)
        return nearest

    @functools.wraps(project)
    @full_precision
    def checked(self: "Set", x: Tree, metric: Tree = None) -> Tree:
        if metric is not None:
            metric = checks.itemised(metric, checks.number("metric", metric, "finite and above 0"))
        return on_packed(functools.partial(of_arrays, self, metric), x)

    return checked


def membership(contains: Callable) -> Callable:
    """Give a set's `contains` its default tolerance."""

    @functools.wraps(contains)
    @full_precision
    def checked(self: "Set", x: Tree, tol: Number = None) -> Array:
        check_complex(self, x)
        x = tree.as_point(pack(x))
        if not tree.size(x):
            return jnp.bool(True)
        return contains(
            self, x, 2 * tree.coarsest_eps(x) + 256 * tree.eps(x) if tol is None else tol
        )

    return checked


class Set(
    Part,
    defined_by=("project",),
    shortcuts=(
        "contains",
        "bounded",
        "diameter",
        "linear_minimizer",
        "_quick_in_metric",
        "_takes_l1",
        "_takes_centered_l1",
        "_takes_complex",
        "_farthest",
        "_width",
    ),
):
    """A closed convex set of parameter pytrees. A subclass must define `project`.

    >>> class Shifted(sk.sets.Set):
    ...     low: float
    ...     def project(self, x): return jnp.maximum(x, self.low)
    >>> print(sk.solve(sk.Objective(jnp.square, constraint=Shifted(2.0)), x0=5.0).x)
    2.0
    """

    _quick_in_metric = True  # whether a `metric` argument costs little, however wide its range
    _iterative = False  # whether `project` can miss its accuracy, and then gives NaN
    _takes_l1 = False  # whether `_shrink_and_project` is exact
    _takes_centered_l1 = False  # whether `_shrink_toward` is
    _takes_complex = False

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        """The point of the set nearest to `x`: argmin over u of Σ metricᵢ (uᵢ − xᵢ)².

        A subclass that leaves out the argument `metric` is never given one.

        Args:
            x: Any pytree. Leaves that are not floats pass through.
            metric: A positive diagonal shaped like `x`. `None` is the Euclidean norm.
        """
        if not defines(self, "_project"):
            raise missing(self, "project(x)")
        # The first release's hook, which may or may not honour the metric.
        return in_metric(self, x, metric, self._project(x, metric))  # type: ignore[attr-defined]

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        """Whether `x` is in the set, to a relative `tol` that by default allows for rounding."""
        if defines(self, "_contains"):
            return self._contains(x, tol)  # type: ignore[attr-defined]
        y = tree.widen(x)
        return tree.max(jnp.abs, tree.sub(y, project(self, y))) <= tol * length(tree.ravel(y))

    @property
    def bounded(self) -> bool:
        """Whether the set has `diameter` and `linear_minimizer`."""
        return defines(self, "linear_minimizer")

    def diameter(self, x: Tree) -> Array:
        """The largest Euclidean distance between two points of the set shaped like `x`.

        By default it is bounded by the diagonal of the smallest box that holds the set.
        """

        def side(index: Array) -> Array:
            axis = jax.nn.one_hot(index, tree.size(x), dtype=tree.dtype(x))
            ends = (self.linear_minimizer(tree.unravel(sign * axis, x)) for sign in (-1, 1))
            return tree.ravel(tree.sub(*ends))[index]

        return tree.norm(lax.map(side, jnp.arange(tree.size(x)), batch_size=64))

    def linear_minimizer(self, g: Tree) -> Tree:
        """A point s of the set with the least ⟨g, s⟩. It gives a certificate."""
        raise unbounded(self)

    def _farthest(self, x: Tree) -> Array:
        return tree.norm(tree.sub(x, project(self, x))) + self.diameter(x)

    def _width(self, x: Tree) -> Array:
        return self.diameter(x)

    def _shrink_and_project(self, x: Tree, amount: Tree, metric: Tree) -> Tree:
        # Thresholding first is exact for boxes, and for sets that no change of sign alters.
        return self.project(tree.map(soft_threshold, x, amount), metric)

    def _shrink_toward(self, x: Tree, amount: Tree, metric: Tree, center: Tree) -> Tree:
        # Here it is exact for boxes alone.
        return self.project(tree.map(threshold_about, x, amount, center), metric)


def project(subject: Set | None, x: Tree, metric: Tree = None) -> Tree:
    """The projection on any set or none, by iteration if the set takes no metric."""
    if subject is None:
        return x
    check_complex(subject, x)
    nearest = tree.cast_like(call(subject, "project", x, metric=metric), x)
    return (
        nearest if accepts(subject, "project", "metric") else in_metric(subject, x, metric, nearest)
    )


def in_metric(subject: Set, x: Tree, metric: Tree, start: Tree) -> Tree:
    """The projection in a metric, by Euclidean ones from `start`; NaN if they do not converge."""
    if metric is None or tree.is_scalar(metric):
        return start
    y, h = tree.widen(x), tree.ravel(x, metric)
    numbers = tree.astype(subject, h.dtype), y, h / lax.stop_gradient(h.max())
    tol = lax.stop_gradient(8 * tree.eps(y) * length(tree.ravel(y)))
    return tree.unravel(fixed_point(_weighted_step, 20_000, tree.ravel(start), tol, numbers), x)


def _weighted_step(u: Array, numbers: tuple) -> Array:
    subject, y, h = numbers
    return tree.ravel(project(subject, tree.unravel(u - h * (u - tree.ravel(y)), y)))


class SetTraits(NamedTuple):
    """What a solver may rely on in a set. No set at all is the whole space."""

    takes_metric: bool  # exactly and quickly, in any diagonal metric
    allows_metric: bool  # that, or by iteration because the first release allowed it
    iterative: bool
    takes_l1: bool  # whether its joint prox with an ℓ1 penalty is known
    takes_centered_l1: bool  # the same, for one with a center
    has_diameter: bool

    @staticmethod
    def of(subject: Set | None) -> "SetTraits":
        if subject is None:
            return SetTraits(True, True, False, True, True, False)
        exact = defines(subject, "project") and accepts(subject, "project", "metric")
        exact &= subject._quick_in_metric
        sized = subject.bounded or (
            defines(subject, "diameter") and not defines(subject, "bounded")
        )
        allowed = exact or defines(subject, "_project")
        joins = subject._takes_l1, subject._takes_centered_l1
        return SetTraits(exact, allowed, subject._iterative, *joins, sized)


def shrink_and_project(subject: Set | None, x: Tree, amount: Tree, metric: Tree) -> Tree:
    """argmin over u in the set of Σ metricᵢ (½(uᵢ − xᵢ)² + amountᵢ |uᵢ|), if it `takes_l1`."""
    if subject is None:
        return tree.map(soft_threshold, x, amount)
    return subject._shrink_and_project(x, amount, metric)


def shrink_toward(subject: Set | None, x: Tree, amount: Tree, metric: Tree, center: Tree) -> Tree:
    """The same with |uᵢ − centerᵢ|, if the set `takes_centered_l1`."""
    if subject is None:
        return tree.map(threshold_about, x, amount, center)
    return subject._shrink_toward(x, amount, metric, center)


def farthest_distance(subject: Set, x: Tree) -> Array:
    """A bound on the distance from `x` to any point of the set."""
    return subject._farthest(x)


def width(subject: Set, x: Tree) -> Array:
    """A bound on the set's diameter in the ℓ∞ norm."""
    return subject._width(x)


def unbounded(subject: Set) -> ValueError:
    return ValueError(
        f"{subject} is unbounded, or defines no linear_minimizer. Use a ball, a simplex or a "
        "finite box."
    )


def _warn_if_missed(subject: Set, x: Tree, nearest: Tree) -> None:
    if tree.all(jnp.isfinite, x) and not tree.all(jnp.isfinite, nearest):
        warnings.warn(
            f"The projection on {subject} missed its accuracy, so it is NaN. The set may be empty; "
            "if not, raise max_iterations or tol where it has them, or use float64.",
            RuntimeWarning,
            stacklevel=4,
        )


def soft_threshold(x: Array, amount: Number) -> Array:
    return x - jnp.clip(x, -amount, amount)


def threshold_about(x: Array, amount: Number, center: Number) -> Array:
    """An entry that is drawn all the way in equals the center exactly."""
    return jnp.where(jnp.abs(x - center) <= amount, center, x - jnp.sign(x - center) * amount)


def rescaled(v: Array) -> tuple[Array, Array]:
    """`v / scale` and `scale`, chosen for each row so that squares neither overflow nor vanish."""
    limit = float(jnp.finfo(v.dtype).max) ** 0.75
    scale = jnp.clip(jax.lax.stop_gradient(jnp.abs(v).max(-1)), 1 / limit, limit)
    return v / scale[..., None], scale


def length(v: Array) -> Array:
    """The Euclidean norm of each row, at any magnitude."""
    unit, scale = rescaled(v)
    return scale * tree.safe_sqrt(jnp.square(unit).sum(-1))
