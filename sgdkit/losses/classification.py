"""Losses of a class label.

Called directly, a two-class loss takes b > 0 as the positive class, and a multiclass loss takes b
as an index into the last axis of z. `sk.LinearModel` encodes any other labels.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlog1py, xlogy

from sgdkit.core.tree import Number
from sgdkit.losses.base import FallsToZero, on_pairs
from sgdkit.losses.regression import Piecewise
from sgdkit.sets import Simplex


class Logistic(FallsToZero):
    """log(1 + exp(−bz)), for b = ±1.

    >>> print(sk.losses.Logistic().grad(0.0, 1))
    -0.5
    """

    task = "binary"
    attained = False
    likelihood = "exact"

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        return jax.nn.softplus(-b * z)

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return -b * jax.nn.sigmoid(-b * z)

    def hessian_product(self, z: Array, b: Array, dz: Array) -> Array:
        tail = jax.nn.sigmoid(-jnp.abs(z))
        return tail * (1 - tail) * dz

    def conjugate(self, theta: Array, b: Array) -> Array:
        p = -b * theta
        return xlogy(p, p) + xlog1py(1 - p, -p)

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return -b * jnp.clip(-b * theta, 0, 1)

    def dual_step(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        # The root of t + bz + inertia · (sigmoid(t) − p) in the logit t. The function is convex
        # left of 0 and concave right of it, so from between 0 and the root Newton is monotone.
        p = -b * theta
        offset = b * z - inertia * p
        t = jnp.clip(0, -offset - inertia, -offset)
        for _ in range(6):
            new = jax.nn.sigmoid(t)
            t -= (t + offset + inertia * new) / (1 + inertia * new * (1 - new))
        return -b * jax.nn.sigmoid(t)

    def max_slope(self, b: Array, max_score: Array | None) -> Number:
        return 1.0

    def max_curvature(self, b: Array, max_score: Array | None) -> Number:
        return 0.25


class Hinge(Piecewise):
    """max(0, 1 − bz), for b = ±1.

    >>> print(sk.losses.Hinge()(0.25, 1))
    0.75
    """

    task = "binary"

    def _slopes(self, b: Array) -> tuple[Number, Number]:
        return jnp.minimum(-b, 0), jnp.maximum(-b, 0)


class SquaredHinge(FallsToZero):
    """max(0, 1 − bz)², for b = ±1.

    >>> print(sk.losses.SquaredHinge()(0.5, 1))
    0.25
    """

    task = "binary"
    _elementary = True

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        return jnp.square(jnp.maximum(1 - b * z, 0))

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return -2 * b * jnp.maximum(1 - b * z, 0)

    def conjugate(self, theta: Array, b: Array) -> Array:
        return theta * (theta / 4 + b)

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return b * jnp.minimum(b * theta, 0)

    def dual_step(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        return self.clip_dual(theta + (z - b - theta / 2) / (0.5 + inertia), b)

    def max_slope(self, b: Array, max_score: Array | None) -> Number | None:
        return None if max_score is None else 2 * (1 + max_score)

    def max_curvature(self, b: Array, max_score: Array | None) -> Number:
        return 2.0


def own_class(z: Array, b: Array) -> Array:
    """A mask like z that marks each example's label."""
    labels = jax.lax.broadcasted_iota(b.dtype, z.shape, z.ndim - 1)
    return labels == jnp.broadcast_to(b[..., None], z.shape)


class Multiclass(FallsToZero):
    """A loss whose derivative is p − e_b, for a distribution p over the classes."""

    task = "multiclass"

    def _margins(self, z: Array, b: Array) -> Array:
        """Each score less that of the label. A label that is no class gives NaN."""
        own = jnp.where(own_class(z, b), z, 0).sum(-1)
        return z - jnp.where((b >= 0) & (b < z.shape[-1]), own, jnp.nan)[..., None]

    def _from_others(self, p: Array, b: Array) -> Array:
        """p − e_b, from the other classes' entries: 1 − p_b would cancel."""
        own = own_class(p, b)
        others = jnp.where(own, 0, p)
        return jnp.where(own, -others.sum(-1, keepdims=True), others)

    def clip_dual(self, theta: Array, b: Array) -> Array:
        theta = self._from_others(jnp.maximum(theta, 0), b)
        return theta / jnp.maximum(-theta.min(-1, keepdims=True), 1)

    def max_slope(self, b: Array, max_score: Array | None) -> Number:
        return 2**0.5


class Softmax(Multiclass):
    """log Σ exp(z) − z_b, the cross-entropy of one score for each class.

    >>> print(sk.losses.Softmax().grad(jnp.zeros(2), 0))
    [-0.5  0.5]
    """

    attained = False

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        # In this form a tiny loss keeps its relative accuracy.
        others = jnp.where(own_class(z, b), -jnp.inf, self._margins(z, b))
        return jax.nn.softplus(jax.nn.logsumexp(others, axis=-1))

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return self._from_others(jax.nn.softmax(z), b)

    def hessian_product(self, z: Array, b: Array, dz: Array) -> Array:
        p = jax.nn.softmax(z)
        return self._from_others(p * (dz - (p * dz).sum(-1, keepdims=True)), b)

    def conjugate(self, theta: Array, b: Array) -> Array:
        own = xlog1py(jnp.maximum(1 + theta, 0), jnp.maximum(theta, -1))
        return jnp.where(own_class(theta, b), own, xlogy(abs(theta), abs(theta))).sum(-1)

    def max_curvature(self, b: Array, max_score: Array | None) -> Number:
        return 0.5


class MulticlassHinge(Multiclass):
    """max(0, 1 + max over c ≠ b of z_c − z_b), the loss of Crammer and Singer.

    >>> print(sk.losses.MulticlassHinge()(jnp.array([1.0, 0.5, -1.0]), 0))
    0.5
    """

    _elementary = True
    has_kinks = True

    def _violations(self, z: Array, b: Array) -> Array:
        margins = self._margins(z, b)
        return jnp.where(own_class(z, b), margins, margins + 1)

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        return self._violations(z, b).max(-1)

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        worst = own_class(z, self._violations(z, b).argmax(-1))
        return worst.astype(z.dtype) - own_class(z, b).astype(z.dtype)

    def conjugate(self, theta: Array, b: Array) -> Array:
        return jnp.where(own_class(theta, b), theta, 0).sum(-1)

    def dual_step(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        p = theta + own_class(z, b).astype(z.dtype) + self._violations(z, b) / inertia[..., None]
        return self._from_others(Simplex(axis=-1).project(p), b)


def linear_pieces(loss: Any, z: Array, b: Array, change: bool = False) -> Array:
    """For a loss that is a maximum of linear pieces: the value of each at z, or its change by z."""
    if isinstance(loss, MulticlassHinge):
        return (loss._margins if change else loss._violations)(z, b)
    return jnp.stack([slope * (z if change else z - b) for slope in loss._slopes(b)], axis=1)


def mixed_slope(loss: Any, p: Array, b: Array) -> Array:
    """The slope of the mixture of those pieces with shares p."""
    if isinstance(loss, MulticlassHinge):
        return loss._from_others(p, b)
    left, right = loss._slopes(b)
    return left * p[:, 0] + right * p[:, 1]
