"""Rows spread over devices.

Every device holds the same number of rows; a short shard is filled with rows of weight 0. Each
device draws from its own rows, so a batch's mean is unbiased, and only sums leave a device.
"""

import itertools
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding

from sgdkit.core import tree
from sgdkit.core.chunks import take
from sgdkit.core.module import Module, static
from sgdkit.core.tree import HIGHEST, Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.devices import AXIS, SPLIT, WHOLE
from sgdkit.data.dense import Dense
from sgdkit.data.sparse import Sparse


def mesh_of(data: Tree) -> Mesh | None:
    """The mesh of arrays that the user has already spread over several devices."""
    for leaf in jax.tree.leaves(data):
        sharding = None if tree.is_traced(leaf) else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
            return sharding.mesh  # type: ignore[return-value]
    return None


def own_rows(data: Tree) -> Tree:
    """This process's rows of such arrays, on the host."""

    def own(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable:
            return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
        parts = {shard.index[0].start or 0: shard.data for shard in leaf.addressable_shards}
        return np.concatenate([parts[start] for start in sorted(parts)])

    return jax.tree.map(own, data)


def take_rows(rows: Tree, indices: Array, mesh: Mesh | None) -> Tree:
    """The rows of a batch, each from the device that drew it."""

    def local(rows: Tree, indices: Array) -> Tree:
        return jax.tree.map(lambda leaf: take(leaf, indices % len(leaf) if mesh else indices), rows)

    return (
        local(rows, indices)
        if mesh is None
        else devices.on_each(local, mesh, SPLIT, SPLIT)(rows, indices)
    )


class Shards:
    """How one process's `n` rows are cut up for its devices."""

    def __init__(self, n: int, mesh: Mesh, classes: Any = None) -> None:
        self.mesh, self.parts = mesh, np.array_split(np.arange(n), len(mesh.local_devices))
        self.length = self.largest(len(self.parts[0]))
        if np.ptp(devices.from_each_process(zlib.crc32(repr(classes).encode()), mesh)):
            raise ValueError(
                f"The processes see different classes; this one has {classes}. Pass all of them "
                "as classes= on every process."
            )

    def largest(self, number: int) -> int:
        return int(devices.from_each_process(number, self.mesh).max())

    def assemble(self, blocks: Any) -> Array:
        """One array from a block for each local device."""
        pieces = [
            jax.device_put(block, device)
            for block, device in zip(blocks, self.mesh.local_devices, strict=True)
        ]
        shape = self.mesh.size * len(pieces[0]), *pieces[0].shape[1:]
        return jax.make_array_from_single_device_arrays(
            shape, NamedSharding(self.mesh, SPLIT), pieces
        )

    def spread(self, rows: Any) -> Array:
        """The filling repeats a real row, so that any loss is finite on it."""
        rows = np.asarray(rows)
        return self.assemble(
            rows[np.pad(part, (0, self.length - len(part)))] for part in self.parts
        )

    def weights(self, weights: Any, scale: Any, dtype: Any) -> Array | None:
        """With a mean of 1 over all devices. `scale` undoes each process's own normalisation."""
        n = sum(map(len, self.parts))
        raw = np.ones(n) if weights is None else np.asarray(weights, float) * float(scale)
        plain = weights is None and n == self.length * len(self.parts)
        total, uneven = devices.from_each_process([raw.sum(), not plain], self.mesh).sum(0)
        raw = (raw * (self.length * self.mesh.size / total)).astype(dtype)
        return (
            self.assemble(_padded(raw[part], self.length) for part in self.parts)
            if uneven
            else None
        )

    def design(self, A: Any) -> "ShardedDesign":
        if not isinstance(A, Sparse):
            return ShardedDesign(
                Dense(self.spread(A)), None, self.mesh, (self.length * self.mesh.size, A.shape[1])
            )
        starts = np.arange(A.shape[0] + 1) if A.starts is None else np.asarray(A.starts)
        edges = np.cumsum([0, *map(len, self.parts)])
        own = [starts[first : last + 1] for first, last in itertools.pairwise(edges)]
        count, width = self.largest(max(s[-1] - s[0] for s in own)), self.largest(A.values.shape[1])
        entries = [
            self.assemble(_padded(np.asarray(array)[s[0] : s[-1]], count, width) for s in own)
            for array in (A.columns, A.values)
        ]
        owners = (np.repeat(np.arange(len(s) - 1, dtype=np.int32), np.diff(s)) for s in own)
        edged = (np.pad(s - s[0], (0, self.length + 1 - len(s)), "edge") for s in own)
        local = A._replace(
            columns=entries[0],
            values=entries[1],
            owners=self.assemble(_padded(block, count) for block in owners),
            starts=self.assemble(block.astype(np.int32) for block in edged),
            shape=(self.length, A.shape[1]),
            _most_pieces=self.largest(A._most_pieces),
        )
        return ShardedDesign(local, None, self.mesh, (self.length * self.mesh.size, A.shape[1]))


def _padded(array: np.ndarray, *shape: int) -> np.ndarray:
    return np.pad(
        array, [(0, wanted - has) for wanted, has in zip(shape, array.shape, strict=True)]
    )


class ShardedDesign(Module):
    """A `Dense` or `Sparse` on each device, or a batch of their rows."""

    local: Any
    indices: Array | None
    mesh: Mesh = static()
    shape: tuple[int, int] = static()

    @property
    def dtype(self) -> np.dtype:
        return tree.floats(self.local)[0].dtype

    @property
    def entries(self) -> int:
        return self.local.entries

    def rows(self, indices: Array) -> "ShardedDesign":
        return self._replace(indices=indices)

    def _each(self, fn: Any, per_row: Tree = (), shared: Tree = (), summed: bool = False) -> Array:
        def local(split: tuple, shared: Tree) -> Array:
            design, indices, per_row = split
            design = design if indices is None else design.rows(indices % design.shape[0])
            result = fn(design, *per_row, *shared)
            return lax.psum(result, AXIS) if summed else result

        run = devices.on_each(local, self.mesh, (SPLIT, WHOLE), WHOLE if summed else SPLIT)
        return run((self.local, self.indices, per_row), shared)

    def _sum(self, name: str, per_row: Array, *shared: Any) -> Array:
        return self._each(
            lambda design, *args: getattr(design, name)(*args), (per_row,), shared, True
        )

    def matvec(self, x: Array, precision: Any = HIGHEST) -> Array:
        return self._each(lambda design, x: design.matvec(x, precision), shared=(x,))

    def mapped_matvec(self, fn: Any, x: Array) -> Array:
        return self.matvec(fn(x))

    def rmatvec(self, theta: Array, precision: Any = HIGHEST) -> Array:
        return self._each(
            lambda design, theta: design.rmatvec(theta, precision), (theta,), (), True
        )

    def add_to(self, g: Array, theta: Array) -> Array:
        return g + self.rmatvec(theta)

    def precise_rmatvec(self, theta: Array) -> Array:
        return self._sum("precise_rmatvec", theta)

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        return self._sum("gram", weights, centre)

    def class_gram(self, p: Array, centre: Array | None = None) -> Array:
        return self._sum("class_gram", p, centre)

    def column_squares(self, weights: Array) -> Array:
        return self._sum("column_squares", weights)

    def row_squares(self) -> Array:
        return self._each(lambda design: design.row_squares())

    def row_peaks(self) -> Array:
        return self._each(lambda design: design.row_peaks())

    def columns_at(self, indices: Array) -> "ShardedDesign":
        columns = self._each(lambda design, indices: design.columns_at(indices), shared=(indices,))
        return self._replace(local=Dense(columns), shape=(self.shape[0], len(indices)))

    def absolute(self) -> "ShardedDesign":
        return self._replace(
            local=tree.with_floats(self.local, list(map(jnp.abs, tree.floats(self.local))))
        )

    def __repr__(self) -> str:
        return f"{self.dtype}{list(self.shape)} on {self.mesh.size} devices"
