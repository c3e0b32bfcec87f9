"""Where each run's arrays are, and moving them from one tile to another."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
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

    def move_to_host(self) -> None:
        self.carry, self.memory, self.answer = devices.fetch((self.carry, self.memory, self.answer))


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
            stacked = stacked or [np.empty((len(runs), *v.shape[1:]), v.dtype) for v in flat]
            for whole, leaf in zip(stacked, flat, strict=True):
                whole[rows] = leaf[positions]
        return jax.tree.unflatten(structure, stacked or [])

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
