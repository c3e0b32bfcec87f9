"""Compiling one group's program, and laying its runs out in tiles that fit."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices, platforms
from sgdkit.engine import blocks, host, stages
from sgdkit.engine.compiling import Lookup, outline, signature
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.functions import Traced, trace
from sgdkit.engine.plan import Plan, Shape
from sgdkit.engine.program import Program
from sgdkit.engine.stages import Inputs, Layout, OneRun, Placement, Stages
from sgdkit.engine.tiles import Shelf, Tile

# Shares of the memory that the program's own arrays leave: for the tiles in flight, for those that
# wait their turn, and for observing.
_STEPPING, _WAITING, _OBSERVING = 0.6, 0.2, 0.15
_CPU_OBSERVING_BYTES = 2**26  # More would be no quicker.


def first_run(experiment: Experiment, group: Group) -> tuple[Inputs, Tree, Tree]:
    """Its inputs, the start of all runs, and its own."""
    entry = group.entries[0]
    values = jax.tree.map(lambda leaf: leaf[entry], group.values)
    own = jax.tree.map(lambda leaf: leaf[0], group.starts)
    return Inputs(values, experiment.seed_bits[0]), experiment.start, own


def look_up(program: Program, first: tuple[Inputs, Tree, Tree], *more: Any) -> Lookup:
    def exercise(program: Program, inputs: Inputs, *starts: Tree) -> Tree:
        return program.at(inputs.values).exercise(inputs.seed_bits, *starts)

    traced = (lambda: trace(exercise, program, *first)) if program.calls_user_code else None
    return Lookup((outline(program), signature(first), *more), traced)


class Runner:
    def __init__(self, experiment: Experiment, group: Group, shelf: Shelf) -> None:
        self.experiment, self.group, self._shelf = experiment, group, shelf
        self.runs, self._first = experiment.runs_of(group), first_run(experiment, group)
        self.program: Program
        arrays, mesh = (group.program, experiment.start), experiment.mesh
        self.program, self._start = (
            arrays if mesh is None else devices.place(arrays, mesh, devices.WHOLE)
        )
        self._unfed = self.program
        self._lookup = look_up(group.program, self._first, mesh, experiment.keeps_best)
        self._outline: Any = None  # of the program once it is fed, whose chunks may differ in shape
        self.first, self.fed_until = int(experiment.first), 0
        self._measurers: dict[tuple, Any] = {}

        self.machine = machine = host.Machine.of(arrays)
        sharded = mesh or experiment.data_mesh
        self.threads = 1 if sharded else machine.cores
        self.plan = Plan(self.one_run.work, machine, self.threads if mesh is None else mesh.size)
        self._room = (
            machine.memory - tree.nbytes(self.program) / (experiment.data_mesh or np.ones(1)).size
        )
        self._placement = self._placed(arrays)
        self.pace = host.Pace(sharded, grain=blocks.GPU_BLOCK)
        self.shapes: list[Shape] = []

    def _placed(self, arrays: Tree) -> Placement:
        mesh, spare = self.experiment.mesh, _OBSERVING * self._room / self.threads
        if self.machine.is_cpu:
            spare = min(spare, max(_CPU_OBSERVING_BYTES, tree.nbytes(self.program) / 4))
        placed = [
            leaf.sharding for leaf in jax.tree.leaves(arrays) if getattr(leaf, "committed", 0)
        ]
        is_known = mesh is not None or all(len(sharding.device_set) == 1 for sharding in placed)
        sharding = placed[0] if placed and is_known else None
        if isinstance(sharding, jax.NamedSharding):
            sharding = sharding.update(spec=devices.WHOLE)
        sharding = sharding if mesh is None else jax.NamedSharding(mesh, devices.SPLIT)
        gpu = self.experiment.gpu_forms or platforms.takes_gpu_forms(arrays)
        return Placement(sharding, is_known, gpu, spare, self.program.compiler_options)

    @property
    def one_run(self) -> OneRun:
        make = functools.partial(OneRun, self.program, *self._first, self.experiment.keeps_best)
        return self._lookup.workspace.keep(("one run", self._outline), make)

    def feed(self, chunk: Any, count: Count, until: int) -> None:
        program, mesh = self.group.program.fed(chunk, count), self.experiment.mesh
        if mesh is not None:  # Only the chunk is sent again.
            pairs = zip(*map(jax.tree.leaves, (self.group.program, self._unfed)), strict=True)
            sent = {id(leaf): placed for leaf, placed in pairs}
            program = jax.tree.map(
                lambda v: sent[id(v)] if id(v) in sent else devices.place(v, mesh, devices.WHOLE),
                program,
            )
        old, self.program = (self.program, self._outline), program
        self._outline = (
            None if (new := outline(program)) == self._lookup.workspace.outline[0] else new
        )
        try:
            self.one_run  # noqa: B018  # The user's code may refuse a batch of a new shape.
        except Exception:
            self.program, self._outline = old
            raise
        self.fed_until = until

    def prepare(self, shapes: list[Shape] | None = None) -> None:
        """Settle the shapes of the tiles, and have what they need compiled."""
        entries, seeds = len(self.group.entries), self.experiment.seeds
        asked = self.experiment.tile_size
        most = asked or self.plan.most_runs()
        first = (
            self.plan.shape(entries, seeds, most)
            if asked
            else self.plan.spread(entries, seeds, most)
        )
        while True:
            first = shapes[0] if shapes else first
            tile = self._tile(Layout(first, self.experiment.mesh), *self._cut(first, self.runs)[0])
            observers, compiled = self.observers(tile), self.stages(tile)
            self._lookup.seal()
            if first.runs == 1 or (excess := self._excess(compiled)) <= 1:
                break
            first, shapes = (
                self.plan.shape(entries, seeds, max(int(0.9 * first.runs / excess), 1)),
                None,
            )
        for observer in () if self.machine.is_cpu else observers:
            observer.fitted()
        self.shapes = shapes or [first, self.plan.after_pruning(first, self._stages(), seeds)]

    def _excess(self, compiled: Stages) -> float:
        """What the tiles in flight need by XLA's analysis, over what they may have."""
        needed = compiled.peak_bytes() - (self.machine.memory - self._room)
        return needed * self.threads / max(_STEPPING * self._room, 1)

    def _stages(self) -> list[tuple[int, int]]:
        """This group's likely share of the entries after each cut, and their steps to the next."""
        cuts, share = self.experiment.cuts, len(self.runs) / self.experiment.runs
        ends = itertools.pairwise([*cuts, int(self.experiment.records[-1])])
        return [(max(round(cuts[begin] * share), 1), end - begin) for begin, end in ends]

    def halve_tiles(self, shape: Shape) -> None:
        smaller = self.plan.shape(shape.entries, shape.seeds, shape.runs // 2)
        self.shapes = [own if own.runs < shape.runs else smaller for own in self.shapes]

    @functools.cached_property
    def waits_on_device(self) -> bool:
        """Whether the states of all the runs can stay on their devices."""
        mesh = self.experiment.mesh
        runs = self.experiment.runs / (1 if mesh is None else mesh.size)
        fits = runs * tree.nbytes(self.one_run.shapes) < _WAITING * self._room
        return fits or runs <= self.shapes[0].runs

    def arrange(self, runs: np.ndarray) -> list[Tile]:
        """Tiles for runs that have taken the same steps. Each is filled when its turn comes."""
        seeds = self.experiment.seeds
        counts = len(np.unique(runs // seeds)), len(np.unique(runs % seeds))
        is_whole = len(runs) == len(self.runs)
        shape = (
            self.shapes[0]
            if is_whole
            else min(self.shapes, key=lambda s: self.plan.time(s, *counts))
        )
        tiles = (
            self._tile(Layout(shape, self.experiment.mesh), *cut, runs)
            for cut in self._cut(shape, runs)
        )
        return [tile for tile in tiles if tile.live.any()]

    def _cut(self, shape: Shape, runs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each tile's entries and seeds, with a row for each device."""
        seeds, mesh = self.experiment.seeds, self.experiment.mesh
        pieces = [
            [
                own[np.minimum(first + np.arange(size), len(own) - 1)]
                for first in range(0, len(own), size)
            ]
            for own, size in zip(
                (np.unique(runs // seeds), np.unique(runs % seeds)), shape, strict=True
            )
        ]
        every, count = list(itertools.product(*pieces)), 1 if mesh is None else mesh.size
        every += every[-1:] * (-len(every) % count)
        rows = (zip(*every[i : i + count], strict=True) for i in range(0, len(every), count))
        return [(np.stack(entries), np.stack(seeds)) for entries, seeds in rows]

    def _tile(self, layout: Layout, entries: Any, seeds: Any, wanted: Any = None) -> Tile:
        experiment = self.experiment
        runs = (entries[:, None, :] * experiment.seeds + seeds[:, :, None]).ravel()
        live = np.zeros(len(runs), bool)
        live[np.unique(runs, return_index=True)[1]] = True
        if wanted is not None and len(wanted) < len(self.runs):
            live &= np.isin(runs, wanted)
        inputs = layout.inputs(self.group.values, experiment.seed_bits, entries, seeds)
        return Tile(runs, live, layout.axes, layout, self._spread(inputs))

    def _spread(self, arrays: Tree) -> Tree:
        mesh = self.experiment.mesh
        return arrays if mesh is None else devices.place(arrays, mesh, devices.SPLIT)

    def _own_starts(self, tile: Tile) -> Tree:
        rows = np.searchsorted(self.runs, tile.runs).reshape(tile.axes)
        return self._spread(jax.tree.map(lambda leaf: leaf[rows], self.group.starts))

    def stages(self, tile: Any) -> Stages:
        def make() -> Stages:
            start = self.program, tile.inputs, self._own_starts(tile), self._start
            return Stages(self.one_run, tile.layout, self._placement, start)

        return self._lookup.workspace.keep((tile.layout, self._outline, *self._placement[:4]), make)

    def observers(self, tile: Tile) -> list:
        """All that this tile will need, so that they compile side by side."""
        program, measures = self.program, self.group.measures
        needed = [stages.conclude] if program.concludes else []
        needed += [stages.observe] if len(self.experiment.records) > 1 or not needed else []
        found = [self.stages(tile).observer(fn, program, tile.inputs) for fn in needed]  # type: ignore[arg-type]
        return found + [
            self._measurer(tile, named) for named in (measures.metrics, measures.scorer) if named
        ]

    def _measurer(self, tile: Any, named: dict) -> Any:
        if (key := (tile.layout, *map(id, named.values()))) not in self._measurers:
            self._measurers[key] = self.stages(tile).measurer(_traced(named), tile.inputs)
        return self._measurers[key]

    def measure(self, tile: Any, named: dict) -> dict[str, Any]:
        if not named:
            return {}
        found = self._measurer(tile, named)(_traced(named), tile.inputs, tile.answer, None)
        for name in named.keys() - found.keys():
            entries = tile.runs.reshape(tile.axes) // self.experiment.seeds
            values = jax.tree.map(lambda leaf, own=entries: leaf[own], self.group.values)
            found[name] = named[name].over_runs(tile.answer, values, tile.axes)
        return {name: found[name] for name in named}

    def keep_best(self, tile: Any, improved: np.ndarray) -> None:
        """Take the tile's answer as the best of those of its live runs that have improved."""
        if improved.any():
            flags = np.zeros(len(tile.runs), bool)
            flags[tile.live] = improved
            own = self._spread(flags.reshape(tile.axes)), tile.answer, tile.carry.best
            tile.carry = tile.carry._replace(
                best=self.stages(tile).keep(None, Inputs({}, None), own, None)
            )

    def fill(self, tile: Tile) -> None:
        """Put the tile's arrays on its devices: from the runs' last tiles, or from the start."""
        runs = np.where(tile.live, tile.runs, tile.runs[tile.live.argmax()])
        if tile.carry is not None:
            arrays = tile.carry, tile.memory
        elif self._shelf.holders(runs[:1])[0] is None:
            arrays = self.stages(tile).start(
                self.program, tile.inputs, self._own_starts(tile), self._start
            )
        else:
            arrays = self._regrouped(runs, tile.axes)
        if isinstance(jax.tree.leaves(arrays)[0], np.ndarray):
            on_mesh = self.experiment.mesh is not None
            arrays = (
                self._spread(arrays)
                if on_mesh
                else jax.device_put(arrays, self._placement.sharding)
            )
        tile.carry, tile.memory = arrays
        self._shelf.put(tile)

    def _regrouped(self, runs: np.ndarray, axes: tuple) -> Tree:
        def part(tile: Tile) -> tuple:
            return tile.carry, tile.memory

        mesh = self.experiment.mesh
        if not self._is_on_accelerator(runs, part) or devices.spans_processes(mesh):
            stacked = self._shelf.on_host(runs, part)
            return jax.tree.map(lambda leaf: leaf.reshape(axes + leaf.shape[1:]), stacked)
        if mesh is None:
            return self._shelf.on_device(runs, part, axes, self._placement.sharding)
        pairs = zip(np.split(runs, mesh.size), mesh.devices.flat, strict=True)
        shards = [self._shelf.on_device(own, part, (1, *axes[1:]), device) for own, device in pairs]

        def join(*arrays: Any) -> Any:
            shape = mesh.size, *arrays[0].shape[1:]
            return jax.make_array_from_single_device_arrays(shape, self._placement.sharding, arrays)

        return jax.tree.map(join, *shards)

    def _is_on_accelerator(self, runs: np.ndarray, part: Callable) -> bool:
        holders = (jax.tree.leaves(part(tile))[0] for tile in set(self._shelf.holders(runs)))
        usual = not self.machine.is_cpu and self._placement.is_known
        return usual and all(isinstance(leaf, jax.Array) for leaf in holders)

    def collect(self, part: Callable[[Tile], Tree]) -> Tree:
        """The part of all this group's runs, along a first axis."""
        if self.experiment.mesh is None and self._is_on_accelerator(self.runs, part):
            return self._shelf.on_device(self.runs, part, self.runs.shape, self._placement.sharding)
        return self._shelf.on_host(self.runs, part)


def _traced(named: dict) -> dict[str, Traced]:
    return {name: fn for name, fn in named.items() if isinstance(fn, Traced)}
