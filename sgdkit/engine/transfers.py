"""Moving the arrays of runs: into a tile, from one tile to another, and into the results."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.engine.runner import WAITING, Runner
from sgdkit.engine.tiles import Tile

# A share of the free memory. Joining the results on the device makes several copies of them.
_COLLECTED = 0.1


def fill(runner: Runner, tile: Tile) -> None:
    """Put the tile's arrays on its devices: from the runs' last tiles, or from the start."""
    runs = np.where(tile.live, tile.runs, tile.runs[tile.live.argmax()])
    if tile.carry is not None:
        arrays = _sent(runner, (tile.carry, tile.memory), tile.axes)
    elif runner.shelf.holders(runs[:1])[0] is None:
        args = runner.program, tile.inputs, _own_starts(runner, tile), runner.start
        arrays = runner.stages(tile).start(*args)(*args)
    else:
        arrays = _regrouped(runner, runs, tile.axes)
    # A failure to allocate may show only now, and the last tiles must outlast it.
    tile.carry, tile.memory = jax.block_until_ready(arrays)
    runner.shelf.put(tile)


def _sent(runner: Runner, arrays: Tree, axes: tuple) -> Tree:
    """Send a tile's arrays to its devices, unless they are there."""
    if isinstance(jax.tree.leaves(arrays)[0], jax.Array):
        is_sharded = runner.experiment.is_sharded
        return devices.in_memory(arrays, devices.ON_DEVICE) if is_sharded else arrays
    if runner.site is not None:
        return runner.spread(arrays, axes, runner.hooks.specs)
    return jax.device_put(arrays, runner.home if runner.placement.is_known else None)


def _regrouped(runner: Runner, runs: np.ndarray, axes: tuple) -> Tree:
    def part(tile: Tile) -> tuple:
        return tile.carry, tile.memory

    site = runner.site
    if not _is_on_accelerator(runner, runs, part) or devices.spans_processes(site and site.mesh):
        arrays = jax.tree.map(lambda leaf: _with_axes(leaf, axes), stacked(runner, runs, part))
        return (
            runner.spread(arrays, axes, runner.hooks.specs) if site else _sent(runner, arrays, axes)
        )
    if site is None:
        return runner.shelf.on_device(runs, part, axes, runner.home)
    pairs = zip(np.split(runs, site.width), site.mesh.devices.flat, strict=True)
    shards = [runner.shelf.on_device(own, part, (1, *axes[1:]), device) for own, device in pairs]

    def join(*arrays: Any) -> Any:
        shape = site.width, *arrays[0].shape[1:]
        return jax.make_array_from_single_device_arrays(shape, site.sharding(), arrays)

    return jax.tree.map(join, *shards)


def stacked(runner: Runner, runs: np.ndarray, part: Callable[[Tile], Tree]) -> Tree:
    """Collect `part(tile)` for these runs on the host, apart from arrays that are sharded."""
    collect = runner.shelf.on_mesh if runner.experiment.is_sharded else runner.shelf.on_host
    return collect(runs, part)


def _is_on_accelerator(runner: Runner, runs: np.ndarray, part: Callable) -> bool:
    holders = (jax.tree.leaves(part(tile))[0] for tile in set(runner.shelf.holders(runs)))
    usual = (
        not (runner.machine.is_cpu or runner.experiment.is_sharded) and runner.placement.is_known
    )
    has_room = runner.share < WAITING and runner.waits_on_device
    return usual and has_room and all(isinstance(leaf, jax.Array) for leaf in holders)


def results(runner: Runner, with_states: bool) -> tuple[Tree, Tree]:
    """Return the answers and the states of all the runs, each along a first axis."""

    def parts(tile: Tile) -> tuple:
        return tile.answer, tile.carry.state if with_states else None

    # An answer is often a part of the state, and then it is collected only once.
    found = [jax.tree.flatten(parts(own)) for own in set(runner.shelf.holders(runner.runs))]
    names = [*zip(*([*map(id, leaves)] for leaves, _ in found), strict=True)]
    distinct = {name: position for position, name in enumerate(names)}

    def part(tile: Tile) -> list:
        leaves = jax.tree.leaves(parts(tile))
        return [leaves[position] for position in distinct.values()]

    if (
        not runner.site
        and runner.share < _COLLECTED
        and _is_on_accelerator(runner, runner.runs, part)
    ):
        arrays = runner.shelf.on_device(runner.runs, part, runner.runs.shape, runner.home)
    else:
        arrays = stacked(runner, runner.runs, part)
    by_name = dict(zip(distinct, jax.block_until_ready(arrays), strict=True))
    return jax.tree.unflatten(found[0][1], [by_name[name] for name in names])


def _own_starts(runner: Runner, tile: Tile) -> Tree:
    rows = np.searchsorted(runner.runs, tile.runs)
    starts = jax.tree.map(lambda leaf: _with_axes(leaf[rows], tile.axes), runner.group.starts)
    specs = runner.hooks.specs[0].state if runner.experiment.is_sharded else devices.WHOLE
    return starts if starts is None else runner.spread(starts, tile.axes, specs)


def _with_axes(leaf: Any, axes: tuple) -> Any:
    return leaf.reshape(axes + leaf.shape[1:])
