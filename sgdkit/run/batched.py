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
from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.control import under_jit
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method
from sgdkit.problems.base import Problem
from sgdkit.run import grid, loop, records, request, tiles
from sgdkit.run.loop import Clock, Mode, Run
from sgdkit.run.progress import Bar, Pace
from sgdkit.run.stopping import Status


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _start(
    mode: Mode,
    keys: tuple,
    entries: int,
    problem: Problem,
    method: Method,
    values: list,
    words: Any,
    x0: Tree,
    steps: Any,
    resume: Any,
) -> Run:
    def one(values: list, words: Any, resume: Any) -> Run:
        numbers = grid.configure(problem, method, dict(zip(keys, values, strict=True)))
        return loop.start(mode, *numbers, x0, steps, words, resume)

    inner = jax.vmap(one, (0, None, 0), axis_size=entries)
    return jax.vmap(inner, (None, 0, 0))(values, words, resume)


@functools.partial(jax.jit, static_argnums=0)
def _advance(
    keys: tuple,
    problem: Problem,
    method: Method,
    values: list,
    words: Any,
    run: Run,
    clock: Clock,
    marks: Count,
    stop: Count,
) -> tuple[Run, Clock]:
    def one(values: list, words: Any, run: Run) -> tuple[Run, Clock]:
        numbers = grid.configure(problem, method, dict(zip(keys, values, strict=True)))
        return loop.advance(Mode(None, None), *numbers, run, words, clock, marks, stop, None)

    inner = jax.vmap(one, (0, None, 0), (0, None))
    return jax.vmap(inner, (None, 0, 0), (0, None))(values, words, run)


class Layout(NamedTuple):
    shape: tuple[int, ...]  # of the whole sweep
    entries: int  # in a tile
    seeds: int
    keep_state: bool

    @property
    def flat(self) -> tuple[int, int]:
        return math.prod(self.shape[:-1]), self.shape[-1]

    def tiles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each tile's entries and seeds. A short tile repeats its last, so all compile as one."""
        cuts = [
            [np.minimum(first + np.arange(size), total - 1) for first in range(0, total, size)]
            for total, size in zip(self.flat, (self.entries, self.seeds), strict=True)
        ]
        return list(itertools.product(*cuts))

    def place(self, arrays: Tree) -> Tree:
        """On the device, unless they would crowd it."""
        return jax.device_put(arrays) if 4 * tree.nbytes(arrays) < tiles.device_memory() else arrays


class Tile(NamedTuple):
    values: list
    words: Any
    run: Run
    clock: Clock


@dataclasses.dataclass
class Job:
    mode: Mode
    keys: tuple[str, ...]
    problem: Problem
    method: Method
    x0: Tree
    marks: np.ndarray
    dtype: Any

    def lay_out(self, shape: tuple, first: tuple, like: Tree, tile_size: int | None) -> Layout:
        problem, method = first
        state = method._state_bytes(problem, like) + 4 * tree.nbytes(like) + 4 * records.CAPACITY
        hot = 3 * tree.nbytes(like) + 64
        peak = 4 * state + problem._scratch_bytes(like, method.batch_size)
        flat = math.prod(shape[:-1]), shape[-1]
        entries, seeds = tiles.shape(*flat, hot, peak, tile_size, tiles.cores())
        return Layout(shape, entries, seeds, 4 * state * math.prod(shape) < tiles.host_memory())

    def begin(self, layout: Layout, numbers: list, words: Any, state: Any, tile: tuple) -> Tile:
        entries, seeds = tile
        index = np.unravel_index(entries, layout.shape[:-1]) if numbers else ()
        values = [grid.entry(v, i) for v, i in zip(numbers, index, strict=True)]
        count, resume = Count.of(0), None
        if state is not None:
            everywhere = (*(i[None, :] for i in index), seeds[:, None])
            count, resume = (
                grid.entry(state.count, (0,) * len(layout.shape)),
                grid.entry(state, everywhere),
            )
        steps = np.asarray(self.marks[-1], self.dtype)
        static = self.mode, self.keys, len(entries)
        run = _start(
            *static, self.problem, self.method, values, words[seeds], self.x0, steps, resume
        )
        return Tile(values, words[seeds], run, request.clock_at(count))

    def go_on(self, tile: Tile, stop: int) -> Tile:
        marks = Count.of(records.padded(self.marks))
        run, clock = _advance(self.keys, self.problem, self.method, *tile, marks, Count.of(stop))
        return tile._replace(run=run, clock=clock)

    def run(
        self,
        layout: Layout,
        numbers: list,
        words: Any,
        state: Any,
        first_round: Callable,
        progress: bool | None,
    ) -> tuple[Run, Any]:
        """All the runs, shaped like the sweep, and the count of steps before them."""
        steps = int(self.marks[-1])
        begin = functools.partial(self.begin, layout, numbers, words, state)
        if under_jit() or tree.is_traced(self.problem, self.method, self.x0, numbers, words, state):
            tile = self.go_on(begin(tuple(map(np.arange, layout.flat))), steps)
            run = self._trim(tile.run, layout._replace(keep_state=True))
            run = jax.tree.map(lambda v: v.swapaxes(0, 1).reshape(layout.shape + v.shape[2:]), run)
            return run, tile.clock.elapsed.until(tile.clock.count)

        every, results = layout.tiles(), _Results(layout)
        pace = Pace(first_round(layout.entries * layout.seeds))

        def work(tile: tuple, cancelled: threading.Event) -> int:
            current, done = begin(tile), 0
            before = int(current.clock.count)
            for stop in pace.stops(done, steps):
                current = self.go_on(current, stop)
                going = np.asarray(current.run.verdict.status) == Status.MAX_STEPS
                bar.add((stop if going.any() else steps) - done)
                if cancelled.is_set() or not going.any():
                    break
                done = stop
            results.write(tile, self._trim(current.run, layout))
            return before

        with Bar(steps * len(every), progress) as bar:
            before, *_ = tiles.in_threads(work, every, tiles.cores())
        return results.whole(), before

    def _trim(self, run: Run, layout: Layout) -> Run:
        values = run.verdict.values
        values = values if tree.is_traced(values) else np.asarray(values)
        run = run._replace(verdict=run.verdict._replace(values=values[..., : len(self.marks)]))
        if layout.keep_state:
            return run
        return Run(None, loop.Output(run.output.name), run.verdict)  # type: ignore[arg-type]


class _Results:
    """Host arrays for the whole sweep, filled a tile at a time."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._lock, self._arrays = layout, threading.Lock(), None

    def write(self, tile: tuple, run: Run) -> None:
        run = jax.device_get(run)
        with self._lock:
            if self._arrays is None:
                flat = self._layout.flat
                self._arrays = jax.tree.map(lambda v: np.empty(flat + v.shape[2:], v.dtype), run)
        for whole, part in zip(jax.tree.leaves(self._arrays), jax.tree.leaves(run), strict=True):
            whole[tile[0][None, :], tile[1][:, None]] = part

    def whole(self) -> Run:
        return jax.tree.map(lambda v: v.reshape(self._layout.shape + v.shape[2:]), self._arrays)
