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
from sgdkit.engine import host, plan
from sgdkit.engine.compiling import Compiled, Lookup, outline, signature
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.functions import trace
from sgdkit.engine.hooks import Hooks
from sgdkit.engine.judge import SCORE
from sgdkit.engine.layout import Inputs, Layout, Shape
from sgdkit.engine.plan import Plan
from sgdkit.engine.program import Program
from sgdkit.engine.rewriting import programs
from sgdkit.engine.stages import Placement, Stages
from sgdkit.engine.tiles import Shelf, Tile

# Shares of the memory that the program's own arrays leave: for the steps of the tiles in flight,
# for observing those, and for the tiles that wait their turn.
_STEPPING, _OBSERVING, _WAITING = 0.6, 0.15, 0.2
_CPU_OBSERVING_BYTES = 2**26  # More would be no quicker.


def first_run(experiment: Experiment, group: Group) -> tuple[Inputs, Tree, Tree]:
    """Return the inputs of a group's first run, what all runs begin from, and what it does."""
    entry = group.entries[0]
    values = jax.tree.map(lambda leaf: leaf[entry], group.values)
    own = jax.tree.map(lambda leaf: leaf[0], group.starts)
    return Inputs(values, experiment.seed_bits[0]), experiment.start, own


def look_up(program: Program, first: tuple[Inputs, Tree, Tree], *more: Any) -> Lookup:
    """Find what was compiled for this program before, if the user's code is still the same."""

    def exercise(program: Program, inputs: Inputs, *starts: Tree) -> Tree:
        return program.at(inputs.values).exercise(inputs.seed_bits, *starts)

    traced = (lambda: trace(exercise, program, *first)) if program.calls_user_code else None
    return Lookup((outline(program), signature(first), *more), traced)


class Runner:
    """The tiles of one group, and the compiled programs that they share."""

    def __init__(self, experiment: Experiment, group: Group, shelf: Shelf) -> None:
        self.experiment, self.group, self._shelf = experiment, group, shelf
        self.runs, self._first = experiment.runs_of(group), first_run(experiment, group)
        self.program: Program
        arrays, mesh = (group.program, experiment.start), experiment.mesh
        self.program, self._start = (
            arrays if mesh is None else devices.place(arrays, mesh, devices.WHOLE)
        )
        self._unfed = self.program
        self.first, self.fed_until = int(experiment.first), 0
        self.clock_mesh = mesh or experiment.data_mesh  # Its processes must agree on each leg.

        self.machine = machine = host.Machine.of(arrays)
        gpu = experiment.gpu_forms or platforms.takes_gpu_forms(arrays)
        rewrites = programs.is_enabled() and machine.is_cpu and not gpu
        self._rewrite = programs.for_cpu if rewrites else programs.as_written
        self._variant = mesh, experiment.keeps_best, self._rewrite
        self._lookup = look_up(group.program, self._first, *self._variant)
        self._lookups = {self._lookup.workspace.outline[0]: self._lookup}  # by a chunk's shapes

        measures = group.measures
        self.judge = experiment.judge(group)
        self.scorer = {} if experiment.follows_score else measures.scorer
        self.on_host = {
            key: fn
            for key, fn in measures.on_host.items()
            if key != SCORE or experiment.follows_score
        }
        self.traced_names = measures.shapes(self.hooks.shapes[0].totals[0]).keys()
        self.from_host = self._score_from_host()
        self.row_shapes = self.hooks.row_shapes(self.program, self.judge, self.from_host)
        self.last_shapes = self.judge.last_shapes(self.row_shapes)

        self.threads = 1 if self.clock_mesh else machine.cores
        self.plan = Plan(self.hooks.work, machine, self.threads if mesh is None else mesh.size)
        self._room = (
            machine.memory - tree.nbytes(self.program) / (experiment.data_mesh or np.ones(1)).size
        )
        self._placement = self._placed(arrays, gpu)
        self.shapes: list[Shape] = []

    def _score_from_host(self) -> dict[str, jax.ShapeDtypeStruct]:
        """Of what the host measures, the device needs only the score."""
        name = self.judge.score
        is_theirs = SCORE in self.on_host if name == SCORE else name not in self.traced_names
        if not (name and self.on_host and is_theirs):
            return {}
        return {name: jax.ShapeDtypeStruct((), tree.dtype(self.hooks.answer))}

    def _placed(self, arrays: Tree, gpu: bool) -> Placement:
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
        options = self.program.compiler_options
        if programs.is_enabled():
            runs = min(self.experiment.runs, self.plan.workers)
            options = plan.compiler_options(self.hooks.work, self.machine, runs) | options
        widest = max((own.size for own in self.row_shapes.metrics.values()), default=1)
        return Placement(sharding, is_known, gpu, spare, tuple(options.items()), widest)

    @property
    def hooks(self) -> Hooks:
        args = self.program, self._first, self.experiment.keeps_best, self._rewrite
        return self._lookup.workspace.keep("hooks", lambda: Hooks(*args))

    def feed(self, chunk: Any, count: Count, until: int) -> None:
        program, mesh = self.group.program.fed(chunk, count), self.experiment.mesh
        if (shapes := outline(program)) not in self._lookups:
            self._lookups[shapes] = look_up(program, self._first, *self._variant)
        if mesh is not None:  # Only the chunk is sent again.
            pairs = zip(*map(jax.tree.leaves, (self.group.program, self._unfed)), strict=True)
            sent = {id(leaf): placed for leaf, placed in pairs}
            program = jax.tree.map(
                lambda v: sent[id(v)] if id(v) in sent else devices.place(v, mesh, devices.WHOLE),
                program,
            )
        old, self.program, self._lookup = (
            (self.program, self._lookup),
            program,
            self._lookups[shapes],
        )
        try:
            self.hooks  # noqa: B018  # The user's code may refuse a batch of a new shape.
            self._lookup.seal()
        except Exception:
            self.program, self._lookup = old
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
            compiled = self.begin_compiling(tile)
            self._lookup.seal()
            if first.runs == 1 or (excess := self._excess(compiled)) <= 1:
                break
            runs, spare = int(0.9 * first.runs / excess), self._placement.spare_bytes / excess
            first, shapes = self.plan.shape(entries, seeds, max(runs, 1)), None
            self._placement = self._placement._replace(spare_bytes=spare)
        self.shapes = shapes or [first, self.plan.after_pruning(first, self._stages(), seeds)]

    def _excess(self, compiled: list[Compiled]) -> float:
        """Return what the tiles in flight need by XLA's analysis, over what they may have."""
        needed = max(sum(own.memory) for own in compiled) - (self.machine.memory - self._room)
        return needed * self.threads / max((_STEPPING + _OBSERVING) * self._room, 1)

    def _stages(self) -> list[tuple[int, int]]:
        """Return this group's likely entries after each cut, with their steps until the next."""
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
        fits = runs * tree.nbytes(self.hooks.shapes) < _WAITING * self._room
        return fits or runs <= self.shapes[0].runs

    def arrange(self, runs: np.ndarray) -> list[Tile]:
        """Return tiles for these runs. Each is filled when its turn comes."""
        if not len(runs):
            return []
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
        """Cut the runs into tiles.

        Each gets its entries and its seeds, in a row for each device.
        """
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
        return Tile(runs, live, layout.axes, layout, self.spread(inputs))

    def spread(self, arrays: Tree) -> Tree:
        """Give each device its share of a tile's arrays."""
        mesh = self.experiment.mesh
        return arrays if mesh is None else devices.place(arrays, mesh, devices.SPLIT)

    def _own_starts(self, tile: Tile) -> Tree:
        rows = np.searchsorted(self.runs, tile.runs).reshape(tile.axes)
        return self.spread(jax.tree.map(lambda leaf: leaf[rows], self.group.starts))

    def stages(self, tile: Any) -> Stages:
        key = tile.layout, self._placement
        make = functools.partial(Stages, self.hooks, tile.layout, self._placement)
        return self._lookup.workspace.keep(key, make)

    def begin_compiling(self, tile: Tile) -> list[Compiled]:
        """Trace all that this tile will need, so that it compiles side by side."""
        stages, program = self.stages(tile), (self.program, tile.inputs)
        start = stages.start(*program, self._own_starts(tile), self._start)
        return [
            start,
            self.stretch(tile, self.gap(tile)),
            self.conclude(tile),
            stages.read(*program),
        ]

    def gap(self, tile: Tile) -> int | None:
        """Return the steps between records, if the tile's stretch has that number compiled in."""
        if self.on_host:
            return None
        return plan.regular_gap(self.hooks, self.stages(tile).form, self.experiment.records)

    def stretch(self, tile: Any, gap: int | None) -> Compiled:
        return self.stages(tile).stretch(self.program, tile.inputs, self.judge, self.from_host, gap)

    def conclude(self, tile: Any) -> Compiled:
        return self.stages(tile).conclude(self.program, tile.inputs, self.scorer)

    def fill(self, tile: Tile) -> None:
        """Put the tile's arrays on its devices: from the runs' last tiles, or from the start."""
        runs = np.where(tile.live, tile.runs, tile.runs[tile.live.argmax()])
        if tile.carry is not None:
            arrays = tile.carry, tile.memory
        elif self._shelf.holders(runs[:1])[0] is None:
            args = self.program, tile.inputs, self._own_starts(tile), self._start
            arrays = self.stages(tile).start(*args)(*args)
        else:
            arrays = self._regrouped(runs, tile.axes)
        if isinstance(jax.tree.leaves(arrays)[0], np.ndarray):
            on_mesh = self.experiment.mesh is not None
            arrays = (
                self.spread(arrays) if on_mesh else jax.device_put(arrays, self._placement.sharding)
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

    def results(self, with_states: bool) -> tuple[Tree, Tree]:
        """Return the answers and the states of all the runs, each along a first axis."""

        def parts(tile: Tile) -> tuple:
            return tile.answer, tile.carry.state if with_states else None

        # An answer is often a part of the state, and then it is collected only once.
        found = [jax.tree.flatten(parts(own)) for own in set(self._shelf.holders(self.runs))]
        names = [*zip(*([*map(id, leaves)] for leaves, _ in found), strict=True)]
        distinct = {name: position for position, name in enumerate(names)}

        def part(tile: Tile) -> list:
            leaves = jax.tree.leaves(parts(tile))
            return [leaves[position] for position in distinct.values()]

        if self.experiment.mesh is None and self._is_on_accelerator(self.runs, part):
            arrays = self._shelf.on_device(
                self.runs, part, self.runs.shape, self._placement.sharding
            )
        else:
            arrays = self._shelf.on_host(self.runs, part)
        by_name = dict(zip(distinct, arrays, strict=True))
        return jax.tree.unflatten(found[0][1], [by_name[name] for name in names])
