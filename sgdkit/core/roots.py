"""Roots of monotone scalar functions, many at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.control import anywhere


def with_derivative(value: Array, source: Array) -> Array:
    """`value`, bit for bit, with the derivative of `source`."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


def increasing_root(fn: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """The t in [low, high] with fn(t) = 0, for a non-decreasing `fn` that acts entry by entry.

    Newton's method, which is exact on a linear piece, with bisection whenever a step leaves the
    bracket or the bracket stops halving. The derivative is that of the implicit function.
    """
    info = jnp.finfo(start.dtype)

    def value_and_slope(t: Array) -> tuple[Array, Array]:
        return lax.stop_gradient(jax.jvp(fn, (t,), (jnp.ones_like(t),)))

    def refine(carry: tuple) -> tuple:
        t, low, high, last_move, active, count = carry
        value, slope = value_and_slope(t)
        low, high = jnp.where(value < 0, t, low), jnp.where(value > 0, t, high)
        newton = t - tree.ratio(value, slope)
        trusted = (newton > low) & (newton < high) & (2 * jnp.abs(newton - t) <= last_move)
        settled = (value == 0) | ((slope > 0) & (jnp.abs(newton - t) <= 2 * info.eps * jnp.abs(t)))
        new = jnp.where(settled | trusted, newton, low / 2 + high / 2)
        new = jnp.where(active, new, t)
        return (
            new,
            low,
            high,
            jnp.abs(new - t),
            active & ~settled & (jnp.abs(new - t) > 0),
            count + 1,
        )

    start, low, high = lax.stop_gradient(jnp.broadcast_arrays(start, low, high))
    carry = (start, low, high, jnp.full_like(start, jnp.inf), jnp.ones(start.shape, bool), 0)
    root = lax.while_loop(lambda c: anywhere(c[4]) & (c[5] < 8 * info.bits), refine, carry)[0]
    return with_derivative(root, -tree.ratio(fn(root), value_and_slope(root)[1]))
