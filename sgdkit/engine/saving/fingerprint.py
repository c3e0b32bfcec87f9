"""A digest of a problem, a method or a request that is the same in every process and release."""

import functools
import hashlib
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sgdkit.core import stacks
from sgdkit.core.module import Module
from sgdkit.core.xla import devices
from sgdkit.core.xla.scattered import Scattered
from sgdkit.engine.digests import bytes_of
from sgdkit.engine.saving.shards import checksum

_SKIPPED = {
    "_mesh",
    "mesh",
    "_sizes",
    "_order",
    "_weight_scale",
    "_most_pieces",
    "_names",
    "_tuples",
    "_origin",
    "_batch_size",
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
    """Hash the value's numbers and modes. Functions have no stable identity, and are left out."""
    hasher = hashlib.sha256()
    _feed(hasher, value)
    words = np.frombuffer(hasher.digest(), np.uint32)
    return hashlib.sha256(devices.from_each_process(words, mesh).tobytes()).hexdigest()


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
        for part in [shard.data for shard in value.addressable_shards] if split else _rows(value):  # type: ignore[union-attr]
            hasher.update(bytes_of(part))
    elif isinstance(value, Scattered):
        _feed(hasher, [value.shape, *(checksum(run.taken()) for run in value.runs.flat)])
    elif isinstance(value, str | int | float | None):
        hasher.update(repr(value).encode())
    elif not jax.tree_util.all_leaves([value]):
        _feed(hasher, jax.tree.leaves(value))


def _rows(array: Any) -> Any:
    """Cut an array that only repeats, since reading it at once would copy it for every run."""
    return array if stacks.is_repeated(array) and array.ndim > 1 else [array]


def versions() -> dict[str, str]:
    """Return what a traced program may depend on, apart from the user's own code."""
    libraries = {
        name: version
        for name, module in list(sys.modules.items())
        if "." not in name
        and _is_package(module)
        and isinstance(version := vars(module).get("__version__"), str)
    }
    settings = ["enable_x64", "default_matmul_precision", "threefry_partitionable"]
    found = libraries | {name: str(getattr(jax.config, f"jax_{name}")) for name in settings}
    return found | {
        "sgdkit": _own_source(),
        "platform": jax.default_backend(),
        "python": sys.version,
    }


def _is_package(module: Any) -> bool:
    return hasattr(module, "__dict__") and "__path__" in vars(module)


@functools.cache
def _own_source() -> str:
    """Hash sgdkit's source, since two commits may share a version number."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
