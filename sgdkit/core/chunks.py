"""Sums over many rows, in bounded memory and without the error of one long float32 sum."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree


def sum_over_rows(fn: Callable[[Tree, Array | None], Tree], data: Tree, size: int) -> Tree:
    """The sum of `fn(chunk, fresh)` over chunks of at most `size` rows of `data`.

    The last chunk overlaps the one before; `fresh` marks the rows to count, or is `None` for all.
    """
    n = len(jax.tree.leaves(data)[0])
    if n <= size:
        return fn(data, None)
    count = -(-n // size)
    grain = 512 if size > 2048 else 1  # so that `fn` can cut a long chunk into equal blocks
    size = min(-(-n // (count * grain)) * grain, size)

    def part(index: Any) -> Tree:
        start = jnp.minimum(index * size, n - size)
        fresh = start + jnp.arange(size, dtype=jnp.int32) >= index * size
        return fn(_chunk(data, start, size), fresh if n % size else None)

    def add(carry: tuple, index: Array) -> tuple[tuple, None]:
        return tree.add_compensated(carry[0], carry[1], part(index)), None

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(part, jnp.int32(0)))
    return lax.scan(add, (zero, zero), jnp.arange(count, dtype=jnp.int32))[0][0]


def map_over_rows(fn: Callable[[Tree], Array], data: Tree, size: int) -> Array:
    """`fn(data)`, for an `fn` that treats each row apart, taken `size` rows at a time."""
    n = len(jax.tree.leaves(data)[0])
    if n <= size:
        return fn(data)

    def write(index: Array, result: Array) -> Array:
        start = jnp.minimum(index * size, n - size)
        return lax.dynamic_update_slice_in_dim(result, fn(_chunk(data, start, size)), start, 0)

    return lax.fori_loop(0, -(-n // size), write, jnp.zeros_like(jax.eval_shape(fn, data)))


def _chunk(data: Tree, start: Array, size: int) -> Tree:
    return jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, start, size), data)


def masked(values: Array, fresh: Array | None) -> Array:
    return values if fresh is None else jnp.where(along_rows(fresh, values), values, 0)


def along_rows(vector: Array, template: Array) -> Array:
    """`vector`, with axes added so that it scales the rows of `template`."""
    return vector.reshape(vector.shape + (1,) * (template.ndim - vector.ndim))


def weighted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * along_rows(weights, values)


def take(rows: Array, indices: Array) -> Array:
    return rows.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def entry(array: Array, index: Array) -> Array:
    """One entry or row, in the form that lets XLA:CPU compile a scalar loop as one kernel."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)
