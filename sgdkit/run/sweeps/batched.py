"""The driver under nested `vmap`, one tile of a sweep at a time.

Seeds are the outer axis and grid entries the inner one, so that a seed's batch is gathered once
and its gradients for all the entries are one matrix product.
"""

import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.devices import SPLIT, WHOLE
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method
from sgdkit.problems.base import Problem
from sgdkit.problems.costs import scratch_bytes
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.training import Training
from sgdkit.run import request
from sgdkit.run.descent import blocks, driver, records
from sgdkit.run.descent.blocks import Mode
from sgdkit.run.descent.driver import Run
from sgdkit.run.descent.outputs import Output
from sgdkit.run.descent.recorder import Clock, Outcome
from sgdkit.run.host import rounds
from sgdkit.run.host.progress import Pace
from sgdkit.run.host.rounds import Tile
from sgdkit.run.sweeps import grid, tiles
from sgdkit.run.sweeps.measures import Measures


class _Start(NamedTuple):
    x0: Tree


class Inputs(NamedTuple):
    """What differs between the runs."""

    numbers: list  # each key's values
    positions: list  # which of them each entry takes
    seed_bits: Any
    starts: Tree  # one for each seed, or `None`
    state: Any  # one for each entry and seed, or `None`


def _over_tile(one: Callable, entries: int, mesh: Mesh | None) -> Callable:
    """`one(shared, values, seed_bits, run, clock)` for every run of a tile on each device."""

    def tile(shared: Any, values: list, seed_bits: Any, run: Any, clock: Any) -> tuple[Run, Any]:
        def nested(values: list, seed_bits: Any, run: Any) -> tuple[Run, Any]:
            return one(shared, values, seed_bits, run, grid.entry(clock, 0))

        inner = jax.vmap(nested, (0, None, 0), (0, None), axis_size=entries)
        run, clock = jax.vmap(inner, (None, 0, 0), (0, None))(values, seed_bits, run)
        return run, jax.tree.map(lambda leaf: leaf[None], clock)

    return tile if mesh is None else devices.on_each(tile, mesh, (WHOLE, *[SPLIT] * 4), SPLIT)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _start(mode: Mode, keys: tuple, entries: int, mesh: Any, shared: tuple, tile: Tile) -> tuple:
    def one(shared: tuple, values: list, seed_bits: Any, resume: Any, clock: Clock) -> tuple:
        numbers = grid.configure(*shared[:2], dict(zip(keys, values, strict=True)))  # type: ignore[call-arg]
        x0, resume = (resume.x0, None) if isinstance(resume, _Start) else (shared[2], resume)
        return driver.start(mode, *numbers, x0, shared[3], seed_bits, resume), clock

    return _over_tile(one, entries, mesh)(shared, *tile)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _advance(mode: Mode, keys: tuple, entries: int, mesh: Any, shared: tuple, tile: Tile) -> tuple:
    def one(shared: tuple, values: list, seed_bits: Any, run: Run, clock: Clock) -> tuple:
        problem, method, record_steps, stop = shared
        numbers = grid.configure(problem, method, dict(zip(keys, values, strict=True)))
        return driver.advance(mode, *numbers, run, seed_bits, clock, record_steps, stop, None)

    return _over_tile(one, entries, mesh)(shared, *tile)


class Layout(NamedTuple):
    shape: tuple[int, int]  # all the entries and seeds
    entries: int  # in a tile
    seeds: int
    keep_state: bool
    on_device: bool = False  # whether the results stay there

    def tiles(self) -> list[tuple[np.ndarray, ...]]:
        """Each tile's entries and seeds. A short tile repeats its last, so all compile as one."""
        cuts = [
            [np.minimum(first + np.arange(size), total - 1) for first in range(0, total, size)]
            for total, size in zip(self.shape, (self.entries, self.seeds), strict=True)
        ]
        return list(itertools.product(*cuts))


@dataclasses.dataclass
class Job:
    mode: Mode
    keys: tuple[str, ...]
    problem: Problem
    method: Method
    x0: Tree
    record_steps: np.ndarray
    dtype: Any
    mesh: Mesh | None
    horizon: int  # the steps that default step sizes are made for
    measures: Measures

    def __post_init__(self) -> None:
        self._lock = threading.Lock()
        self._traced: set = set()
        self.machine = tiles.Machine.holding(self.problem, self.x0)

    def _call(self, program: Any, *args: Any) -> Any:
        """Lock the first call, so that only one thread traces the program."""
        if self.workers > 1 and program not in self._traced:
            with self._lock:
                program.trace(*args)
                self._traced.add(program)
        return program(*args)

    @property
    def workers(self) -> int:
        sharded = self.mesh is not None or mesh_of_rows(self.problem) is not None
        return 1 if sharded else self.machine.cores

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def lay_out(
        self, shape: tuple[int, int], first: tuple, template: Tree, tile_size: int | None
    ) -> Layout:
        problem, method = first
        state = (
            method.cost(problem, template).state_bytes
            + 4 * tree.nbytes(template)
            + 4 * records.CAPACITY
        )
        hot = 3 * tree.nbytes(template) + 64
        peak = 4 * state + scratch_bytes(problem, template, method.batch_size)
        runs, workers, machine = math.prod(shape), self.workers * self.devices, self.machine
        if not machine.is_cpu:
            peak += blocks.GATHERED_BYTES / shape[0]
        most = tile_size or min(machine.most_runs(shape[0], hot, peak), -(-runs // workers))
        if machine.is_cpu and _is_large_network(problem, method, template):
            most = tile_size or 1
        stays = 4 * state * runs < machine.memory and not devices.spans_processes(self.mesh)
        keep_state = 4 * state * runs < tiles.host_memory()
        on_device = stays and not machine.is_cpu
        return Layout(
            shape, *tiles.shape(*shape, most, workers), keep_state or on_device, on_device
        )

    def begin(self, layout: Layout, inputs: Inputs, group: list) -> Tile:
        """One tile for each device, joined along their first axes."""
        entries, seeds = (np.stack(axis) for axis in zip(*group, strict=True))
        pairs = zip(inputs.numbers, inputs.positions, strict=True)
        values = [grid.entry(numbers, where[entries.ravel()]) for numbers, where in pairs]
        count, resume, places = None, None, np.broadcast_arrays(*_places(group, layout))
        if inputs.state is not None:
            count = grid.entry(inputs.state.count, (0, 0))
            resume = grid.entry(inputs.state, tuple(places))
        elif inputs.starts is not None:
            resume = _Start(grid.entry(inputs.starts, places[1]))
        clock = jax.tree.map(lambda v: v.reshape(1).repeat(len(group)), request.first_clock(count))
        tile = Tile(values, inputs.seed_bits[seeds.ravel()], resume, clock)
        tile = tile if self.mesh is None else devices.place(tile, self.mesh, SPLIT)
        shared = self.problem, self.method, self.x0, np.asarray(self.horizon, self.dtype)
        run, clock = self._call(
            _start, self.mode, self.keys, layout.entries, self.mesh, shared, tile
        )
        tables = {
            name: _empty_table(run.outcome.value, len(self.record_steps))
            for name in self.measures.metrics
        }
        return tile._replace(run=_with_metrics(run, tables or None), clock=clock)

    def go_on(self, layout: Layout, tile: Tile, done: int, stop: int) -> Tile:
        """Metrics are programs of their own, so that a new one does not compile the loop again."""
        for column, count in enumerate(self.record_steps if self.measures.metrics else ()):
            if done < count <= stop:
                tile = self._measured(layout, self._advanced(layout, tile, Count.of(count)), column)
                done = count
        return tile if done == stop else self._advanced(layout, tile, Count.of(stop))

    def _measured(self, layout: Layout, tile: Tile, column: Any) -> Tile:
        outcome, tables = tile.run.outcome, {}
        for name, fn in self.measures.metrics.items():
            values = self.measure(fn, outcome, layout)
            tables[name] = _written(outcome.metrics[name], column, values, outcome.status)
        return tile._replace(run=_with_metrics(tile.run, tables))

    def measure(self, fn: Callable, outcome: Outcome, layout: Layout) -> Any:
        is_model = isinstance(self.problem, Training)
        # On a CPU, networks are quicker one after another than side by side.
        at_once = 1 if is_model and self.machine.is_cpu else layout.entries * layout.seeds
        points = (outcome.x, outcome.model_state) if is_model else outcome.x
        return self.measures.apply(fn, points, at_once)

    def _advanced(self, layout: Layout, tile: Tile, stop: Count) -> Tile:
        shared = (
            self.problem,
            self.method,
            rounds.all_record_steps(self.record_steps),
            stop,
        )
        mode = self.mode._replace(output=None, runs=layout.entries * layout.seeds)
        bare = tile._replace(run=_with_metrics(tile.run, None))
        run, clock = self._call(_advance, mode, self.keys, layout.entries, self.mesh, shared, bare)
        return tile._replace(run=_with_metrics(run, tile.run.outcome.metrics), clock=clock)

    def run_traced(self, layout: Layout, inputs: Inputs) -> Run:
        def to_record(column: Any, tile: Tile) -> Tile:
            stop = grid.entry(jax.tree.map(jnp.asarray, Count.of(self.record_steps)), column)
            return self._measured(layout, self._advanced(layout, tile, stop), column)

        tile = self.begin(layout, inputs, layout.tiles())
        if self.measures.metrics:
            tile = jax.lax.fori_loop(0, len(self.record_steps), to_record, tile)
        else:
            tile = self.go_on(layout, tile, 0, self.record_steps[-1])
        return jax.tree.map(lambda v: v.swapaxes(0, 1), self._trim(tile.run, layout))

    def run(self, layout: Layout, inputs: Inputs, pace: Pace, progress: Any, saver: Any) -> Run:
        """All the runs, by entry and seed."""
        if self.mesh is not None:
            self.problem, self.x0 = devices.place((self.problem, self.x0), self.mesh, WHOLE)
        every, results = layout.tiles(), (_OnDevice if layout.on_device else _OnHost)(layout)
        every += every[-1:] * (-len(every) % self.devices)
        groups = [every[i : i + self.devices] for i in range(0, len(every), self.devices)]

        def finish(index: int, tile: Tile) -> None:
            results.write(
                groups[index],
                self._trim(tile.run if layout.on_device else devices.fetch(tile.run), layout),
            )

        begins = [functools.partial(self.begin, layout, inputs, group) for group in groups]
        go_on = functools.partial(self.go_on, layout)
        rounds.drive(
            begins, go_on, int(self.record_steps[-1]), pace, progress, saver, self.workers, finish
        )
        return results.whole()

    def _trim(self, run: Run, layout: Layout) -> Run:
        values = run.outcome.values[..., : len(self.record_steps)]
        run = run._replace(outcome=run.outcome._replace(values=values))
        if layout.keep_state:
            return run
        return Run(None, Output(run.output.name), run.outcome)  # type: ignore[arg-type]


def _is_large_network(problem: Problem, method: Method, template: Tree) -> bool:
    """Then each run has its own matrix products, and a CPU gains nothing by joining runs."""
    return isinstance(problem, Training) and method.cost(problem, template).operations > 2e6


def _with_metrics(run: Run, tables: dict | None) -> Run:
    return run._replace(outcome=run.outcome._replace(metrics=tables))


@functools.partial(jax.jit, static_argnums=1)
def _empty_table(value: Array, records: int) -> Array:
    return jnp.repeat(value[..., None] * jnp.nan, records, -1)


@jax.jit
def _written(table: Array, column: Any, values: Array, status: Array) -> Array:
    values = jnp.where(status == Status.DIVERGED.value, jnp.nan, values.astype(table.dtype))
    return table.at[..., column].set(values)


class _OnDevice:
    """The tiles' results, joined on the device once all are there."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._runs = layout, []  # type: ignore[var-annotated]
        self._positions = np.zeros(layout.shape, np.int32)

    def write(self, group: list, run: Run) -> None:
        where = _places(group, self._layout)
        count = len(group) * self._layout.seeds * self._layout.entries
        numbers = len(self._runs) * count + np.arange(count)
        self._positions[where] = numbers.reshape(-1, self._layout.entries)
        self._runs.append(run)

    def whole(self) -> Run:
        return _joined(self._runs, self._positions)


@jax.jit
def _joined(runs: list[Run], positions: Any) -> Run:
    def join(*parts: Any) -> Any:
        return jnp.concatenate([jax.lax.collapse(part, 0, 2) for part in parts])[positions]

    return jax.tree.map(join, *runs)


def _places(group: list, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The entry and the seed of each run in a group of tiles."""
    entries, seeds = (np.stack(axis) for axis in zip(*group, strict=True))
    return entries.repeat(layout.seeds, 0), seeds.reshape(-1, 1)


class _OnHost:
    """Host arrays for the whole sweep, filled a tile at a time."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._lock, self._arrays = layout, threading.Lock(), None

    def write(self, group: list, run: Run) -> None:
        with self._lock:
            if self._arrays is None:
                flat = self._layout.shape
                self._arrays = jax.tree.map(lambda v: np.empty(flat + v.shape[2:], v.dtype), run)
        for whole, part in zip(jax.tree.leaves(self._arrays), jax.tree.leaves(run), strict=True):
            whole[_places(group, self._layout)] = part

    def whole(self) -> Run:
        return cast(Run, self._arrays)
