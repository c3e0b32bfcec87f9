"""How a tile's runs lie along the leading axes of its arrays: devices, seeds and grid entries.

The entries are innermost, so a seed's batch is gathered once, and its gradients for all the entries
are one matrix product. An axis of length one is left out, so a lone run is not under `vmap`.

A function of runs takes `(program, inputs, own, shared)`. `own` differs from run to run, and
`shared` is the same for all.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from sgdkit.core.tree import Tree
from sgdkit.engine.dependence import Varies
from sgdkit.engine.site import Site


class Shape(NamedTuple):
    """The size of a tile, which is the runs that one core or device advances together."""

    entries: int
    seeds: int

    @property
    def runs(self) -> int:
        return self.entries * self.seeds


class Inputs(NamedTuple):
    """What tells a tile's runs apart."""

    values: dict[str, Any]  # for each key of the grid, every entry's value
    seed_bits: Any  # for every seed


class Layout(NamedTuple):
    shape: Shape
    site: Site | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.site.width if self.site else 1, self.shape.seeds, self.shape.entries

    @property
    def axes(self) -> tuple[int, ...]:
        return self._kept(self.sizes)

    def _kept(self, sizes: tuple) -> tuple[int, ...]:
        present = bool(self.site and self.site.axis), self.shape.seeds > 1, self.shape.entries > 1
        return tuple(n for n, kept in zip(sizes, present, strict=True) if kept and n)

    def inputs(
        self, values: dict, seed_bits: Any, entries: np.ndarray, seeds: np.ndarray
    ) -> Inputs:
        """Return a tile's inputs. `entries` and `seeds` have a row for each device."""
        count, along_seeds, along_entries = self.sizes
        entries = entries.reshape(self._kept((count, 0, along_entries)))
        seeds = seeds.reshape(self._kept((count, along_seeds, 0)))
        return Inputs(jax.tree.map(lambda leaf: leaf[entries], values), seed_bits[seeds])

    def each_device(self, fn: Callable) -> Callable:
        """Turn a function of one device's runs into one of the whole tile."""
        return fn if self.site is None else self.site.each_share(fn)

    def each_run(self, fn: Callable, at_once: int | None = None) -> Callable:
        """Turn a function of one run into one of a device's runs, taken `at_once` at a time."""
        if at_once is not None and at_once < self.shape.runs:
            return functools.partial(self._in_turn, fn, at_once)
        for size, axes in zip(self.shape, (Inputs(0, None), Inputs(None, 0)), strict=True):  # type: ignore[arg-type]
            fn = functools.partial(_along, fn, axes, size) if size > 1 else fn
        return fn

    def each_run_sharing(self, fn: Callable, varies: dict[int, int], going: Array) -> Callable:
        """Map like `each_run`, but leave unbatched the leaves of `own` that runs share.

        `varies` has those leaves' positions. Each is taken from a run that is `going`, since one
        that has ended may have been held still.
        """

        def with_shared(program: Any, inputs: Any, own: Tree, shared: tuple) -> Tree:
            ((values, by_entry), (seed_bits, by_seed)), (shared, common) = inputs, shared
            (leaves, structure), taken = jax.tree.flatten(own), by_entry | by_seed | common
            own = jax.tree.unflatten(structure, [taken.get(*pair) for pair in enumerate(leaves)])
            return fn(program, Inputs(values, seed_bits), own, shared)

        def each(program: Any, inputs: Inputs, own: Tree, shared: Tree) -> Tree:
            leaves = jax.tree.leaves(own)
            by_entry, by_seed, common = (
                {i: self._from_going(leaves[i], how, going) for i in varies if varies[i] == how}
                for how in (Varies.BY_ENTRY, Varies.BY_SEED, Varies.NEVER)
            )
            both: Any = (inputs.values, by_entry), (inputs.seed_bits, by_seed)
            return self.each_run(with_shared)(program, Inputs(*both), own, (shared, common))

        return each if self.shape.runs > 1 else fn

    def _from_going(self, leaf: Array, varies: int, going: Array) -> Array:
        """Drop the tile's axes along which the leaf does not vary."""
        sizes, rest = self.sizes[1:], leaf.shape[going.ndim :]
        leaf, going = leaf.reshape(sizes + rest), going.reshape(sizes)
        if varies == Varies.NEVER:
            return leaf.reshape(going.size, *rest)[going.argmax()]
        if varies == Varies.BY_ENTRY:
            leaf, going = leaf.swapaxes(0, 1), going.T
        taken = leaf[np.arange(len(going), dtype=np.int32), going.argmax(1)]
        return taken if len(going) > 1 else taken[0]

    def _in_turn(
        self, fn: Callable, at_once: int, program: Any, inputs: Inputs, own: Tree, shared: Tree
    ) -> Tree:
        def along(size: int, position: Array, arrays: Tree) -> Tree:
            return jax.tree.map(lambda leaf: leaf[position], arrays) if size > 1 else arrays

        def one(index: tuple) -> Tree:
            pairs = zip(sizes, index, strict=True)
            seed, entry = (functools.partial(along, *pair) for pair in pairs)
            own_inputs = Inputs(entry(inputs.values), seed(inputs.seed_bits))
            return fn(program, own_inputs, entry(seed(own)), shared)

        sizes, axes = self.sizes[1:], Layout(self.shape).axes
        indices = tuple(np.indices(sizes, np.int32).reshape(2, -1))
        results = lax.map(one, indices, batch_size=at_once if at_once > 1 else None)
        return jax.tree.map(lambda leaf: leaf.reshape(axes + leaf.shape[1:]), results)


def _along(
    fn: Callable, axes: Inputs, size: int, program: Any, inputs: Inputs, own: Tree, shared: Tree
) -> Tree:
    """Map `fn` along one axis of a tile.

    The program is no argument of `vmap`, since JAX would keep the functions in it for good.
    """
    each = jax.vmap(lambda *own: fn(program, *own, shared), (axes, 0), axis_size=size)
    return each(inputs, own)
