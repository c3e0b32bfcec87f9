"""Moving arrays to and from a mesh of devices, which may span processes."""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sgdkit.core import checks, tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import under_jit
from sgdkit.core.xla.platforms import P, T

AXIS = "sgdkit"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
ON_DEVICE, ON_HOST = "device", "pinned_host"  # kinds of memory

suspended_mesh = contextvars.ContextVar[Mesh | None]("the user's mesh", default=None)


def line_of(mesh: Mesh) -> Mesh:
    """The mesh's devices, along one axis and in the order of their processes."""
    checks.instance("mesh", mesh, Mesh, 'jax.make_mesh((jax.device_count(),), ("devices",))')
    return Mesh(np.array(sorted(mesh.devices.flat, key=lambda d: d.process_index)), (AXIS,))


def user_mesh() -> Mesh | None:
    """Return the mesh of any `jax.set_mesh`, unless a `jit` is tracing."""
    is_set = not (jax.sharding.get_abstract_mesh().empty or under_jit())
    return jax.sharding.get_mesh() if is_set and not jax.sharding.get_mesh().empty else None


def outside_user_mesh(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn` with any `jax.set_mesh` suspended, since sgdkit spreads work over a mesh of its own."""

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if jax.sharding.get_abstract_mesh().empty or under_jit():
            return fn(*args, **kwargs)
        token = suspended_mesh.set(user_mesh())
        try:
            with jax.set_mesh(None):
                return fn(*args, **kwargs)
        finally:
            suspended_mesh.reset(token)

    return wrapped


def on_own_mesh(method: Callable[P, T]) -> Callable[P, T]:
    """`outside_user_mesh` for a problem's method, if the problem's rows are spread."""

    @functools.wraps(method)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if not any(isinstance(field, Mesh) for field in vars(args[0]).values()):
            return method(*args, **kwargs)
        return outside_user_mesh(lambda: method(*without_layout(args), **kwargs))()

    return wrapped


def without_layout(arrays: Tree) -> Tree:
    """The arrays, with no trace in their types of a mesh of the user's that has explicit axes."""

    def convert(leaf: Any) -> Any:
        sharding = None if tree.is_traced(leaf) else getattr(leaf, "sharding", None)
        if not isinstance(sharding, NamedSharding) or not sharding.mesh.explicit_axes:
            return leaf
        if sharding.is_fully_replicated:
            return jax.device_put(np.asarray(leaf))
        mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
        return jax.device_put(leaf, NamedSharding(mesh, sharding.spec))

    # Building a model anew would part the layers that share a variable.
    is_plain = all(convert(leaf) is leaf for leaf in jax.tree.leaves(arrays))
    return arrays if is_plain else jax.tree.map(convert, arrays)


def spans_processes(mesh: Mesh | None) -> bool:
    return mesh is not None and mesh.is_multi_process


def on_each(fn: Callable, mesh: Mesh | None, inputs: Any, outputs: Any) -> Callable:
    """`shard_map`, where each device's loops may run for as long as they need."""
    return jax.shard_map(fn, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


def place(arrays: Tree, mesh: Mesh, spec: PartitionSpec) -> Tree:
    """Arrays of which every process has the whole, on the mesh."""

    def put(leaf: Any) -> Any:
        if tree.is_key(leaf):
            bits = put(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
        leaf = np.asarray(leaf, jax.dtypes.result_type(leaf))
        return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, spec), leaf.__getitem__)

    return jax.tree.map(put, arrays)


def whole(array: Any, home: Any) -> jax.Array:
    """Return the array on each device of this sharding, or with `None` on the default device."""
    if isinstance(home, NamedSharding):
        return place(array, home.mesh, WHOLE)  # type: ignore[arg-type]
    return jax.device_put(array, home)


def typed(array: Any, spec: PartitionSpec) -> Any:
    """Return the array, split along the explicit axes of the current mesh as the spec says."""
    if not (explicit := jax.sharding.get_abstract_mesh().explicit_axes):
        return array
    names = (tuple(name for name in axes_in([own]) if name in explicit) for own in spec)
    return jax.sharding.reshard(array, PartitionSpec(*(own or None for own in names)))


def axes_in(spec: Any) -> list[str]:
    """Return the names of the mesh's axes that a `PartitionSpec` splits along."""
    return [name for name in jax.tree.leaves([*spec]) if isinstance(name, str)]


def resharded(array: Any, sharding: NamedSharding) -> jax.Array:
    """Return the array with this sharding, which may be on another mesh."""
    with jax.set_mesh(None):
        return jax.device_put(array, sharding)


def in_memory(arrays: Tree, kind: str) -> Tree:
    """Move each shard to its device's or its host's memory. The arrays stay sharded."""

    def move(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.sharding.memory_kind == kind:
            return leaf
        return jax.device_put(leaf, leaf.sharding.with_memory_kind(kind))

    return jax.tree.map(move, arrays)


def is_spread(leaf: Any) -> bool:
    """Return whether this is an array on several devices."""
    is_array = isinstance(leaf, jax.Array) and not tree.is_traced(leaf)
    return is_array and len(leaf.sharding.device_set) > 1


def fetch(arrays: Tree) -> Tree:
    """Whole NumPy arrays. Where one is spread over processes, all of them must call this."""

    def get(leaf: Any) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not (
            leaf.is_fully_addressable or leaf.is_fully_replicated
        ):
            from jax.experimental import multihost_utils

            with jax.set_mesh(None):
                return multihost_utils.process_allgather(in_memory(leaf, ON_DEVICE), tiled=True)
        return np.asarray(leaf)

    for leaf in jax.tree.leaves(arrays):  # An accelerator then makes all the copies at once.
        if isinstance(leaf, jax.Array) and leaf.is_fully_addressable:
            leaf.copy_to_host_async()
    return jax.tree.map(get, arrays)


def from_each_process(numbers: Any, mesh: Mesh | None) -> np.ndarray:
    """Every process's float64 numbers, stacked."""
    numbers = np.ascontiguousarray(np.atleast_1d(numbers), np.float64)
    if not spans_processes(mesh):
        return numbers[None]
    from jax.experimental import multihost_utils

    # As 32-bit integers, since x64 may be off.
    with jax.set_mesh(None):
        words = multihost_utils.process_allgather(numbers.view(np.uint32))
    return np.ascontiguousarray(words).view(np.float64)


def copy_in(array: Any) -> jax.Array:
    """`jnp.asarray`, with one copy in place of two: the CPU backend adopts an aligned buffer."""
    plain = isinstance(array, np.ndarray) and array.dtype.kind in "biuf"
    if not plain or array.nbytes < 2**20 or platforms.platform_of() != "cpu" or under_jit():
        return jnp.asarray(array)
    return jax.device_put(aligned_copy(array, jax.dtypes.canonicalize_dtype(array.dtype)))


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Return an array that the CPU backend can adopt."""
    room = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, room, -room.ctypes.data % 64)


def aligned_copy(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    copy = aligned_empty(array.shape, dtype or array.dtype)
    copy[...] = array
    return copy


def own_buffers(state: Tree) -> Tree:
    """A copy whose arrays share no memory with each other or the user's, so it can be donated."""
    return jax.tree.map(lambda leaf: jnp.array(leaf, copy=True), state)


def keeping_layout(fn: Callable, x: Tree, *rest: Tree) -> Tree:
    """`fn(x, *rest)`, sharded like `x`, with XLA left to shard what comes between.

    On explicitly sharded arrays JAX refuses operations, such as an SVD, that have no rule for it.
    """
    layout = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding, x)
    split = [sharding for sharding in jax.tree.leaves(layout) if any(sharding.spec)]
    if not split:
        return fn(x, *rest)
    specs = jax.tree.map(lambda sharding: sharding.spec, layout)
    with jax.sharding.use_abstract_mesh(split[0].mesh):
        return jax.jit(jax.sharding.auto_axes(fn, out_sharding=specs))(x, *rest)
