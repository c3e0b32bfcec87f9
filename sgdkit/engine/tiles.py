"""Where each run's arrays are, and moving them from one tile to another."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import stacks
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.scattered import Scattered
from sgdkit.engine.layout import Layout


@dataclasses.dataclass(eq=False)
class Tile:
    """Runs that one call advances together. Their arrays have the leading axes `axes`."""

    runs: np.ndarray  # their numbers, flat; a short tile repeats one, so that all compile as one
    live: np.ndarray  # False for a repeat, and for a run that has ended
    axes: tuple[int, ...]
    layout: Layout | None = None  # `None` for runs that were read from a checkpoint
    inputs: Any = None
    carry: Any = None
    memory: Tree = None
    answer: Tree = None  # `None` if steps were taken since it was read
    is_moving: bool = False  # whether its arrays and the ledger may be at different steps
    ending: np.ndarray | None = None  # flags for runs that have ended, and lack their conclusion

    def move_to_host(self) -> None:
        arrays, site = (self.carry, self.memory, self.answer), self.layout and self.layout.site
        # An answer is often a part of the state, and then it is moved only once.
        leaves = {id(leaf): leaf for leaf in jax.tree.leaves(arrays)}
        if site and site.is_sharded:
            moved = devices.in_memory(leaves, devices.ON_HOST)
        else:
            moved = devices.fetch(leaves) if self.layout else leaves
        self.carry, self.memory, self.answer = jax.tree.map(lambda leaf: moved[id(leaf)], arrays)

    @property
    def is_lost(self) -> bool:
        """Whether a call took over its arrays, and then failed."""
        leaves = jax.tree.leaves(self.carry)
        return any(isinstance(leaf, jax.Array) and leaf.is_deleted() for leaf in leaves)


class Shelf:
    """The tile that holds each run. One that has ended stays in the tile where it did."""

    def __init__(self, runs: int) -> None:
        self._tiles = np.full(runs, None, object)
        self._positions = np.zeros(runs, int)

    def put(self, tile: Tile) -> None:
        self._tiles[tile.runs[tile.live]] = tile
        self._positions[tile.runs[tile.live]] = np.flatnonzero(tile.live)

    def holders(self, runs: np.ndarray) -> list:
        """Return the tile of each run, or `None` for one that has not begun."""
        return self._tiles[runs].tolist()

    def on_host(self, runs: np.ndarray, part: Callable[[Tile], Tree]) -> Tree:
        """Collect `part(tile)` for these runs as NumPy arrays, stacked along a first axis."""
        stacked, structure = None, jax.tree.structure(None)
        for tile, (rows, positions) in self._sources(runs).items():
            leaves, structure = jax.tree.flatten(devices.fetch(part(tile)))
            flat = [leaf.reshape(len(tile.runs), *leaf.shape[len(tile.axes) :]) for leaf in leaves]
            stacked = stacked or [
                devices.aligned_empty((len(runs), *v.shape[1:]), v.dtype) for v in flat
            ]
            for whole, leaf in zip(stacked, flat, strict=True):
                _copy_rows(whole, rows, leaf, positions)
        return jax.tree.unflatten(structure, stacked or [])

    def on_mesh(self, runs: np.ndarray, part: Callable[[Tile], Tree]) -> Tree:
        """Collect it from sharded tiles. Only small arrays that are not split come to the host."""
        sources = self._sources(runs)
        if not sources:
            return None
        order = np.argsort(np.concatenate([rows for rows, _ in sources.values()]))

        def collect(*leaves: Any) -> Any:
            pairs = zip(leaves, sources.items(), strict=True)
            parts = [_by_run(leaf, tile)[positions] for leaf, (tile, (_, positions)) in pairs]
            return stacks.concatenate(parts)[order]

        return jax.tree.map(collect, *map(part, sources))

    def drop(self, tile: Tile) -> np.ndarray:
        """Forget the tile, so that its runs have not begun, and return those."""
        runs = np.flatnonzero(self._tiles == tile)
        self._tiles[runs] = None
        return runs

    def clear(self) -> None:
        self._tiles[:] = None

    def tiles(self) -> list[Tile]:
        return [tile for tile in dict.fromkeys(self._tiles.tolist()) if tile is not None]

    def on_device(
        self, runs: np.ndarray, part: Callable[[Tile], Tree], axes: tuple, device: Any
    ) -> Tree:
        """Collect it on one device, with these leading axes and without a visit to the host."""
        pieces, order = [], []
        for tile, (rows, positions) in self._sources(runs).items():
            count = 1 if tile.layout is None else tile.layout.sizes[0]
            shards, positions = np.divmod(positions, len(tile.runs) // count)
            for shard in np.unique(shards):
                arrays = jax.tree.map(lambda leaf, i=shard: _shard(leaf, i, count), part(tile))  # noqa: B023
                rank = len(tile.axes)
                pieces.append(
                    jax.device_put(_taken(arrays, positions[shards == shard], rank), device)
                )
                order.append(rows[shards == shard])
        return _joined(pieces, np.argsort(np.concatenate(order)), axes)

    def _sources(self, runs: np.ndarray) -> dict[Tile, tuple[np.ndarray, np.ndarray]]:
        """Return the tiles that hold the runs, each with their rows in `runs` and in the tile."""
        rows: dict[Any, list] = {}
        for row, tile in enumerate(self.holders(runs)):
            rows.setdefault(tile, []).append(row)
        return {tile: (np.array(own), self._positions[runs[own]]) for tile, own in rows.items()}


def _copy_rows(whole: np.ndarray, rows: np.ndarray, leaf: np.ndarray, positions: Any) -> None:
    if leaf[:1].nbytes < stacks.LARGE:
        whole[rows] = leaf[positions]
    else:  # Indexing by an array would make a further copy of them all.
        for row, position in zip(rows, positions, strict=True):
            whole[row] = leaf[position]


def _by_run(leaf: Any, tile: Tile) -> Any:
    """Return one of a sharded tile's arrays with a single axis for its runs."""
    rank = len(tile.axes)
    if isinstance(leaf, jax.Array):
        is_split = any(leaf.sharding.spec[rank:])  # type: ignore[attr-defined]
        stays = is_split or leaf.nbytes >= stacks.LARGE * len(tile.runs)
        leaf = Scattered.of(leaf, rank) if stays else devices.fetch(leaf)
    return leaf.reshape(len(tile.runs), *leaf.shape[rank:])


def _shard(leaf: Any, index: int, count: int) -> Any:
    if count == 1:
        return leaf
    return next(shard.data for shard in leaf.addressable_shards if shard.index[0].start == index)


@jax.jit(static_argnums=2)
def _taken(arrays: Tree, positions: Any, rank: int) -> Tree:
    def take(leaf: Any) -> Any:
        return leaf.reshape(math.prod(leaf.shape[:rank]), *leaf.shape[rank:])[positions]

    return jax.tree.map(take, arrays)


@jax.jit(static_argnums=2)
def _joined(pieces: list, order: Any, axes: tuple) -> Tree:
    def join(*parts: Any) -> Any:
        return jnp.concatenate(parts)[order].reshape(axes + parts[0].shape[1:])

    return jax.tree.map(join, *pieces)
