"""What every loss offers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import Module, static
from sgdkit.core.tree import Number


class Loss(Module):
    """A function of a prediction z and a target b that is convex in z. Call it: `loss(z, b)`.

    `sk.LinearModel` also takes a plain function `loss(z, b)`, for which it proves no constants.

    >>> loss = sk.losses.Squared()
    >>> print(loss(3.0, 1.0), loss.grad(3.0, 1.0))
    2.0 2.0
    """

    _task = "regression"  # or "binary", or "multiclass"
    _smooth = True  # whether the derivative in z is continuous
    _attained = True  # False if the loss can fall forever, so that no minimiser need exist
    _has_conjugate = False
    _elementary = False  # whether it is known to need no log or exp, which a TPU takes roughly

    def __call__(self, z: Any, b: Any) -> Array:
        """The loss of each example."""
        return self._value(*self._pair(z, b))

    def grad(self, z: Any, b: Any) -> Array:
        """A subgradient in z, for each example."""
        return self._grad(*self._pair(z, b))

    def _pair(self, z: Any, b: Any) -> tuple[Array, Array]:
        z, b = jnp.asarray(z), jnp.asarray(b)
        z = z if tree.is_float(z) else z.astype(float)
        shape = z.shape[:-1] if self._task == "multiclass" else z.shape
        if b.shape == (*shape, 1) or (*b.shape, 1) == shape:
            b = b.reshape(shape)
        if b.ndim and shape and b.shape != shape:
            raise ValueError(f"b has shape {b.shape}, but the predictions z need {shape}.")
        if self._task == "multiclass":
            return z, b.astype(jnp.int32)
        b = b.astype(z.dtype)
        return z, jnp.where(b > 0, 1, -jnp.ones_like(b)) if self._task == "binary" else b

    def _number(self, value: Number, z: Array) -> Array:
        return jnp.asarray(value, z.dtype)

    def _value(self, z: Array, b: Array) -> Array:
        """For a binary loss b is ±1; for a multiclass one it indexes the last axis of z."""
        raise NotImplementedError

    def _grad(self, z: Array, b: Array) -> Array:
        return jax.grad(lambda z: self._value(z, b).sum())(z)

    def _bend(self, z: Array, b: Array, dz: Array) -> Array:
        """The second derivative in z, applied to `dz`."""
        return jax.jvp(lambda z: self._grad(z, b), (z,), (dz,))[1]

    def _conjugate(self, theta: Array, b: Array) -> Array:
        """sup over z of θz − loss(z, b), for θ in its domain."""
        raise NotImplementedError

    def _feasible(self, theta: Array, b: Array) -> Array:
        """A point of the conjugate's domain near θ."""
        return theta

    def _ascend(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        """argmax over t of tz − conjugate(t) − inertia · (t − θ)²/2, for each example."""
        raise NotImplementedError

    def _slope(self, b: Array, reach: Array | None) -> Number | None:
        """A bound on the norm of the derivative where |z| ≤ reach, or everywhere if `None`."""
        return None

    def _curvature(self, reach: Array | None) -> Number | None:
        """A bound on the second derivative, likewise."""
        return None

    def _floor(self, b: Array) -> Array | None:
        """The least loss of each example."""
        return jnp.zeros(b.shape, tree.wide(b)) if self._has_conjugate else None


class Function(Loss):
    """A plain function `fun(z, b)` of one example."""

    fun: Callable = static()

    def _value(self, z: Array, b: Array) -> Array:
        return jnp.vectorize(self.fun)(z, b)
