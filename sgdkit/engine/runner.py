"""Compiling one group's program, and laying its runs out in tiles that fit."""

import functools
import itertools
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices, platforms
from sgdkit.core.xla.scattered import Scattered
from sgdkit.engine import plan
from sgdkit.engine.blocks import power_of_two
from sgdkit.engine.compiling import Compiled, Lookup, outline, signature
from sgdkit.engine.constants import Residence
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.functions import trace
from sgdkit.engine.hooks import Hooks
from sgdkit.engine.judge import SCORE
from sgdkit.engine.layout import Inputs, Layout, Shape
from sgdkit.engine.machine import Machine
from sgdkit.engine.plan import Plan
from sgdkit.engine.program import Program
from sgdkit.engine.rewriting import programs
from sgdkit.engine.site import bytes_on_a_device
from sgdkit.engine.stages import Placement, Stages, one_of
from sgdkit.engine.tiles import Shelf, Tile

# Shares of the free memory: for the steps of the tiles in flight,
# for observing those, and for the tiles that wait their turn.
_STEPPING, _OBSERVING, WAITING = 0.6, 0.15, 0.2
_CPU_OBSERVING_BYTES = 2**26  # More would be no quicker.


def first_run(experiment: Experiment, group: Group) -> tuple[Inputs, Tree, Tree]:
    """Return the inputs of a group's first run, what all runs begin from, and what it does."""
    entry = group.entries[0]
    values = jax.tree.map(lambda leaf: leaf[entry], group.values)
    own = jax.tree.map(lambda v: one_of(v) if isinstance(v, Scattered) else v[0], group.starts)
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
        self.experiment, self.group, self.shelf = experiment, group, shelf
        self.runs, self._first = experiment.runs_of(group), first_run(experiment, group)
        self.site = site = experiment.site
        self.first, self.fed_until = int(experiment.first), 0
        arrays = group.program, experiment.start
        if site is not None:
            site.check_same(arrays, "The data, or an array that your functions read,")
        self.home, is_known = _home_of(arrays, experiment)
        # Where XLA decides the devices, the program's own arrays say which, and so they stay.
        self._residence = Residence(self.home if is_known else None)
        self.program: Program
        self.program, self.start = self._residence(arrays)
        self.residence = Residence(self.home)  # for what metrics and compiled programs read

        self.machine = machine = _machine_of(arrays, experiment)
        gpu = experiment.gpu_forms or platforms.takes_gpu_forms(arrays)
        rewrites = programs.is_enabled() and machine.is_cpu and not gpu
        self._rewrite = programs.for_cpu if rewrites else programs.as_written
        self._variant = site, experiment.keeps_best, self._rewrite
        self._lookup = look_up(group.program, self._first, *self._variant)
        self._lookups = {self._lookup.workspace.outline[0]: self._lookup}  # by a chunk's shapes

        measures, judge = group.measures, experiment.judge(group)
        self.judge = judge._replace(functions=self.residence(judge.functions))
        self.scorer = {} if experiment.follows_score else self.residence(measures.scorer)
        self.on_host = {
            key: fn
            for key, fn in measures.on_host.items()
            if key != SCORE or experiment.follows_score
        }
        self.traced_names = measures.shapes(self.hooks.shapes[0].totals[0]).keys()
        self.from_host = self._score_from_host()
        self.row_shapes = self.hooks.row_shapes(self.program, self.judge, self.from_host)
        self.last_shapes = self.judge.last_shapes(self.row_shapes)

        self.threads = 1 if experiment.mesh else machine.cores
        self.run_bytes = bytes_on_a_device(self.hooks.shapes, self.hooks.specs, site)
        # A run's work is counted in all, so it is held against the memory of all its devices.
        self._parts = max(tree.nbytes(self.hooks.shapes) // max(self.run_bytes, 1), 1)
        pooled = machine._replace(memory=machine.memory * self._parts)
        self.plan = Plan(self.hooks.work, pooled, site.width if site else self.threads)
        self.placement = self._placed(is_known, gpu)
        self.shapes: list[Shape] = []

    def _score_from_host(self) -> dict[str, jax.ShapeDtypeStruct]:
        """Of what the host measures, the device needs only the score."""
        name = self.judge.score
        is_theirs = SCORE in self.on_host if name == SCORE else name not in self.traced_names
        if not (name and self.on_host and is_theirs):
            return {}
        return {name: jax.ShapeDtypeStruct((), tree.dtype(self.hooks.answer))}

    def _placed(self, is_known: bool, gpu: bool) -> Placement:
        spare = _OBSERVING * self.plan.machine.memory / self.threads
        if self.machine.is_cpu:
            spare = min(spare, max(_CPU_OBSERVING_BYTES, tree.nbytes(self.program) / 4))
        spare = power_of_two(spare)  # The free memory varies, and that should not compile anew.
        options = self._options(starting=False), self._options(starting=True)
        widest = max((own.size for own in self.row_shapes.metrics.values()), default=1)
        return Placement(self.home, is_known, gpu, spare, *options, widest)

    def _options(self, starting: bool) -> tuple:
        options = self.program.compiler_options
        if programs.is_enabled():
            runs = min(self.experiment.runs, self.plan.workers)
            options = plan.compiler_options(self.hooks.work, self.machine, runs, starting) | options
        return tuple(options.items())

    @property
    def hooks(self) -> Hooks:
        args = self.program, self._first, self.experiment.keeps_best, self._rewrite
        return self._lookup.workspace.keep("hooks", lambda: Hooks(*args))

    def feed(self, chunk: Any, count: Count, until: int) -> None:
        program = self.group.program.fed(chunk, count)
        if (shapes := outline(program)) not in self._lookups:
            self._lookups[shapes] = look_up(program, self._first, *self._variant)
        # The last residence still has all but the chunk, so only that is sent.
        residence = Residence(self.home if self.placement.is_known else None)
        program, self._residence = residence(program), residence
        old = self.program, self._lookup
        self.program, self._lookup = program, self._lookups[shapes]
        try:
            self.hooks  # noqa: B018  # The user's code may refuse a batch of a new shape.
            self._lookup.seal()
        except Exception:
            self.program, self._lookup = old
            raise
        self.fed_until = until

    @property
    def _entries(self) -> int:
        """The entries to shape the tiles for. A lone run has no axis, so it keeps its own shape."""
        usual = self.experiment.runs > 1 and self.experiment.usual_entries
        return usual or len(self.group.entries)

    def prepare(self, shapes: list[Shape] | None = None) -> None:
        """Settle the shapes of the tiles, and have what they need compiled."""
        entries, seeds = self._entries, self.experiment.seeds
        asked = self.experiment.tile_size
        if self.experiment.is_sharded and asked and shapes and shapes[0].runs > asked:
            shapes = None  # The checkpoint's tiles suited another mesh.
        most = asked or self.plan.most_runs()
        first = (
            self.plan.shape(entries, seeds, most)
            if asked
            else self.plan.spread(entries, seeds, most)
        )
        while True:
            first = shapes[0] if shapes else first
            tile = self._tile(Layout(first, self.site), *self._cut(first, self.runs)[0])
            self.begin_compiling(tile)
            self._lookup.seal()
            if first.runs == 1 and min(self.threads, len(self.runs)) == 1:
                break
            room = max((_STEPPING + _OBSERVING) * self.machine.memory, 1)
            if (excess := self.needed(tile) * self.threads / room) <= 1 or first.runs == 1:
                self.threads = min(max(int(self.threads / max(excess, 1)), 1), self.threads)
                break
            runs, spare = int(0.9 * first.runs / excess), self.placement.spare_bytes / excess
            first, shapes = self.plan.shape(entries, seeds, max(runs, 1)), None
            self.placement = self.placement._replace(spare_bytes=power_of_two(spare))
        self.shapes = shapes or [first, self.plan.after_pruning(first, self._stages(), seeds)]

    def needed(self, tile: Any) -> int:
        """Return the bytes that the tile needs on each device, by XLA's analysis."""
        start, *others = self.begin_compiling(tile)
        own = tile.layout.shape.runs * self.run_bytes + max(c.further_bytes for c in others)
        # What a compiled program closes over was sent after the free memory was measured.
        read = {id(array): array for compiled in others for array in compiled.large}
        return max(own, start.further_bytes) + tree.nbytes([*read.values()])

    def _stages(self) -> list[tuple[int, int]]:
        """Return this group's likely entries after each cut, with their steps until the next."""
        cuts = self.experiment.cuts
        share = self._entries * self.experiment.seeds / self.experiment.runs
        ends = itertools.pairwise([*cuts, int(self.experiment.records[-1])])
        return [(max(round(cuts[begin] * share), 1), end - begin) for begin, end in ends]

    def halve_tiles(self, shape: Shape) -> None:
        smaller = self.plan.shape(shape.entries, shape.seeds, shape.runs // 2)
        self.shapes = [own if own.runs < shape.runs else smaller for own in self.shapes]
        spare = power_of_two(self.placement.spare_bytes / 2)
        self.placement = self.placement._replace(spare_bytes=spare)

    @property
    def share(self) -> float:
        """The share of a device's free memory that the states of all the runs would take."""
        runs = self.experiment.runs / (self.site.width if self.site else 1)
        return runs * self.run_bytes / self.machine.memory

    @functools.cached_property
    def waits_on_device(self) -> bool:
        """Whether the states of all the runs can stay on their devices."""
        in_flight = self.shapes[0].runs * self.plan.workers
        return self.share < WAITING or in_flight >= self.experiment.runs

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
        tiles = (self._tile(Layout(shape, self.site), *cut, runs) for cut in self._cut(shape, runs))
        return [tile for tile in tiles if tile.live.any()]

    def _cut(self, shape: Shape, runs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Cut the runs into tiles.

        Each gets its entries and its seeds, in a row for each device.
        """
        seeds = self.experiment.seeds
        pieces = [
            [
                own[np.minimum(first + np.arange(size), len(own) - 1)]
                for first in range(0, len(own), size)
            ]
            for own, size in zip(
                (np.unique(runs // seeds), np.unique(runs % seeds)), shape, strict=True
            )
        ]
        every, count = list(itertools.product(*pieces)), self.site.width if self.site else 1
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
        return Tile(runs, live, layout.axes, layout, self.spread(inputs, layout.axes))

    def spread(self, arrays: Tree, axes: tuple, specs: Tree = devices.WHOLE) -> Tree:
        """Give each device its share of the arrays of a tile with these axes."""
        if self.site is None:
            return jax.tree.map(lambda v: np.asarray(v) if isinstance(v, Scattered) else v, arrays)
        return self.site.place(arrays, len(axes), specs)

    def stages(self, tile: Any) -> Stages:
        key = tile.layout, self.placement
        make = functools.partial(Stages, self.hooks, tile.layout, self.placement)
        return self._lookup.workspace.keep(key, make)

    def begin_compiling(self, tile: Tile) -> list[Compiled]:
        """Trace all that this tile will need, so that it compiles side by side."""
        stages, program = self.stages(tile), (self.program, tile.inputs)
        own = stages.like(self.group.starts)
        compiled = [
            stages.start(*program, own, self.start),
            self.stretch(tile, self.gap(tile)),
            self.conclude(tile),
            stages.read(*program),
        ]
        self.residence([each.large for each in compiled])
        return compiled

    def gap(self, tile: Tile) -> int | None:
        """Return the steps between records, if the tile's stretch has that number compiled in."""
        if self.on_host:
            return None
        return plan.regular_gap(self.hooks, self.stages(tile).form, self.experiment.records)

    def stretch(self, tile: Any, gap: int | None) -> Compiled:
        return self.stages(tile).stretch(self.program, tile.inputs, self.judge, self.from_host, gap)

    def conclude(self, tile: Any) -> Compiled:
        return self.stages(tile).conclude(self.program, tile.inputs, self.scorer)


def _home_of(arrays: Tree, experiment: Experiment) -> tuple[Any, bool]:
    """Return the sharding of an array that each device has whole, and if the runs' is known."""
    if experiment.mesh is not None:
        return jax.NamedSharding(experiment.mesh, devices.WHOLE), experiment.site is not None
    placed = [leaf.sharding for leaf in jax.tree.leaves(arrays) if getattr(leaf, "committed", 0)]
    if not placed or any(len(sharding.device_set) > 1 for sharding in placed):
        return None, not placed
    is_named = isinstance(placed[0], jax.NamedSharding)
    return placed[0].update(spec=devices.WHOLE) if is_named else placed[0], True


def _machine_of(arrays: Tree, experiment: Experiment) -> Machine:
    """On a mesh, the device with the least free memory stands for all."""
    if (mesh := experiment.mesh) is None:
        return Machine.of(arrays)
    found = []
    for device in mesh.local_devices:
        with jax.default_device(device):
            found.append(Machine.of())
    least = min(found, key=lambda own: own.memory)
    return least._replace(memory=int(devices.from_each_process(least.memory, mesh).min()))
