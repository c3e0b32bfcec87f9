"""Iterating to a fixed point, with the derivative of the point and not of the iterations."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def fixed_point(step: Callable, limit: int, start: Array, tol: Array, numbers: Tree) -> Array:
    """The u with step(u, numbers) = u, to `tol` in every entry; NaN if `limit` steps do not do it.

    `step` must be a gradient step of length at most 1/L, since momentum is added to it.
    """

    def iterate(carry: tuple) -> tuple:
        u, y, k, going, count = carry
        new = jnp.where(going, step(y, numbers), u)
        k = jnp.where(tree.vdot(y - new, new - u) > 0, 0, k)
        return (
            new,
            new + k / (k + 3) * (new - u),
            k + 1,
            going & (abs(new - y).max() > tol),
            count + 1,
        )

    carry = start, start, jnp.zeros((), start.dtype), jnp.bool(True), 0
    u, _, _, going, _ = lax.while_loop(lambda c: anywhere(c[3]) & (c[4] < limit), iterate, carry)
    return jnp.where(going, jnp.nan, u)


@fixed_point.defjvp
def _fixed_point_jvp(step: Callable, limit: int, primals: Any, tangents: Any) -> tuple:
    u, numbers = fixed_point(step, limit, *primals), primals[2]
    with jax.default_matmul_precision("highest"):
        slope = jax.jacfwd(lambda flat: flat - step(flat.reshape(u.shape), numbers).ravel())(
            u.ravel()
        )
        push = jax.jvp(lambda numbers: step(u, numbers), (numbers,), (tangents[2],))[1]
        return u, (jnp.linalg.pinv(slope) @ push.ravel()).reshape(u.shape)
