"""What a penalty defines, and its joint prox with a set."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.packing import on_packed, pack
from sgdkit.core.part import Part, accepts, call, defines, missing, overrides
from sgdkit.core.tree import Number, Tree
from sgdkit.core.xla.devices import keeping_layout
from sgdkit.core.xla.platforms import full_precision
from sgdkit.sets import Set
from sgdkit.sets.base import SetTraits, check_complex, project


def penalty_value(value: Callable) -> Callable:
    """Give a penalty's `value` arrays to work on, and exact products."""

    @functools.wraps(value)
    @full_precision
    def checked(self: "Penalty", x: Tree) -> Array:
        check_complex(self, x)
        return value(self, tree.as_point(pack(x)))

    return checked


def proximal(prox: Callable) -> Callable:
    """Give a penalty's `prox` its argument checks, exact products and its input's sharding."""

    @functools.wraps(prox)
    @full_precision
    def checked(self: "Penalty", x: Tree, step: Tree, constraint: Set | None = None) -> Tree:
        step = checks.itemised(step, checks.number("step", step))
        for part in filter(None, (self, constraint)):
            check_complex(part, x)
        # A subclass that overrides `prox` may still call this one, with what it allowed.
        if not overrides(self, "prox"):
            _check_joint_prox(self, constraint, diagonal=not tree.is_scalar(step))

        def of_arrays(x: Tree, step: Tree) -> Tree:
            return prox(self, x, step, constraint)

        return on_packed(lambda x: keeping_layout(of_arrays, tree.as_point(x), step), x)

    return checked


class Penalty(
    Part,
    defined_by=("value", "prox"),
    shortcuts=(
        "separable",
        "smooth",
        "joins",
        "dual_norm",
        "_curvature",
        "_center",
        "_norm_weights",
        "_norm_floor",
        "_takes_uneven_steps",
        "_free_part",
        "_is_nonnegative",
        "_takes_complex",
    ),
):
    """A convex function r of the parameters. A subclass must define `value` and `prox`.

    Attributes:
        separable: Whether r is a sum over the entries, so that `step` may differ between them.
        smooth: Whether r has a continuous gradient.

    >>> class TowardOne(sk.penalties.Penalty):
    ...     strength: float
    ...     def value(self, x): return self.strength * jnp.sum((x - 1) ** 2) / 2
    ...     def prox(self, x, step): return (x + step * self.strength) / (1 + step * self.strength)
    >>> print(sk.solve(sk.Objective(jnp.square, penalty=TowardOne(2.0)), x0=3.0).x.round(3))
    0.5
    """

    separable = False
    smooth = False
    _takes_complex = False

    def value(self, x: Tree) -> Array:
        """r(x)."""
        raise missing(self, "value(x)")

    def prox(self, x: Tree, step: Tree, constraint: Set | None = None) -> Tree:
        """argmin over u in `constraint` of r(u) + Σ (uᵢ − xᵢ)² / (2 stepᵢ).

        A subclass that leaves out the argument `constraint` is refused together with a set.

        Args:
            x: Any pytree. Leaves that are not floats pass through.
            step: A number; or arrays shaped like `x`, for a separable penalty, `GroupL1` or `Linf`.
            constraint: A set. A pair with no exact joint prox raises a `ValueError`.
        """
        raise missing(self, "prox(x, step)")

    def joins(self, constraint: Set) -> bool:
        """Whether `prox` is exact together with this set. By default, if it takes a set at all."""
        return accepts(self, "prox", "constraint")

    def dual_norm(self, v: Tree) -> Array:
        """The least t with ⟨v, x⟩ ≤ t r(x) for all x. It gives a linear model a certificate.

        A built-in penalty with a center measures x from there.
        """
        raise missing(self, "dual_norm(v)")

    def _curvature(self) -> Tree:
        return None

    def _center(self) -> Tree:
        return None

    def _without_curvature(self) -> "Penalty | None":
        return self

    def _norm_weights(self) -> Tree:
        return math.inf if defines(self, "dual_norm") else None

    def _norm_floor(self, x: Tree) -> Array | None:
        return None

    def _is_nonnegative(self) -> bool:
        return self._curvature() is not None or self._norm_weights() is not None

    def _takes_uneven_steps(self, constraint: Set | None) -> bool:
        return self.separable

    def _free_part(self, v: Tree) -> Tree:
        return None


def check_pair(penalty: Penalty | None, constraint: Set | None, diagonal: bool = False) -> None:
    """Refuse a geometry whose prox sgdkit cannot take exactly."""
    if penalty is not None:
        checks.instance("penalty", penalty, Penalty, "sk.penalties.L1(0.1)")
    if constraint is not None:
        checks.instance("constraint", constraint, Set, "sk.sets.L2Ball(1.0)")
    if penalty is not None and overrides(penalty, "value") and not overrides(penalty, "prox"):
        raise TypeError(
            f"{type(penalty).__name__} overrides value but not prox, which would still minimise "
            "the old penalty. Define prox(x, step) too."
        )
    _check_joint_prox(penalty, constraint, diagonal)


def _check_joint_prox(penalty: Penalty | None, constraint: Set | None, diagonal: bool) -> None:
    if penalty is not None and constraint is not None and not penalty.joins(constraint):
        raise ValueError(
            f"The penalty {penalty} and the constraint {constraint} have no exact joint prox, and "
            "applying one after the other would solve another problem. Drop one of them, use "
            "SquaredL2, which goes with every set, or add the penalty to the loss."
        )
    if diagonal and not SetTraits.of(constraint).allows_metric:
        raise ValueError(
            f"The constraint {constraint} has no projection in a diagonal metric. Use a method "
            "with the same step in every coordinate, such as SGD, AdaGradNorm or FISTA."
        )
    if diagonal and not Structure(penalty).takes_uneven_steps(constraint):
        raise ValueError(
            f"The penalty {penalty} is not separable, so it needs the same step in every "
            "coordinate. Give one number, or use a method that does, such as SGD or FISTA."
        )


@full_precision
def prox(penalty: Penalty | None, constraint: Set | None, x: Tree, step: Tree) -> Tree:
    """The joint prox of a checked pair, either of which may be missing."""
    if penalty is None:
        return project(constraint, x, None if constraint is None else metric_of(x, step))
    check_complex(penalty, x)
    return tree.cast_like(call(penalty, "prox", x, step, constraint=constraint), x)


class Structure(NamedTuple):
    """What is known of a penalty beyond its hooks, for default steps and certificates."""

    penalty: Any

    @property
    def curvature(self) -> Tree:
        """q, where r(x) − Σ qᵢ (x − center)ᵢ²/2 is still convex; `None` with no such part."""
        return self.penalty and self.penalty._curvature()

    @property
    def center(self) -> Tree:
        """The point from which its norm and its curvature measure x; `None` for the origin."""
        return self.penalty and self.penalty._center()

    @property
    def without_curvature(self) -> Penalty | None:
        """r less that part."""
        return self.penalty._without_curvature()

    @property
    def is_quadratic(self) -> bool:
        """Whether r is no more than that part, about the origin."""
        if self.penalty is None:
            return True
        return self.penalty.smooth and self.curvature is not None and self.center is None

    @property
    def norm_weights(self) -> Tree:
        """The strengths of the norm that r is above: `None` with none, and inf if unknown."""
        return self.penalty and self.penalty._norm_weights()

    @property
    def is_nonnegative(self) -> bool:
        return self.penalty is None or self.penalty._is_nonnegative()

    def norm_floor(self, x: Tree) -> Array | None:
        """A c with r(x) ≥ c ‖x‖₂."""
        return self.penalty and self.penalty._norm_floor(x)

    def takes_uneven_steps(self, constraint: Set | None) -> bool:
        """Whether the prox is exact with a step for each coordinate."""
        return self.penalty is None or self.penalty._takes_uneven_steps(constraint)

    def free_part(self, v: Tree) -> Tree:
        """The projection of v on the directions along which r is constant.

        It is `None` for a penalty that has no such direction unless it is zero altogether.
        """
        return self.penalty and self.penalty._free_part(v)


def metric_of(x: Tree, step: Tree) -> Tree:
    """The diagonal metric in which a prox with this step projects."""
    if tree.is_scalar(step):
        return None
    return tree.map(lambda zero, step: zero + 1 / step, tree.zeros(x), step)


def largest_ratio(top: Array, bottom: Number) -> Array:
    """`top / bottom`, where 0/0 is 0 and anything else over 0 is infinite."""
    return tree.ratio(top, bottom, jnp.where(top == 0, 0, jnp.inf))
