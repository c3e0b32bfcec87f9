"""Taking a batch from arrays, which may be sharded. The batch is then split as they are."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from sgdkit.core.chunks import along_rows, take
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices


def batch_of(data: Tree, rows: int | None) -> Tree:
    """Return the shapes of so many rows of the data, or with `None`, of one batch of a chunk."""

    def shape(leaf: Any) -> jax.ShapeDtypeStruct:
        if rows is None:
            return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)
        sharding, spec = None, spec_of(leaf)
        if any(spec) and leaf.sharding.mesh.explicit_axes:
            sharding = leaf.sharding.update(spec=_for_batch(spec, rows))
        return jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), leaf.dtype, sharding=sharding)

    return jax.tree.map(shape, data)


def spec_of(leaf: Any) -> PartitionSpec:
    """Return how an array is split over the current mesh. One from elsewhere is put there whole."""
    is_on_it = devices.is_spread(leaf) and getattr(leaf.sharding, "mesh", 0) == devices.user_mesh()
    return leaf.sharding.spec if is_on_it else devices.WHOLE


def rows_of(data: Array, rows: Array, spec: PartitionSpec) -> Array:
    """Take the rows. Each device looks them up in its own part.

    Left to itself, XLA would share out that work between the devices of different runs.
    """
    if not any(spec):
        return take(data, rows)
    axes, result = tuple(devices.axes_in(spec[:1])), _for_batch(spec, len(rows))

    def local(part: Array, rows: Array) -> Array:
        if not axes:
            return take(part, rows)
        found = take(part, rows % len(part))
        is_here = along_rows(rows // len(part) == lax.axis_index(axes).astype(rows.dtype), found)
        found = jnp.where(is_here, found.astype("uint8" if part.dtype == bool else part.dtype), 0)
        total = lax.psum_scatter(found, axes, tiled=True) if result[0] else lax.psum(found, axes)
        return total.astype(part.dtype)

    return devices.on_each(local, None, (spec, devices.WHOLE), result)(data, rows)


def _for_batch(spec: Any, rows: int) -> PartitionSpec:
    """The rows are split only if they divide evenly."""
    sizes = jax.sharding.get_abstract_mesh().shape
    parts = math.prod(sizes[name] for name in devices.axes_in(spec[:1]))
    return PartitionSpec(None, *spec[1:]) if rows % parts else spec
