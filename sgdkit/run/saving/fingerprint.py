"""A digest of a problem, a method or a request that is the same in every process and release."""

import hashlib
from typing import Any

import jax
import numpy as np

from sgdkit.core.module import Module
from sgdkit.core.xla import devices

_SKIPPED = {
    "_mesh",
    "mesh",
    "_sizes",
    "_order",
    "_weight_scale",
    "_most_pieces",
    "_names",
    "_tuples",
}


# Format 1's names for the fields that have been renamed since.
_STORED_AS = {
    "seed_bits": "words",
    "outcome": "verdict",
    "progress": "watch",
    "active": "awake",
    "intercept_size": "reach",
    "nan_trials": "blind",
}


def stored_name(path: str) -> str:
    return "/".join(_STORED_AS.get(name, name) for name in path.split("/"))


def digest(value: Any, mesh: Any = None) -> str:
    """Of the numbers and the modes. Functions have no stable identity, so they are left out."""
    hasher = hashlib.sha256()
    _feed(hasher, value)
    words = np.frombuffer(hasher.digest(), np.uint32)
    return hashlib.sha256(devices.from_each_process(words, mesh).tobytes()).hexdigest()


def holds_code(value: Any) -> bool:
    """Whether it has a function or a class of the user's, which its digest does not cover."""
    if isinstance(value, Module):
        own = type(value).__module__.startswith("sgdkit.")
        return not own or any(map(holds_code, vars(value).values()))
    if isinstance(value, dict | list | tuple):
        return any(map(holds_code, value.values() if isinstance(value, dict) else value))
    return callable(value)


def _feed(hasher: Any, value: Any) -> None:
    if isinstance(value, Module):
        hasher.update(type(value).__name__.encode())
        # A field that is unset is left out, so that adding one later changes no digest.
        value = {
            stored_name(k): v for k, v in vars(value).items() if k not in _SKIPPED and v is not None
        }
    if isinstance(value, dict):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        hasher.update(b"(")
        for item in value:
            _feed(hasher, item)
        hasher.update(b")")
    elif isinstance(value, jax.Array | np.ndarray | np.generic):
        hasher.update(f"{value.dtype}{value.shape}".encode())
        split = isinstance(value, jax.Array) and not value.is_fully_replicated
        for part in [shard.data for shard in value.addressable_shards] if split else [value]:  # type: ignore[union-attr]
            hasher.update(bytes_of(part))
    elif isinstance(value, str | int | float | None):
        hasher.update(repr(value).encode())
    elif not jax.tree_util.all_leaves([value]):
        _feed(hasher, jax.tree.leaves(value))


def bytes_of(array: Any) -> np.ndarray:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
