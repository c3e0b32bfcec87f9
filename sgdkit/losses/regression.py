"""Losses of a real target."""

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks
from sgdkit.core.module import assign
from sgdkit.core.tree import Number
from sgdkit.losses.base import FallsToZero, on_pairs


class Squared(FallsToZero):
    """½(z − b)².

    >>> print(sk.losses.Squared()(3.0, 1.0))
    2.0
    """

    likelihood = "scaled"
    _elementary = True

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        return jnp.square(z - b) / 2

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return z - b

    def conjugate(self, theta: Array, b: Array) -> Array:
        return theta * (theta / 2 + b)

    def dual_step(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        return theta + (z - b - theta) / (1 + inertia)

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return theta

    def max_slope(self, b: Array, max_score: Array | None) -> Number | None:
        return None if max_score is None else max_score + jnp.abs(b)

    def max_curvature(self, b: Array, max_score: Array | None) -> Number:
        return 1.0


class Piecewise(FallsToZero):
    """A loss with one kink and a constant slope on each side of it."""

    _elementary = True
    has_kinks = True

    def _slopes(self, b: Array) -> tuple[Number, Number]:
        """The slopes to the left and to the right of z = b."""
        raise NotImplementedError

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        left, right = self._slopes(b)
        return jnp.maximum(left * (z - b), right * (z - b))

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        left, right = self._slopes(b)
        # z − b is 0 at the kink, and passes a NaN on.
        return jnp.where(z < b, left, jnp.where(z > b, right, z - b))

    def conjugate(self, theta: Array, b: Array) -> Array:
        return theta * b

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return jnp.clip(theta, *self._slopes(b))

    def dual_step(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        return self.clip_dual(theta + (z - b) / inertia, b)

    def max_slope(self, b: Array, max_score: Array | None) -> Number:
        left, right = self._slopes(b)
        return jnp.maximum(-left, right)


class Absolute(Piecewise):
    """|z − b|.

    >>> print(sk.losses.Absolute()(3.0, 1.0))
    2.0
    """

    def _slopes(self, b: Array) -> tuple[Number, Number]:
        return jnp.asarray(-1, b.dtype), jnp.asarray(1, b.dtype)


class Quantile(Piecewise):
    """max(q(b − z), (1 − q)(z − b)), the pinball loss, least at the q-quantile of b.

    >>> print(sk.losses.Quantile(0.75)(1.0, 3.0))
    1.5
    """

    q: Number = 0.5

    def __post_init__(self) -> None:
        assign(self, q=checks.scalar("q", self.q, "in (0, 1)"))

    def _slopes(self, b: Array) -> tuple[Number, Number]:
        return -jnp.asarray(self.q, b.dtype), 1 - jnp.asarray(self.q, b.dtype)


class Huber(FallsToZero):
    """½(z − b)² where |z − b| ≤ delta, and delta(|z − b| − delta/2) beyond.

    >>> print(sk.losses.Huber(1.0)(4.0, 1.0))
    2.5
    """

    delta: Number = 1.0

    _elementary = True

    def __post_init__(self) -> None:
        assign(self, delta=checks.scalar("delta", self.delta, "finite and above 0"))

    @on_pairs
    def __call__(self, z: Array, b: Array) -> Array:
        slope = self._clipped(z - b)
        return slope * (z - b - slope / 2)

    @on_pairs
    def grad(self, z: Array, b: Array) -> Array:
        return self._clipped(z - b)

    def conjugate(self, theta: Array, b: Array) -> Array:
        return theta * (theta / 2 + b)

    def clip_dual(self, theta: Array, b: Array) -> Array:
        return self._clipped(theta)

    def _clipped(self, theta: Array) -> Array:
        delta = jnp.asarray(self.delta, theta.dtype)
        return jnp.clip(theta, -delta, delta)

    def dual_step(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        return self.clip_dual(theta + (z - b - theta) / (1 + inertia), b)

    def max_slope(self, b: Array, max_score: Array | None) -> Number:
        return jnp.asarray(self.delta, b.dtype)

    def max_curvature(self, b: Array, max_score: Array | None) -> Number:
        return 1.0
