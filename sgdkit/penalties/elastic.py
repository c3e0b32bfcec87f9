"""The ℓ1 and squared ℓ2 penalties, and their sum."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, per_parameter, tree
from sgdkit.core.module import assign
from sgdkit.core.part import is_a
from sgdkit.core.tree import Number, Tree
from sgdkit.penalties.base import Penalty, largest_ratio, metric_of, penalty_value, proximal
from sgdkit.sets import Set
from sgdkit.sets.base import SetTraits, project, shrink_and_project, shrink_toward


class Elastic(Penalty):
    """Σ l1ᵢ |xᵢ| + l2ᵢ xᵢ²/2. A part that is `None` is left out of the compiled program."""

    strength: Tree
    weights: Tree = dataclasses.field(default=None, kw_only=True)
    center: Tree = per_parameter.center_field()
    _tuples: tuple | None = per_parameter.tuples_field()

    separable = True

    def __post_init__(self) -> None:
        per_parameter.check(self, "strength")
        per_parameter.check_center(self)
        if self.weights is not None:
            checks.warn_of_labels("weights", self.weights)
            per_parameter.check(self, "weights")

    @property
    def _strengths(self) -> Tree:
        """The strength times the weights."""
        strength, weights = (per_parameter.read(self, name) for name in ("strength", "weights"))
        if weights is None:
            return strength
        if tree.is_scalar(strength):
            return jax.tree.map(lambda weights: strength * weights, weights)
        return tree.map(jnp.multiply, strength, self.weights)

    def _parts(self) -> tuple[Tree, Tree]:
        raise NotImplementedError

    @penalty_value
    def value(self, x: Tree) -> Array:
        l1, l2 = self._parts()
        total = jnp.zeros((), tree.dtype(x))
        if (center := per_parameter.center_of(self)) is not None:
            x = tree.sub(x, center)
        if l1 is not None:
            total += tree.sum(lambda x, l1: l1 * x * jnp.sign(x), x, l1)
        if l2 is not None:
            total += tree.sum(lambda x, l2: l2 * x * x, x, l2) / 2
        return total

    @proximal
    def prox(self, x: Tree, step: Tree, constraint: Set | None = None) -> Tree:
        (l1, l2), y, center = self._parts(), tree.widen(x), per_parameter.center_of(self)
        if l2 is not None:
            # Completing the square folds the ℓ2 part into the point and the metric.
            if center is None:
                y = tree.map(lambda y, step, l2: y * (1 / (1 + step * l2)), y, step, l2)
            else:
                y = tree.map(lambda y, s, l2, c: c + (y - c) / (1 + s * l2), y, step, l2, center)
            step = _combine(lambda step, l2: step / (1 + step * l2), y, step, l2)
        if l1 is not None:
            shrink = (
                constraint,
                y,
                _combine(jnp.multiply, y, step, l1),
                constraint and metric_of(y, step),
            )
            y = shrink_and_project(*shrink) if center is None else shrink_toward(*shrink, center)
        elif constraint is not None:
            y = project(constraint, y, metric_of(y, step))
        return tree.cast_like(y, x)

    def joins(self, constraint: Set) -> bool:
        (l1, _), traits = self._parts(), SetTraits.of(constraint)
        centered = per_parameter.has_center(self)
        return l1 is None or (traits.takes_centered_l1 if centered else traits.takes_l1)

    def _center(self) -> Tree:
        return per_parameter.center_of(self)

    def _curvature(self) -> Tree:
        return self._parts()[1]

    def _without_curvature(self) -> Penalty | None:
        l1, _ = self._parts()
        return None if l1 is None else L1(0.0)._replace(strength=l1, center=self._center())

    def _norm_weights(self) -> Tree:
        return self._parts()[0]

    def dual_norm(self, v: Tree) -> Array:
        l1, _ = self._parts()
        return tree.max(lambda v, s: largest_ratio(abs(v), s), v, 0.0 if l1 is None else l1)

    def _norm_floor(self, x: Tree) -> Array | None:
        l1, _ = self._parts()
        is_norm = l1 is not None and self._center() is None
        return tree.min(lambda _, l1: l1, x, l1) if is_norm else None

    def _free_part(self, v: Tree) -> Tree:
        if tree.is_scalar(self._strengths):
            return None
        return tree.map(lambda v, strength: jnp.where(strength == 0, v, 0), v, self._strengths)


def elastic_parts(penalty: Penalty | None) -> tuple[Tree, Tree] | None:
    """The strengths of the ℓ1 and ℓ2 parts, each `None` if absent; `None` for another penalty."""
    if penalty is None:
        return None, None
    return penalty._parts() if isinstance(penalty, Elastic) and is_a(penalty, Elastic) else None


def by_feature(penalty: Any, shape: tuple[int, ...]) -> Any:
    """The penalty on a linear model's coefficients, with a vector of weights along their rows."""
    if not isinstance(penalty, Elastic) or getattr(penalty.weights, "ndim", 0) != 1:
        return penalty
    if len(penalty.weights) != shape[0]:
        raise ValueError(
            f"The penalty's weights have {len(penalty.weights)} entries for {shape[0]} features. "
            "Give one for each feature, and none for the intercept."
        )
    return penalty._replace(weights=penalty.weights.reshape(-1, *[1] * (len(shape) - 1)))


def on_rows(penalty: Elastic, shape: tuple[int, ...], rows: Array) -> Elastic:
    """The penalty on some rows of an array of this shape."""
    if tree.is_scalar(strengths := penalty._strengths):
        return penalty
    (strengths,) = jax.tree.leaves(strengths)
    strengths = jnp.broadcast_to(strengths, shape)[rows]
    return penalty._replace(strength=strengths, weights=None, _tuples=None)


def _combine(fn: Callable[..., Array], x: Tree, a: Tree, b: Tree) -> Tree:
    """`fn(a, b)`: one number if both are, else a tree like `x`."""
    if tree.is_scalar(a) and tree.is_scalar(b):
        return fn(jnp.asarray(a, tree.dtype(x)), jnp.asarray(b, tree.dtype(x)))
    return tree.map(lambda _, a, b: fn(a, b), x, a, b)


class L1(Elastic):
    """strength · Σ weights · |x − center|.

    Args:
        strength: A number, or arrays shaped like the parameters.
        weights: A factor for each parameter, which a sweep or a path of the strength leaves alone.
            A weight of 0 leaves its parameter unpenalised. A `LinearModel` with several classes or
            targets also takes one for each feature.
        center: A point like x, toward which the penalty draws it; by default 0.

    >>> print(sk.penalties.L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0))
    [2. 0.]
    """

    def _parts(self) -> tuple[Tree, Tree]:
        return self._strengths, None


class SquaredL2(Elastic):
    """strength/2 · Σ weights · (x − center)², with the arguments of `L1`.

    >>> print(sk.penalties.SquaredL2(3.0).prox(jnp.array([1.0]), 1.0))
    [0.25]
    """

    smooth = True

    @property
    def _takes_complex(self) -> bool:  # type: ignore[override]
        return not per_parameter.has_center(self)

    def _parts(self) -> tuple[Tree, Tree]:
        return None, self._strengths


class ElasticNet(Elastic):
    """strength · (l1_ratio · Σ|x| + (1 − l1_ratio)/2 · ‖x‖²), as in scikit-learn.

    `weights` and `center` act on both parts, as for `L1`.

    >>> print(sk.penalties.ElasticNet(2.0, 0.5).prox(jnp.array([3.0]), 1.0))
    [1.]
    """

    l1_ratio: Number = 0.5

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, l1_ratio=checks.scalar("l1_ratio", self.l1_ratio, "in [0, 1]"))

    def _parts(self) -> tuple[Tree, Tree]:
        l1 = jax.tree.map(lambda strength: strength * self.l1_ratio, self._strengths)
        return l1, jax.tree.map(lambda strength: strength * (1 - self.l1_ratio), self._strengths)
