"""The sharded arrays of a checkpoint. Orbax has each device's process write and read its shards."""

import functools
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core.xla import devices
from sgdkit.core.xla.scattered import Run, Scattered
from sgdkit.engine.site import Site


class Reference(NamedTuple):
    """Stands for an array of several runs, each of which is `shards[name][index]`."""

    shape: tuple[int, ...]
    dtype: Any
    runs: list  # of names and indices


def references(leaf: Scattered, shards: dict[int, Array]) -> list:
    """Return each run's name and index, and add the arrays that hold them to `shards`, by `id`."""
    shards.update({id(run.array): run.array for run in leaf.runs})
    names = {key: str(number) for number, key in enumerate(shards)}
    return [(names[id(run.array)], run.index) for run in leaf.runs]


def write(orbax: Any, path: Path, arrays: list[Array]) -> dict[str, list]:
    """Write the arrays, and return the shape and the checksum of each, by name."""
    named = {str(number): array for number, array in enumerate(arrays)}
    with jax.set_mesh(None):
        orbax.Checkpointer(orbax.PyTreeCheckpointHandler()).save(path, named, force=True)
    return {name: [array.shape, checksum(array)] for name, array in named.items()}


def read(
    orbax: Any,
    path: Path,
    table: dict,
    wanted: list[tuple[Reference, Any]],
    site: Site | None,
    memory: str,
) -> list | None:
    """Return each of the references as an array with its spec, or `None` if a checksum differs."""
    requests = {
        name: _request(orbax, table[name][0], len(index), spec, site, memory)
        for reference, spec in wanted
        for name, index in reference.runs
    }
    with jax.set_mesh(None):
        checkpointer = orbax.Checkpointer(orbax.PyTreeCheckpointHandler())
        arrays = checkpointer.restore(path, restore_args=requests)
    if any(checksum(arrays[name]) != table[name][1] for name in requests):
        return None

    def joined(reference: Reference) -> Any:
        if site is None:
            return np.stack([arrays[name][tuple(index)] for name, index in reference.runs])
        return Scattered(np.array([Run(arrays[name], (*index,)) for name, index in reference.runs]))

    return [joined(reference) for reference, _ in wanted]


def _request(orbax: Any, shape: list, rank: int, spec: Any, site: Site | None, memory: str) -> Any:
    """The first axis of the runs is padded with zeros, so that it divides along any run axis."""
    if site is None:
        return orbax.RestoreArgs(restore_type=np.ndarray)
    padded = (shape[0] + -shape[0] % site.width, *shape[1:]) if rank else tuple(shape)
    sharding = site.sharding(rank, spec).with_memory_kind(memory)
    return orbax.ArrayRestoreArgs(sharding=sharding, global_shape=padded, strict=False)


def checksum(array: Any) -> list[int]:
    """Return two words that depend neither on the sharding nor on zeros after the last row."""
    mesh = getattr(getattr(array, "sharding", None), "mesh", None)
    with jax.set_mesh(mesh):
        return [int(word) for word in _words(devices.in_memory(array, devices.ON_DEVICE))]


@jax.jit
def _words(array: Array) -> list[Array]:
    if jnp.issubdtype(array.dtype, jnp.floating):
        width = min(8 * array.dtype.itemsize, 32)
        array = lax.bitcast_convert_type(array, jnp.dtype(f"uint{width}"))
    bits = _mixed(array.astype(jnp.uint32))

    def word(seed: int) -> Array:
        axes = (lax.broadcasted_iota(jnp.uint32, bits.shape, axis) for axis in range(bits.ndim))
        place = functools.reduce(lambda a, b: _mixed(a + b + 1), axes, jnp.uint32(seed))
        return jnp.sum(bits * (place | 1), dtype=jnp.uint32)

    return [word(1), word(2**30)]


def _mixed(bits: Array) -> Array:
    """Scramble each word reversibly, and leave zero as it is."""
    for factor in 0x85EBCA6B, 0xC2B2AE35:
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return bits ^ (bits >> 16)
