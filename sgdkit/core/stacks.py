"""Arrays whose leading axes are for runs. One that all the runs share is held only once.

Such an array is a NumPy view that repeats it, or if it is sharded, a `Scattered`. NumPy's own
indexing and joining would copy it for each run, and these functions do not.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.scattered import Scattered

LARGE = 2**16  # bytes; a smaller array is not worth sharing
_COMPARED = 2**20  # bytes at a time


def repeated(array: Any, axes: tuple[int, ...]) -> Any:
    """Return a view with these leading axes, in which each run has the array."""
    if devices.is_spread(array) and not array.is_fully_replicated:
        return Scattered(np.broadcast_to(Scattered.of(array, 0).runs, axes))
    return np.broadcast_to(np.asarray(array), axes + array.shape)


def core_of(leaf: np.ndarray) -> np.ndarray:
    """Return the array without the leading axes along which it only repeats."""
    while leaf.ndim and leaf.size and (leaf.strides[0] == 0 or len(leaf) == 1):
        leaf = leaf[0, ...]
    return leaf


def is_repeated(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and core_of(leaf).size < leaf.size


def sent(arrays: Tree, device: Any = None) -> Tree:
    """Put NumPy's arrays on a device, apart from those that only repeat."""
    leaves, structure = jax.tree.flatten(arrays)
    moving = [isinstance(v, np.ndarray) and not (is_repeated(v) and v.ndim > 1) for v in leaves]
    moved = iter(jax.device_put([v for v, own in zip(leaves, moving, strict=True) if own], device))
    return jax.tree.unflatten(
        structure, (next(moved) if own else v for v, own in zip(leaves, moving, strict=True))
    )


def fetched(arrays: Tree) -> Tree:
    """Bring JAX's arrays to the host. Sharded runs stay where they are."""
    leaves, structure = jax.tree.flatten(arrays)
    own = jax.device_get([None if isinstance(leaf, Scattered) else leaf for leaf in leaves])
    return jax.tree.unflatten(
        structure, (a if b is None else b for a, b in zip(leaves, own, strict=True))
    )


def shared(leaf: Any) -> Any:
    """Return the array that all the runs along the first axis have, or `None` if they differ."""
    if isinstance(leaf, Scattered):
        return leaf[0] if leaf.is_one else None
    leaf = np.asarray(leaf)
    return leaf[0, ...] if all(same_bits(leaf[0], own) for own in leaf[1:]) else None


def take(leaf: Any, rows: np.ndarray) -> Any:
    return repeated(leaf[0], rows.shape) if _is_one(leaf) else leaf[rows]


def concatenate(leaves: Sequence) -> Any:
    if all(isinstance(leaf, Scattered) for leaf in leaves):
        return Scattered(np.concatenate([leaf.runs for leaf in leaves]))
    if any(isinstance(leaf, jax.Array) for leaf in leaves):
        return jnp.concatenate(leaves)
    leaves = [*map(np.asarray, leaves)]
    if all(_is_one(leaf) and same_bits(leaves[0][0], leaf[0]) for leaf in leaves):
        return repeated(leaves[0][0], (sum(map(len, leaves)),))
    return np.concatenate(leaves)


def _is_one(leaf: Any) -> bool:
    """Return whether the runs along the first axis have a single array in memory."""
    if not isinstance(leaf, np.ndarray) or leaf.ndim < 2 or not leaf.size:
        return False
    return leaf.nbytes >= LARGE if len(leaf) == 1 else leaf.strides[0] == 0


def same_bits(a: Any, b: Any) -> bool:
    """Compare arrays of one shape and dtype, in little memory."""
    a, b = np.asarray(a), np.asarray(b)
    if a.ctypes.data == b.ctypes.data and a.strides == b.strides:
        return True
    a, b = (np.ascontiguousarray(own).reshape(-1).view(np.uint8) for own in (a, b))
    parts = (slice(first, first + _COMPARED) for first in range(0, len(a), _COMPARED))
    return all(np.array_equal(a[part], b[part]) for part in parts)
