"""What a loss defines."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import static
from sgdkit.core.part import Part, defines, is_a, missing
from sgdkit.core.tree import Number


def on_pairs(hook: Callable) -> Callable:
    """Give a loss's `__call__` or `grad` arrays of matching shapes, and labels as it takes them."""

    @functools.wraps(hook)
    def checked(self: "Loss", z: Any, b: Any) -> Array:
        z, b = jnp.asarray(z), jnp.asarray(b)
        z = z if tree.is_float(z) else z.astype(float)
        shape = z.shape[:-1] if self.task == "multiclass" else z.shape
        if b.shape == (*shape, 1) or (*b.shape, 1) == shape:
            b = b.reshape(shape)
        if b.ndim and shape and b.shape != shape:
            raise ValueError(f"b has shape {b.shape}, but the predictions z need {shape}.")
        if self.task == "multiclass":
            return hook(self, z, b.astype(jnp.int32))
        b = b.astype(z.dtype)
        return hook(self, z, jnp.where(b == 0, -1, jnp.sign(b)) if self.task == "binary" else b)

    return checked


class Loss(
    Part,
    defined_by=("__call__", "grad"),
    shortcuts=(
        "grad",
        "hessian_product",
        "has_kinks",
        "max_slope",
        "max_curvature",
        "infimum",
        "conjugate",
        "clip_dual",
        "dual_step",
        "likelihood",
        "_elementary",
    ),
):
    """A function of a prediction z and a target b that is convex in z. Call it: `loss(z, b)`.

    A subclass must define `__call__`. Every hook acts on all the examples at once.

    Attributes:
        task: `"regression"`; `"binary"`, for which a `LinearModel` makes b ±1; or `"multiclass"`,
            for which b indexes the last axis of z.
        has_kinks: Whether the derivative in z jumps anywhere.
        attained: False if the loss can fall forever, so that no minimiser need exist.
        likelihood: `"exact"` for a negative log-likelihood, and `"scaled"` for one up to a
            dispersion that must be estimated. `sk.summary` then gives model-based errors.

    >>> class LogCosh(sk.losses.Loss):
    ...     def __call__(self, z, b): return jnp.logaddexp(z - b, b - z)
    >>> print(sk.solve(sk.LinearModel([[1.0], [1.0]], [1.0, 3.0], LogCosh())).x.round(2))
    [2.]
    """

    task = "regression"
    has_kinks = False

    attained = True
    likelihood: ClassVar[str | None] = None
    _elementary = False  # whether it is known to need no log or exp, which a TPU takes roughly

    def __call__(self, z: Any, b: Any) -> Array:
        """The loss of each example."""
        raise missing(self, "__call__(z, b)")

    @on_pairs
    def grad(self, z: Any, b: Any) -> Array:
        """A subgradient in z, for each example. By default JAX differentiates the loss."""
        return jax.grad(lambda z: self(z, b).sum())(z)

    def hessian_product(self, z: Array, b: Array, dz: Array) -> Array:
        """The second derivative in z, applied to `dz`. By default JAX differentiates `grad`."""
        return jax.jvp(lambda z: self.grad(z, b), (z,), (dz,))[1]

    def mean(self, z: Array) -> Array:
        """The target that a regression loss expects at z: the inverse of its link."""
        return z

    def check_targets(self, b: np.ndarray) -> None:
        """Raise a `ValueError` for regression targets outside the loss's domain."""

    def max_slope(self, b: Array, max_score: Array | None) -> Number | None:
        """A bound on the derivative's norm where |z| ≤ max_score, or everywhere if that is `None`.

        It gives default steps and guarantees. `None` means that no bound is known.
        """
        return None

    def max_curvature(self, b: Array, max_score: Array | None) -> Number | None:
        """A bound on the second derivative, as in `max_slope`."""
        return None

    def infimum(self, b: Array) -> Array | None:
        """The greatest lower bound over z of each example's loss; `None` if it is not known."""
        known = defines(self, "conjugate") and self.task != "multiclass"
        return -self.conjugate(jnp.zeros_like(b), b) if known else None

    def conjugate(self, theta: Array, b: Array) -> Array:
        """sup over z of θz − loss(z, b), for θ in its domain. It gives a certificate."""
        raise missing(self, "conjugate(theta, b)")

    def clip_dual(self, theta: Array, b: Array) -> Array:
        """A point of the conjugate's domain near θ. It makes the certificate sharper."""
        raise missing(self, "clip_dual(theta, b)")

    def dual_step(self, theta: Array, z: Array, b: Array, inertia: Array) -> Array:
        """argmax over t of tz − conjugate(t) − inertia · (t − θ)²/2, for SDCA and PrimalDual."""
        raise missing(self, "dual_step(theta, z, b, inertia)")


class FallsToZero(Loss):
    def infimum(self, b: Array) -> Array:
        return jnp.zeros(b.shape, tree.wide(b))


def falls_to_zero(loss: Loss) -> bool:
    return is_a(loss, FallsToZero)


def is_elementary(loss: Loss) -> bool:
    """Whether the loss is known to need no log or exp."""
    return loss._elementary


class Function(Loss):
    """A plain function `fun(z, b)` of one example."""

    fun: Callable = static()

    @on_pairs
    def __call__(self, z: Any, b: Any) -> Array:
        return jnp.vectorize(self.fun)(z, b)
