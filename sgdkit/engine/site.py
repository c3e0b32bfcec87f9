"""How runs lie on a mesh of devices."""

import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.scattered import Scattered
from sgdkit.engine.digests import bytes_of


class Site(NamedTuple):
    """The first axis of a tile's arrays lies along `axis` of the mesh, if there is one.

    That axis is an automatic one.

    Attributes:
        is_sharded: Whether each run spans the mesh's other axes, in the way that its step says.
            Otherwise the mesh has no others, and each device has runs of its own.
    """

    mesh: Mesh
    axis: str | None = devices.AXIS
    is_sharded: bool = False

    @property
    def width(self) -> int:
        """The number of devices, or of groups of them, that have runs of their own."""
        return self.mesh.shape[self.axis] if self.axis else 1

    @property
    def whole(self) -> NamedSharding:
        return NamedSharding(self.mesh, devices.WHOLE)

    def sharding(self, rank: int = 1, spec: Any = devices.WHOLE) -> NamedSharding:
        """Return that of an array with so many axes for its runs, each of which has this spec."""
        names = [*[self.axis, *[None] * rank][:rank], *spec]
        while names and names[-1] is None:
            names.pop()
        return NamedSharding(self.mesh, PartitionSpec(*names))

    def shardings(self, rank: int, specs: Tree, arrays: Tree) -> Tree:
        """Return one for each of the arrays. `specs` is a prefix of their tree."""
        specs = jax.tree.broadcast(specs, arrays)
        return jax.tree.map(lambda spec: self.sharding(rank, spec), specs)

    def place(self, arrays: Tree, rank: int, specs: Tree = devices.WHOLE) -> Tree:
        """Give each device its part of a tile's arrays, of which every process has the whole."""

        def put(leaf: Any, sharding: NamedSharding) -> jax.Array:
            if isinstance(leaf, Scattered) and self.is_sharded:
                return leaf.stacked(sharding)
            return devices.place(leaf, self.mesh, sharding.spec)

        return jax.tree.map(put, arrays, self.shardings(rank, specs, arrays))

    def check_same(self, arrays: Tree, name: str) -> None:
        """Refuse arrays of which each process should have the whole, unless they all agree."""
        if not devices.spans_processes(self.mesh):
            return
        total = 0
        for leaf in jax.tree.leaves(arrays):
            if not devices.is_spread(leaf):
                total = zlib.crc32(bytes_of(leaf), total)  # type: ignore[arg-type]
        if np.ptp(devices.from_each_process(total, self.mesh)):
            raise ValueError(
                f"{name} differs between the processes, but in a sweep each must be given the "
                "whole of it. Do not shard a loader by process, and seed it alike in all."
            )

    def each_share(self, fn: Callable) -> Callable:
        """Turn a function of one share of a tile into one of the tile, as `Layout` needs it."""

        def on_device(program: Any, inputs: Tree, own: Tree, shared: Tree) -> Tree:
            inputs, own = jax.tree.map(lambda leaf: leaf[0], (inputs, own))
            return jax.tree.map(lambda leaf: leaf[None], fn(program, inputs, own, shared))

        def along_axis(program: Any, inputs: Tree, own: Tree, shared: Tree) -> Tree:
            each = jax.vmap(lambda *own: fn(program, *own, shared), spmd_axis_name=self.axis)
            return each(inputs, own)

        if self.is_sharded:
            return along_axis if self.axis else fn
        specs = devices.WHOLE, devices.SPLIT, devices.SPLIT, devices.WHOLE
        return devices.on_each(on_device, self.mesh, specs, devices.SPLIT)


def bytes_on_a_device(shapes: Tree, specs: Tree, site: Site | None) -> int:
    """Return what one run's arrays take on each of its devices."""
    if site is None or not site.is_sharded:
        return tree.nbytes(shapes)

    def size(leaf: Any, spec: PartitionSpec) -> int:
        shape = NamedSharding(site.mesh, spec).shard_shape(leaf.shape)
        return int(np.prod(shape)) * leaf.dtype.itemsize

    return sum(jax.tree.leaves(jax.tree.map(size, shapes, jax.tree.broadcast(specs, shapes))))
