"""Pooling and its gradient for a CPU, as elementwise work on shifted slices."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.engine.rewriting.windows import MOST_SLICES, padded, shifted


def pool(join: Callable, identity: float, x: Array, shape: tuple, **params: Any) -> Array | None:
    """Compute a `lax.reduce_window` whose result has this shape."""
    window = params["window_dimensions"]
    if math.prod(window) > MOST_SLICES:
        return None
    x = padded(x.astype(tree.wide(x)), identity, params["padding"], params["base_dilation"])
    entries = shifted(x, window, params["window_dilation"], shape, params["window_strides"])
    return functools.reduce(join, entries)


def unpool(slopes: Array, x: Array, shape: tuple, **params: Any) -> Array | None:
    """Compute a max or min pool's gradient.

    A window's slope goes to the first of its best entries.
    """
    window, strides, padding = (
        params[k] for k in ("window_dimensions", "window_strides", "padding")
    )
    if math.prod(window) > MOST_SLICES:
        return None
    stays, ones = params["select_prim"].bind, [1] * x.ndim
    x = padded(x, -np.inf if params["select_prim"] is lax.ge_p else np.inf, padding, ones)
    best, *others = shifted(x, window, ones, slopes.shape, strides)
    chosen = jnp.zeros(slopes.shape, jnp.int32)
    for later, entry in enumerate(others, 1):
        keep = stays(best, entry)
        best, chosen = jnp.where(keep, best, entry), jnp.where(keep, chosen, later)

    # The entries lie in cells that are one stride long, and a window may reach into several cells.
    def by_cell(array: Array) -> Array:
        return array.reshape([size for cells in array.shape for size in (cells, 1)])

    within = [
        lax.broadcasted_iota(jnp.int32, [n for s in strides for n in (1, s)], 2 * axis + 1)
        for axis in range(x.ndim)
    ]
    reach = [-(-size // stride) for size, stride in zip(window, strides, strict=True)]
    parts = []
    for cell in np.ndindex(*reach):
        number, inside = jnp.int32(0), jnp.bool(True)
        for offset, size, stride, shift in zip(within, window, strides, cell, strict=True):
            place = offset + shift * stride
            number, inside = number * size + place, inside & (place < size)
        edges = [(index, cells - 1 - index) for index, cells in zip(cell, reach, strict=True)]
        own, winner = (by_cell(padded(array, 0, edges, ones)) for array in (slopes, chosen))
        parts.append(jnp.where(winner == jnp.where(inside, number, -1), own, 0))
    total = functools.reduce(operator.add, parts)
    total = total.reshape(np.multiply(total.shape[::2], total.shape[1::2]))
    sizes = zip(padding, shape, total.shape, strict=True)
    return padded(total, 0, [(-low, size + low - now) for (low, _), size, now in sizes], ones)
