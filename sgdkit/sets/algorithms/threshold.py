"""The threshold behind the simplex and ℓ1 projections.

It is the root of the convex, piecewise linear f(t) = Σ wᵢ max(uᵢ − t, 0) − radius. Newton's
method (Michelot's, here) reaches it exactly in a few passes, with no sort. Each pass shrinks the
product of f and its slope at least fourfold, which bounds the worst case. A GPU would wait for the
host after each pass, so there `sets.breakpoints` finds the linear piece directly.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import anywhere
from sgdkit.sets.algorithms import breakpoints

_BLOCK = 800  # longer rows are summed in blocks, to keep float32 sums accurate
_MAX_PASSES = 200


class Threshold(NamedTuple):
    """t = high + low. Two floats can tell 1e8 from 1e8 − 0.5, which one cannot."""

    high: Array
    low: Array

    def excess(self, u: Array) -> Array:
        """max(u − t, 0), for each row's t."""
        above = (u - self.high[..., None]) - self.low[..., None]
        return jnp.where(above <= 0, 0, above)

    def moved(self, distance: Array) -> "Threshold":
        low = self.low + distance
        high = self.high + low
        return Threshold(high, low - (high - self.high))

    def at_least(self, floor: Array | float) -> "Threshold":
        below = (self.high - floor) + self.low < 0
        return Threshold(jnp.where(below, floor, self.high), jnp.where(below, 0, self.low))


def _blocks(u: Array, fill: float, longest: int = _BLOCK) -> Array:
    """Cut each row into equal blocks, padding only if no block length divides it."""
    d, longest = u.shape[-1], min(u.shape[-1], longest)
    length = next((k for k in range(longest, longest // 4, -1) if d % k == 0), longest)
    if d % length:
        u = jnp.pad(u, [(0, 0)] * (u.ndim - 1) + [(0, -d % length)], constant_values=fill)
    return u.reshape(*u.shape[:-1], -1, length)


def _filling(signed: bool) -> float:
    return -math.inf if signed else 0.0


def _size(u: Array, signed: bool) -> Array:
    return u if signed else jnp.abs(u)


def _peaks(blocks: Array, signed: bool) -> Array:
    """The largest size at each position in a block, or NaN.

    It is taken over integers in the order of the floats, which XLA:CPU does in one quick pass.
    """
    integer = np.dtype(f"int{8 * blocks.dtype.itemsize}")
    top = np.iinfo(integer).max

    def flipped(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ top, bits)

    bits = lax.bitcast_convert_type(blocks, integer)
    bits = jnp.where(jnp.isnan(blocks), top, flipped(bits)) if signed else bits & top
    return lax.bitcast_convert_type(flipped(bits.max(-2)), blocks.dtype)


def _mass_and_slope(u: Array, w: Array | None, t: Threshold, signed: bool) -> tuple[Array, Array]:
    high, low = t.high[..., None, None], t.low[..., None, None]
    # |u| − high, in a form that XLA cannot lift out of the loop as a pass of its own.
    above = (u - high if signed else jnp.maximum(u - high, -high - u)) - low
    active = above > 0
    if w is not None:
        return tuple(jnp.where(active, term, 0).sum(-1).sum(-1) for term in (w * above, w))  # type: ignore[return-value]
    # One variadic reduction reads the row once. XLA:CPU vectorises it only with an integer count.
    mass, count = lax.reduce(
        (jnp.where(active, above, 0), active.astype(jnp.int32)),
        (np.zeros((), u.dtype), np.int32(0)),
        lambda a, b: (a[0] + b[0], a[1] + b[1]),
        (u.ndim - 1,),
    )
    return mass.sum(-1), count.sum(-1).astype(u.dtype)


def _newton(u: Array, w: Array | None, radius: Array, t: Threshold, signed: bool) -> Threshold:
    eps = float(jnp.finfo(u.dtype).eps)
    u, w = _blocks(u, _filling(signed)), None if w is None else _blocks(w, 0.0)

    def one_pass(carry: tuple) -> tuple:
        t, last_error, active, passes = carry
        mass, slope = _mass_and_slope(u, w, t, signed)
        error = jnp.abs(mass - radius)
        # A slope of 0 means that rounding took t past every entry; step back by the radius.
        move = (mass - radius) / jnp.where(slope > 0, slope, 1 if w is None else w.max((-2, -1)))
        if not signed:
            inside = (t.high == 0) & (mass <= radius)
            move, error = jnp.where(inside, 0, move), jnp.where(inside, 0, error)
        new = t.moved(jnp.where(active, move, 0))
        only_noise = (error <= eps**0.5 * radius) & (error >= last_error)
        active &= (error > 16 * eps * radius) & ~only_noise
        return new if signed else new.at_least(0.0), error, active, passes + 1

    carry = (t, jnp.full_like(t.high, jnp.inf), jnp.ones(t.high.shape, bool), 0)
    return lax.while_loop(lambda c: anywhere(c[2]) & (c[3] < _MAX_PASSES), one_pass, carry)[0]


def _start(u: Array, w: Array | None, radius: Array, signed: bool) -> Threshold:
    """The threshold of a subset of the entries, which is never above that of all of them."""
    if w is None and u.shape[-1] >= 512:
        blocks = _blocks(u, _filling(signed), min(u.shape[-1] // 12, 4096))
        return _by_newton(_peaks(blocks, signed), None, radius, signed)
    top = u.max(-1) if signed else jnp.maximum(u.max(-1), -u.min(-1))
    weight = 1 if w is None else jnp.where(_size(u, signed) == top[..., None], w, 0).max(-1)
    t = Threshold(top, -radius / weight)
    if signed and w is None:
        # The threshold if every entry were in the support, less the rounding of their sum.
        level = (u.sum(-1) - radius) / u.shape[-1] - 1e-4 * jnp.abs(top)
        return t.at_least(jnp.where(level < top, level, -jnp.inf))
    return t if signed else t.at_least(0.0)


def _by_newton(u: Array, w: Array | None, radius: Array, signed: bool) -> Threshold:
    return _newton(u, w, radius, _start(u, w, radius, signed), signed)


def _by_breakpoints(u: Array, w: Array | None, radius: Array, signed: bool) -> Threshold:
    entry, mass, slope = breakpoints.last_in_support(_size(u, signed), w, radius)
    t = Threshold(entry, jnp.where(entry < jnp.inf, (mass - radius) / slope, jnp.nan))
    return t if signed else t.at_least(0.0)


@functools.partial(jax.jit, static_argnums=3)  # so that nested loops and vmaps trace it once
def _solve(u: Array, w: Array | None, radius: Array, signed: bool) -> Threshold:
    forms = (functools.partial(form, signed=signed) for form in (_by_breakpoints, _by_newton))
    return platforms.on_gpu(next(forms), next(forms), u, w, radius)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def threshold(u: Array, w: Array | None, radius: Array, signed: bool) -> Threshold:
    """Each row's t with Σ w max(u − t, 0) = radius; unless `signed`, of |u| and at least 0."""
    return _solve(u, w, radius, signed)


@threshold.defjvp
def _threshold_jvp(signed: bool, primals: Any, tangents: Any) -> tuple[Threshold, Threshold]:
    (u, w, radius), (du, dw, dradius) = primals, tangents
    t = threshold(u, w, radius, signed)
    excess, du = t.excess(_size(u, signed)), du if signed else jnp.sign(u) * du
    change = du if w is None else w * du + dw * excess
    slope = jnp.where(excess > 0, jnp.ones_like(u) if w is None else w, 0).sum(-1)
    dt = (jnp.where(excess > 0, change, 0).sum(-1) - dradius) * tree.ratio(1.0, slope)
    return t, Threshold(jnp.zeros_like(dt), dt)
