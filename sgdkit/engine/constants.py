"""The arrays that functions close over: one copy of each on the host, and one on each device.

Many traced functions and compiled programs read the same weights or data. They share these copies,
each of which lasts only as long as something holds it.
"""

import dataclasses
import weakref
from typing import Any

import jax
import numpy as np

from sgdkit.core import stacks
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices

_SAMPLED = 64

_on_host: Any = weakref.WeakValueDictionary()
_on_devices: Any = weakref.WeakValueDictionary()


def is_large(leaf: Any) -> bool:
    return getattr(leaf, "nbytes", 0) >= stacks.LARGE


def held(array: Any) -> Any:
    """Return a copy that nobody can write to. Large arrays that are equal share one."""
    if isinstance(array, jax.Array):
        return array
    if not is_large(array := np.asarray(array)):
        return array.copy()
    name = array.shape, array.dtype, array.flat[:: array.size // _SAMPLED].tobytes()
    if (copy := _on_host.get(name)) is None or not stacks.same_bits(copy, array):
        _on_host[name] = copy = devices.aligned_copy(array)
        copy.flags.writeable = False
    return copy


@dataclasses.dataclass(eq=False)
class _Copy:
    source: Any  # While it is held here, no other array can have its `id`.
    array: jax.Array


class Residence:
    """Puts arrays where the runs are, and keeps them there for as long as it lives.

    Args:
        home: The sharding of an array that each device has whole, or `None` for the default device.
    """

    def __init__(self, home: Any) -> None:
        self._home, self._copies = home, set[_Copy]()

    def __call__(self, arrays: Tree) -> Tree:
        return jax.tree.map(lambda leaf: self._copy(leaf) if self._moves(leaf) else leaf, arrays)

    def _moves(self, leaf: Any) -> bool:
        home = self._home
        if not isinstance(leaf, jax.Array):
            is_spread = home is not None and len(home.device_set) > 1
            return is_spread or (is_large(leaf) and not stacks.is_repeated(leaf))
        if home is None or len(home.device_set) == 1:
            return home is not None and leaf.sharding.device_set != home.device_set
        return getattr(leaf.sharding, "mesh", None) != home.mesh

    def _copy(self, leaf: Any) -> jax.Array:
        if (copy := _on_devices.get(key := (id(leaf), self._home))) is None:
            _on_devices[key] = copy = _Copy(leaf, devices.whole(leaf, self._home))
        self._copies.add(copy)
        return copy.array
