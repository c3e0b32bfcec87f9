"""Losses of a real target."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from sgdkit.core import checks
from sgdkit.core.tree import Number
from sgdkit.losses.base import Loss


class Squared(Loss):
    """½(z − b)².

    >>> print(sk.losses.Squared()(3.0, 1.0))
    2.0
    """

    _elementary = True
    _has_conjugate = True

    def _value(self, z: Array, b: Array) -> Array:
        return jnp.square(z - b) / 2

    def _grad(self, z: Array, b: Array) -> Array:
        return z - b

    def _conjugate(self, theta: Array, b: Array) -> Array:
        return theta * (theta / 2 + b)

    def _ascend(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        return theta + (z - b - theta) / (1 + inertia)

    def _slope(self, b: Array, reach: Array | None) -> Number | None:
        return None if reach is None else reach + jnp.abs(b)

    def _curvature(self, reach: Array | None) -> Number:
        return 1.0


class Piecewise(Loss):
    """A loss with one kink and a constant slope on each side of it."""

    _elementary = True
    _smooth = False
    _has_conjugate = True

    def _slopes(self, b: Array) -> tuple[Number, Number]:
        """The slopes to the left and to the right of z = b."""
        raise NotImplementedError

    def _value(self, z: Array, b: Array) -> Array:
        left, right = self._slopes(b)
        return jnp.maximum(left * (z - b), right * (z - b))

    def _grad(self, z: Array, b: Array) -> Array:
        left, right = self._slopes(b)
        # z − b is 0 at the kink, and passes a NaN on.
        return jnp.where(z < b, left, jnp.where(z > b, right, z - b))

    def _conjugate(self, theta: Array, b: Array) -> Array:
        return theta * b

    def _feasible(self, theta: Array, b: Array) -> Array:
        return jnp.clip(theta, *self._slopes(b))

    def _ascend(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        return self._feasible(theta + (z - b) / inertia, b)

    def _slope(self, b: Array, reach: Array | None) -> Number:
        left, right = self._slopes(b)
        return jnp.maximum(-left, right)


class Absolute(Piecewise):
    """|z − b|.

    >>> print(sk.losses.Absolute()(3.0, 1.0))
    2.0
    """

    def _slopes(self, b: Array) -> tuple[Number, Number]:
        return self._number(-1, b), self._number(1, b)


class Quantile(Piecewise):
    """max(q(b − z), (1 − q)(z − b)), the pinball loss, least at the q-quantile of b.

    >>> print(sk.losses.Quantile(0.75)(1.0, 3.0))
    1.5
    """

    q: Number = 0.5

    def __post_init__(self) -> None:
        self._set(q=checks.scalar("q", self.q, "in (0, 1)"))

    def _slopes(self, b: Array) -> tuple[Number, Number]:
        return -self._number(self.q, b), 1 - self._number(self.q, b)


class Huber(Loss):
    """½(z − b)² where |z − b| ≤ delta, and delta(|z − b| − delta/2) beyond.

    >>> print(sk.losses.Huber(1.0)(4.0, 1.0))
    2.5
    """

    delta: Number = 1.0

    _elementary = True
    _has_conjugate = True

    def __post_init__(self) -> None:
        self._set(delta=checks.scalar("delta", self.delta, "finite and above 0"))

    def _value(self, z: Array, b: Array) -> Array:
        slope = self._grad(z, b)
        return slope * (z - b - slope / 2)

    def _grad(self, z: Array, b: Array) -> Array:
        return self._feasible(z - b, b)

    def _conjugate(self, theta: Array, b: Array) -> Array:
        return theta * (theta / 2 + b)

    def _feasible(self, theta: Array, b: Array) -> Array:
        delta = self._number(self.delta, theta)
        return jnp.clip(theta, -delta, delta)

    def _ascend(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        return self._feasible(theta + (z - b - theta) / (1 + inertia), b)

    def _slope(self, b: Array, reach: Array | None) -> Number:
        return self._number(self.delta, b)

    def _curvature(self, reach: Array | None) -> Number:
        return 1.0


class Poisson(Loss):
    """eᶻ − bz, for counts b ≥ 0 with mean eᶻ.

    >>> print(sk.losses.Poisson()(0.0, 2.0))
    1.0
    """

    _attained = False
    _has_conjugate = True

    def _value(self, z: Array, b: Array) -> Array:
        return jnp.exp(z) - b * z

    def _grad(self, z: Array, b: Array) -> Array:
        return jnp.exp(z) - b

    def _conjugate(self, theta: Array, b: Array) -> Array:
        rate = jnp.maximum(theta + b, 0)
        return xlogy(rate, rate) - rate

    def _feasible(self, theta: Array, b: Array) -> Array:
        return jnp.maximum(theta, -b)

    def _slope(self, b: Array, reach: Array | None) -> Number | None:
        return None if reach is None else jnp.maximum(jnp.exp(reach) - b, b)

    def _curvature(self, reach: Array | None) -> Number | None:
        return None if reach is None else jnp.exp(reach)

    def _floor(self, b: Array) -> Array:
        return b - xlogy(b, b)
