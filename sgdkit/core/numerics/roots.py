"""Roots of monotone scalar functions, many at once."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import anywhere


def with_derivative(value: Array, source: Array) -> Array:
    """`value`, bit for bit, with the derivative of `source`."""
    return lax.stop_gradient(value) + (source - lax.stop_gradient(source))


def increasing_root(fn: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """The t in [low, high] with fn(t) = 0, for a non-decreasing `fn` that acts entry by entry.

    The derivative is that of the implicit function.
    """
    root = platforms.on_gpu(
        lambda low, high, _: _nearer(fn, *bracket(fn, low, high)),
        functools.partial(_by_newton, fn),
        *lax.stop_gradient(jnp.broadcast_arrays(low, high, start)),
    )
    return with_derivative(root, -tree.ratio(fn(root), _value_and_slope(fn, root)[1]))


def concave_root(fn: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """`increasing_root` in half the passes, for a root m in [0, 1] of an `fn` with |fn″| ≤ 3fn′/m.

    Newton's method then squares the relative error from any start within a few percent. So a GPU
    brackets the root that closely, and takes a fixed number of steps. `fn` may overflow below `low`
    if it stays negative.
    """

    def in_fixed_passes(fn: Callable[[Array], Array], low: Array) -> Array:
        info = jnp.finfo(low.dtype)
        # The exponent's bits, and five of the mantissa's.
        root, above = bracket(fn, jnp.zeros_like(low), jnp.ones_like(low), (info.nexp + 7) // 4)
        for _ in range(2 if info.bits <= 32 else 3):
            root = jnp.fmin(jnp.fmax(root - tree.ratio(*_value_and_slope(fn, root)), root), above)
            # This spares XLA from weighing the ways to fuse a long chain of sums.
            root = lax.optimization_barrier(root)
        return root

    def solve(fn: Callable[[Array], Array], low: Array) -> Array:
        return platforms.on_gpu(
            functools.partial(in_fixed_passes, fn), lambda low: _by_newton(fn, low, high, low), low
        )

    low, high = lax.stop_gradient((low, high))
    return lax.custom_root(fn, low, solve, lambda line, y: tree.ratio(y, line(jnp.ones_like(y))))


def bracket(
    fn: Callable[[Array], Array], low: Array, high: Array, passes: int | None = None
) -> tuple[Array, Array]:
    """Two floats that enclose the root; by default, after enough passes to make them neighbours.

    Each pass tries 15 floats, spaced evenly by rank, and so settles four bits of the answer.
    """
    ends = _rank(low), _rank(high)
    parts = np.arange(1, 16, dtype=ends[0].dtype).reshape(-1, *[1] * low.ndim)

    def narrow(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        first, last = ends
        spacing = ((last - first) >> 4) + ((last - first) & 15 > 0).astype(first.dtype)
        trials = first[None] + jnp.minimum(parts * spacing[None], (last - first)[None])
        below = lax.stop_gradient(jax.vmap(fn)(_float(trials, low.dtype))) < 0
        last = jnp.where(below, last[None], trials).min(0)
        return jnp.where(below & (trials < last[None]), trials, first[None]).max(0), last

    # Unrolled, even three passes keep XLA's GPU compiler busy for minutes under nested `vmap`.
    ends = lax.fori_loop(0, passes or jnp.finfo(low.dtype).bits // 4, narrow, ends)
    return _float(ends[0], low.dtype), _float(ends[1], low.dtype)


def _rank(value: Array) -> Array:
    """An unsigned integer that is in the same order as the float."""
    bits = lax.bitcast_convert_type(value, f"uint{jnp.finfo(value.dtype).bits}")
    sign = _sign_bit(bits)
    return jnp.where(bits >= sign, ~bits, bits | sign)


def _float(rank: Array, dtype: np.dtype) -> Array:
    sign = _sign_bit(rank)
    return lax.bitcast_convert_type(jnp.where(rank >= sign, rank ^ sign, ~rank), dtype)


def _sign_bit(bits: Array) -> np.ndarray:
    return np.array(2 ** (8 * bits.dtype.itemsize - 1), bits.dtype)


def _nearer(fn: Callable[[Array], Array], low: Array, high: Array) -> Array:
    errors = jnp.abs(lax.stop_gradient(jax.vmap(fn)(jnp.stack([low, high]))))
    return jnp.where(errors[0] < errors[1], low, high)


def _value_and_slope(fn: Callable[[Array], Array], t: Array) -> tuple[Array, Array]:
    return lax.stop_gradient(jax.jvp(fn, (t,), (jnp.ones_like(t),)))


def _by_newton(fn: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """Newton's method, with bisection whenever a step leaves the bracket or is too long."""
    info = jnp.finfo(start.dtype)

    def refine(carry: tuple) -> tuple:
        t, low, high, last_move, active, count = carry
        value, slope = _value_and_slope(fn, t)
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

    carry = (start, low, high, jnp.full_like(start, jnp.inf), jnp.ones(start.shape, bool), 0)
    return lax.while_loop(lambda c: anywhere(c[4]) & (c[5] < 8 * info.bits), refine, carry)[0]
