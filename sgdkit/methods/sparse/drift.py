"""Many prox steps at once, for a coordinate whose gradient stays the same."""

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.sets.base import soft_threshold


def drift(
    x: Array, steps: Array, rate: Array, slope: Array, l1: Array | None, l2: Array | None
) -> tuple[Array, Array]:
    """`steps` times x ← shrink(x − rate · slope, rate · l1)/(1 + rate · l2).

    Returns the last x, and the sum of those before it. On each side of zero the map is affine,
    and x changes side at most once.
    """
    decay = jnp.zeros_like(rate) if l2 is None else rate * l2
    if l1 is None:
        return _affine(x, steps, rate * slope, decay)
    total = jnp.zeros_like(x)
    # The second round mends a count that rounding left one short.
    for _ in range(2):
        side = jnp.where(x == 0, -jnp.sign(soft_threshold(slope, l1)), jnp.sign(x))
        push = jnp.abs(side) * rate * (slope + side * l1)
        # After n steps, x is on its side while (1 + decay)ⁿ < 1 + decay · x/push.
        plain = tree.ratio(x, push)
        limit = tree.ratio(jnp.log1p(decay * jnp.abs(plain)), jnp.log1p(decay), plain)
        stay = jnp.where(side * push > 0, jnp.minimum(jnp.floor(limit), steps), steps)
        x, part = _affine(x, stay, push, decay)
        more = steps > stay
        total = total + part + jnp.where(more, x, 0)
        x = jnp.where(more, soft_threshold(x - rate * slope, rate * l1) / (1 + decay), x)
        steps = jnp.maximum(steps - stay - 1, 0)
    push = rate * soft_threshold(slope, l1)
    x, part = _affine(x, steps, push, decay)
    return x, total + part


def _affine(x: Array, n: Array, push: Array, decay: Array) -> tuple[Array, Array]:
    """n times x ← (x − push)/(1 + decay), and the sum of the n points before the last."""
    fall = -jnp.expm1(-n * jnp.log1p(decay))
    pushes = tree.ratio(fall, decay, n)
    points = pushes * (1 + decay)
    # (n − points)/decay cancels when little has decayed; its series does not.
    series = n * (n - 1) / 2 * (1 - (n + 1) * decay / 3 * (1 - (n + 2) * decay / 4))
    pushed = jnp.where(n * decay < 0.02, series, tree.ratio(n - points, decay))
    return x * (1 - fall) - push * pushes, x * points - push * pushed
