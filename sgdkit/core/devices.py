"""Moving arrays to and from a mesh of devices, which may span processes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sgdkit.core import checks
from sgdkit.core.control import under_jit
from sgdkit.core.tree import Tree

AXIS = "sgdkit"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def line_of(mesh: Mesh | None) -> Mesh:
    """The mesh's devices, or all of them, along one axis and in the order of their processes."""
    if mesh is not None:
        checks.instance("mesh", mesh, Mesh, 'jax.make_mesh((jax.device_count(),), ("devices",))')
    devices = jax.devices() if mesh is None else mesh.devices.ravel()
    return Mesh(np.array(sorted(devices, key=lambda device: device.process_index)), (AXIS,))


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def on_each(fn: Callable, mesh: Mesh, inputs: Any, outputs: Any) -> Callable:
    """`shard_map`, where each device's loops may run for as long as they need."""
    return jax.shard_map(fn, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def place(arrays: Tree, mesh: Mesh, spec: PartitionSpec) -> Tree:
    """Arrays of which every process has the whole, on the mesh."""

    def put(leaf: Any) -> Any:
        leaf = np.asarray(leaf, jax.dtypes.result_type(leaf))
        return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, spec), leaf.__getitem__)

    return jax.tree.map(put, arrays)


def fetch(arrays: Tree) -> Tree:
    """Whole NumPy arrays. Where one is spread over processes, all of them must call this."""

    def get(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        ):
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(get, arrays)


def from_each_process(numbers: Any, mesh: Mesh | None) -> np.ndarray:
    """Every process's float64 numbers, stacked."""
    numbers = np.ascontiguousarray(np.atleast_1d(numbers), np.float64)
    if not spans_processes(mesh):
        return numbers[None]
    from jax.experimental import multihost_utils

    # As words, since x64 may be off.
    return np.ascontiguousarray(multihost_utils.process_allgather(numbers.view(np.uint32))).view(
        np.float64
    )


def copy_in(array: Any) -> jax.Array:
    """`jnp.asarray`, with one copy in place of two: the CPU backend adopts an aligned buffer."""
    plain = isinstance(array, np.ndarray) and array.dtype.kind in "biuf"
    if not plain or array.nbytes < 2**20 or jax.default_backend() != "cpu" or under_jit():
        return jnp.asarray(array)
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))
    room = np.empty(array.size * dtype.itemsize + 64, np.uint8)
    aligned = np.ndarray(array.shape, dtype, room, -room.ctypes.data % 64)
    aligned[...] = array
    return jax.device_put(aligned)
