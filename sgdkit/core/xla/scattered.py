"""An array of many sharded runs, each of which stays on the devices that computed it.

A tile's array has leading axes for its runs, of which the first may lie along a mesh's run axis.
Stacking several into one `jax.Array` would copy them all, and in most shapes put each run on every
device of that axis. So runs are only referred to, until one is taken out or a new tile is built.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from sgdkit.core.xla import devices


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    """One run's array, which is `array[index]`."""

    array: Array
    index: tuple[int, ...]

    def taken(self) -> Array:
        """Return it, sharded as the step has it."""
        if not self.index:
            return self.array
        sharding: Any = self.array.sharding
        with jax.set_mesh(sharding.mesh):
            array = devices.in_memory(self.array, devices.ON_DEVICE)
            return _taken(array, np.array(self.index, np.int32), _spec_of(array))


class Scattered(np.lib.mixins.NDArrayOperatorsMixin):
    """Index it down to one run, to get that run's sharded array. NumPy gathers all that it has."""

    def __init__(self, runs: np.ndarray) -> None:
        first = runs.flat[0]
        self.runs, self.dtype = runs, first.array.dtype
        self.shape = runs.shape + first.array.shape[len(first.index) :]
        self.ndim, self.size = len(self.shape), math.prod(self.shape)

    @staticmethod
    def of(array: Array, rank: int) -> "Scattered":
        """Refer to the runs along so many leading axes of the array."""
        runs = np.empty(array.shape[:rank], object)
        for index in np.ndindex(runs.shape):
            runs[index] = Run(array, index)
        return Scattered(runs)

    def __len__(self) -> int:
        return self.shape[0]

    def reshape(self, *shape: Any) -> "Scattered":
        """Only the axes of the runs can change."""
        shape = tuple(np.ravel(shape).astype(int).tolist())
        own = self.shape[self.runs.ndim :]
        if shape[len(shape) - len(own) :] != own:
            raise ValueError("Only the runs' axes can be reshaped. Take one run, or np.asarray.")
        return Scattered(self.runs.reshape(shape[: len(shape) - len(own)]))

    def __getitem__(self, index: Any) -> Any:
        index = index if isinstance(index, tuple) else (index,)
        leading, rest = index[: self.runs.ndim], index[self.runs.ndim :]
        if any(own is None or own is Ellipsis or np.ndim(own) for own in leading) and index[1:]:
            return np.asarray(self)[index]
        if isinstance(runs := self.runs[leading], Run):
            return runs.taken()[rest] if rest else runs.taken()
        return np.asarray(self)[index] if rest else Scattered(runs)

    @property
    def is_one(self) -> bool:
        """Whether all its runs have one and the same array."""
        return len({(id(run.array), run.index) for run in self.runs.flat}) == 1

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        if self.is_one:
            whole = np.broadcast_to(devices.fetch(self.runs.flat[0].taken()), self.shape)
        else:
            whole = np.stack([devices.fetch(run.taken()) for run in self.runs.flat])
        return np.array(whole.reshape(self.shape), dtype, copy=copy or None)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        gathered = (np.asarray(own) if isinstance(own, Scattered) else own for own in inputs)
        return getattr(ufunc, method)(*gathered, **options)

    def stacked(self, sharding: Any) -> Array:
        """Return it as one array, which may be on another mesh. One run is copied at a time."""
        each = sharding.update(spec=PartitionSpec(*sharding.spec[self.runs.ndim :]))
        with jax.set_mesh(sharding.mesh):
            whole = jnp.zeros(self.shape, self.dtype, device=sharding)
            for index, run in np.ndenumerate(self.runs):
                array = devices.resharded(run.taken(), each)
                whole = _written(whole, array, np.array(index, np.int32), _spec_of(whole))
                whole.block_until_ready()  # Otherwise every run's copy could be in flight at once.
        return whole

    def __repr__(self) -> str:
        return f"<{self.dtype}{[*self.shape]}, sharded; index it by run to get an array>"


def on_mesh(arrays: Any, mesh: Any) -> Any:
    """Move each `Scattered` of a tree to a mesh that differs only in the types of its axes."""
    moved: dict[int, Array] = {}

    def move(run: Any) -> Run:
        if id(run.array) not in moved:
            moved[id(run.array)] = devices.resharded(
                run.array, run.array.sharding.update(mesh=mesh)
            )
        return Run(moved[id(run.array)], run.index)

    each = np.vectorize(move, [object])
    return jax.tree.map(
        lambda v: Scattered(each(v.runs)) if isinstance(v, Scattered) else v, arrays
    )


def _spec_of(array: Any) -> tuple:
    spec = tuple(array.sharding.spec)
    return spec + (None,) * (array.ndim - len(spec))


def _locally(block: Array, index: Array, axis: Any) -> tuple[tuple, Any]:
    """Return a run's index in a device's block, and whether that device is the one that has it."""
    if axis is None:
        return tuple(index), True
    return (index[0] % len(block), *index[1:]), lax.axis_index(axis) == index[0] // len(block)


@jax.jit(static_argnums=2)
def _taken(array: Array, index: Array, spec: tuple) -> Array:
    def take(block: Array, index: Array) -> Array:
        local, is_here = _locally(block, index, spec[0])
        if spec[0] is None:
            return block[local]
        own = jnp.where(is_here, block[local], jnp.zeros((), block.dtype))
        return lax.psum(own, spec[0]).astype(block.dtype)

    specs = PartitionSpec(*spec), devices.WHOLE
    return devices.on_each(take, None, specs, PartitionSpec(*spec[len(index) :]))(array, index)


@functools.partial(jax.jit, static_argnums=3, donate_argnums=0)
def _written(whole: Array, array: Array, index: Array, spec: tuple) -> Array:
    def write(block: Array, array: Array, index: Array) -> Array:
        if not len(index):
            return array
        local, is_here = _locally(block, index, spec[0])
        return block.at[local].set(jnp.where(is_here, array, block[local]))

    specs = PartitionSpec(*spec), PartitionSpec(*spec[len(index) :]), devices.WHOLE
    return devices.on_each(write, None, specs, specs[0])(whole, array, index)
