"""The one host loop: feed, advance, observe, decide, save and report.

Tiles meet only where they must: at a cut, a checkpoint or the end of a chunk of data. Between those
each runs on its own, so that in a plain sweep only the tiles in flight take memory.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.engine import host
from sgdkit.engine.compiled import stages
from sgdkit.engine.compiled.blocks import HEALTHY, Round
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.program import Moment
from sgdkit.engine.results import Ledger, Results
from sgdkit.engine.saving.checkpoint import Checkpoint
from sgdkit.engine.status import Status
from sgdkit.engine.tiling.runner import Runner
from sgdkit.engine.tiling.tiles import Shelf, Tile


class _OutOfMemory(Exception):
    """A tile that can be halved did not fit."""


class Loop:
    def __init__(self, experiment: Experiment, checkpoint: Checkpoint | None = None) -> None:
        saved = checkpoint and checkpoint.saved
        if saved:
            experiment = dataclasses.replace(experiment, records=saved.records, cuts=saved.cuts)
        self.experiment, self._checkpoint, self._lock = experiment, checkpoint, threading.Lock()
        self.records, self._first = experiment.records, int(experiment.first)
        self.ledger = saved.ledger if saved else Ledger.empty(experiment.runs)
        if not experiment.cuts:  # The score may have changed, and is taken again.
            self.ledger.last.pop("score", None)
        self.shelf = Shelf(experiment.runs)
        self.runners = [Runner(experiment, group, self.shelf) for group in experiment.groups]
        if checkpoint is not None:
            checkpoint.restore(self.runners, self.shelf)
        for number, runner in enumerate(self.runners):
            runner.prepare(saved.shapes[number] if saved else None)
        self._tiles: list[tuple[Runner, Tile]] | None = None
        needed = sum(len(r.runs) * tree.nbytes(r.one_run.shapes) for r in self.runners)
        must_keep = experiment.runs == 1 or experiment.cuts or checkpoint is not None
        self._keeps_states = must_keep or 4 * needed < host.host_memory()

    def run(self) -> Results:
        experiment, checkpoint = self.experiment, self._checkpoint
        with host.Bar(self._total(), experiment.progress) as self._bar, self._chunks() as chunks:
            self._bar.add(int(self.ledger.steps.sum()))
            fed_until = 0
            while self._going().any() or self._revive():
                done = int(self.ledger.steps[self._going()].min())
                if chunks is not None and done >= fed_until:
                    fed_until = self._feed(chunks, done)
                stops = [int(self.records[-1]), *(cut for cut in experiment.cuts if cut > done)]
                stops += [] if chunks is None else [fed_until]
                stop = min(stops) if checkpoint is None else checkpoint.stop(done, min(stops))
                with checkpoint.timing(stop - done) if checkpoint else contextlib.nullcontext():
                    self._advance_all(stop)
                if stop in experiment.cuts:
                    self._prune(stop)
                if checkpoint is not None:
                    checkpoint.offer(self.ledger, stop, self.records, not self._going().any())
            self._bar.finish()
        return self.results()

    def results(self) -> Results:
        """Also for a loop that an exception has stopped."""
        for runner in self.runners:
            holders = self.shelf.holders(runner.runs)
            unread = [tile is None or tile.answer is None for tile in holders]
            for tile in self._arranged(runner, runner.runs[unread]):
                runner.fill(tile)
                runs = tile.runs[tile.live]
                self._read(runner, tile, int(self.ledger.steps[runs[0]]))
                scores = runner.measure(tile, runner.group.measures.scorer)
                column = self.ledger.recorded[runs[0]] - 1
                self._write_last(runner, runs, column, jax.tree.map(tile.of_live, scores))
        shapes = [runner.one_run.shapes[0].state for runner in self.runners]
        if self.experiment.runs == 1:
            (only,) = self.shelf.holders(np.zeros(1, int))
            if only is not None and not only.axes:
                return Results(self.records, self.ledger, [only.answer], [only.carry.state], shapes)
        answers = [runner.collect(lambda tile: tile.answer) for runner in self.runners]
        states = [
            runner.collect(lambda tile: tile.carry.state) if self._keeps_states else None
            for runner in self.runners
        ]
        if self.experiment.runs == 1:
            answers, states = jax.tree.map(lambda leaf: leaf[0], (answers, states))
        return Results(self.records, self.ledger, answers, states, shapes)

    def _total(self) -> int | None:
        """The steps of all the runs together."""
        experiment = self.experiment
        if experiment.feed is not None and not experiment.cuts:
            return experiment.total and experiment.total * experiment.runs
        runs = [experiment.runs, *(n * experiment.seeds for n in experiment.cuts.values())]
        return int(np.diff([0, *experiment.cuts, self.records[-1]]) @ runs)

    def _going(self) -> np.ndarray:
        return (self.ledger.status == Status.MAX_STEPS) & (self.ledger.recorded < len(self.records))

    @contextlib.contextmanager
    def _chunks(self) -> Iterator[Iterator | None]:
        if self.experiment.feed is None or not self._going().any():
            yield None
            return
        source = self.experiment.feed(int(self.ledger.steps[self._going()].min()))
        with contextlib.closing(host.read_ahead(source)) as chunks:  # type: ignore[type-var]
            yield chunks

    def _feed(self, chunks: Iterator, done: int) -> int:
        """The step until which the next chunk lasts. If there is none, the runs end here."""
        chunk, steps = next(chunks, (None, 0))
        if not steps:
            self.records = np.append(self.records[self.records < done], done)
            self.ledger.recorded[self._going()] = len(self.records) - 1
            for tables in self.ledger.observed, self.ledger.metrics:
                tables.update(
                    {name: table[:, : len(self.records)] for name, table in tables.items()}
                )
        for runner in self.runners if steps else ():
            runner.feed(runner.group.program.fed(chunk, Count.of(self._first + done)))
        return done + steps

    def _arranged(self, runner: Runner, runs: np.ndarray) -> list[Tile]:
        progress = (self.ledger.steps + self.ledger.recorded)[runs]
        return [
            tile for own in np.unique(progress) for tile in runner.arrange(runs[progress == own])
        ]

    def _advance_all(self, stop: int) -> None:
        """Take every run that is still going to this step."""
        if self._tiles is None:
            going = self._going()
            arranged = ((r, self._arranged(r, r.runs[going[r.runs]])) for r in self.runners)
            self._tiles = [(runner, tile) for runner, tiles in arranged for tile in tiles]
        self._tiles = [pair for pair in self._tiles if pair[1].live.any()]
        for runner, tile in {(r, tile.layout): (r, tile) for r, tile in self._tiles}.values():
            runner.observers(tile)  # They are traced here, so that the threads need not each do it.
        threads = min(self.runners[0].threads, len(self._tiles))
        # Ctrl-C reaches only this thread, so in another a fed run is never caught between states.
        threads = 0 if threads == 1 and self.experiment.feed is None else threads
        try:
            host.in_threads(functools.partial(self._take_turn, stop), self._tiles, threads)
        except _OutOfMemory as error:
            runner, shape = error.args
            runner.halve_tiles(shape)
            self._tiles = None
            self._advance_all(stop)

    def _take_turn(self, stop: int, pair: tuple[Runner, Any], cancelled: threading.Event) -> None:
        runner, tile = pair
        try:
            runner.fill(tile)
            self._advance(runner, tile, stop, cancelled)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            full = isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error)
            intact = not any(leaf.is_deleted() for leaf in jax.tree.leaves(tile.carry))
            if (
                (full or "out of memory" in str(error).lower())
                and intact
                and tile.layout.shape.runs > 1
            ):
                raise _OutOfMemory(runner, tile.layout.shape) from error
            raise
        if not (tile.live.any() or self._keeps_states):
            tile.carry = tile.memory = None
        if not runner.waits_on_device:
            tile.move_to_host()

    def _advance(self, runner: Runner, tile: Tile, stop: int, cancelled: threading.Event) -> None:
        ledger, first = self.ledger, tile.runs[tile.live.argmax()]
        done, recorded = int(ledger.steps[first]), int(ledger.recorded[first])
        while tile.live.any() and not cancelled.is_set():
            if done == self.records[recorded]:
                self._record(runner, tile, recorded)
                recorded += 1
            elif done < stop:
                end = runner.pace.stop(done, min(stop, int(self.records[recorded])))
                follows = recorded > 0 and done == self.records[recorded - 1]
                # A stream has no records, so it is checked at the end of each chunk.
                checked = end == self.records[recorded] or (
                    end == stop and self.experiment.feed is not None
                )
                count, length = Count.of(self._first + done), np.int32(end - done)
                self._take_round(
                    runner, tile, Round(count, length, np.bool(follows), np.bool(checked)), done
                )
                done = end
            else:
                break
        if tile.live.any() and done == stop and stop in self.experiment.cuts:
            self._conclude(runner, tile, recorded - 1)
        if not tile.live.any():
            self._read(runner, tile, done)

    def _take_round(self, runner: Runner, tile: Tile, steps: Round, done: int) -> None:
        advance, length = runner.stages(tile).advance, int(steps.length)
        tile.answer = None
        with runner.pace.timing(length):
            carry, lost = advance(runner.program, tile.inputs, tile.carry, steps)
            lost, runs = tile.of_live(lost), tile.runs[tile.live]
        tile.carry = carry
        self.ledger.steps[runs] = done + np.where(lost == HEALTHY, length, lost)
        self._end(tile, np.where(lost == HEALTHY, Status.MAX_STEPS, Status.DIVERGED))
        self._bar.add(length * len(runs))

    def _end(self, tile: Tile, status: np.ndarray) -> None:
        self.ledger.status[tile.runs[tile.live]] = status
        tile.live[tile.live] = status == Status.MAX_STEPS

    def _read(self, runner: Runner, tile: Tile, done: int) -> None:
        if tile.answer is None:
            count = Count.of(self._first + done)
            tile.answer = runner.stages(tile).read(
                runner.program, tile.inputs, tile.carry.state, count
            )

    def _observe(self, fn: Any, runner: Runner, tile: Any, column: int) -> Any:
        done = int(self.records[column])
        self._read(runner, tile, done)
        is_last = np.bool(column == len(self.records) - 1)
        moment = Moment(Count.of(self._first + done), Count.of(done), is_last)  # type: ignore[arg-type]
        own = tile.carry.state, tile.answer, tile.memory
        observer = runner.stages(tile).observer(fn, runner.program, tile.inputs)
        return observer(runner.program, tile.inputs, own, moment)

    def _record(self, runner: Runner, tile: Tile, column: int) -> None:
        """Nothing is written until all is computed, so that a record can be tried again."""
        ledger, is_last = self.ledger, column == len(self.records) - 1
        fn = stages.conclude if is_last and runner.program.concludes else stages.observe
        seen, measures = self._observe(fn, runner, tile, column), runner.group.measures
        metrics = runner.measure(tile, measures.metrics)
        scores = runner.measure(tile, measures.scorer) if is_last else {}
        found = tile.carry.totals[0], seen.numbers, seen.status, metrics, scores
        totals, numbers, status, metrics, scores = jax.tree.map(tile.of_live, found)

        steps = max(int(self.records[column] - (column and self.records[column - 1])), 1)
        numbers = {name: total / steps for name, total in totals.items()} | numbers
        runs = tile.runs[tile.live]
        status = np.full(len(runs), Status.MAX_STEPS) if status is None else status
        fine = status != Status.DIVERGED
        for tables, own in (ledger.observed, numbers), (ledger.metrics, metrics):
            self._write(tables, (runs[fine], column), {k: v[fine] for k, v in own.items()})
        self._write_last(runner, runs, column, numbers | scores)
        tile.memory, ledger.recorded[runs] = seen.memory, column + 1
        self._end(tile, status)
        tile.live &= not is_last

    def _conclude(self, runner: Runner, tile: Tile, column: int) -> None:
        """For a cut, at which any run may end."""
        numbers = {}
        if runner.program.concludes:
            numbers = self._observe(stages.conclude, runner, tile, column).numbers
        self._read(runner, tile, int(self.records[column]))
        numbers = numbers | runner.measure(tile, runner.group.measures.scorer)
        self._write_last(runner, tile.runs[tile.live], column, jax.tree.map(tile.of_live, numbers))

    def _write_last(self, runner: Runner, runs: np.ndarray, column: int, numbers: dict) -> None:
        name, tables = runner.group.measures.score, self.ledger.observed | self.ledger.metrics
        if isinstance(name, str) and name in tables:
            numbers["score"] = tables[name][runs, column]
        self._write(self.ledger.last, (runs,), numbers)

    def _write(self, arrays: dict, index: tuple, numbers: dict) -> None:
        shape = (self.experiment.runs, len(self.records))[: len(index)]
        with self._lock:
            for name, values in numbers.items():
                if name not in arrays:
                    arrays[name] = np.full(shape, np.nan, values.dtype)
                arrays[name][index] = values

    def _prune(self, step: int) -> None:
        ledger, seeds = self.ledger, self.experiment.seeds
        here = self._going() & (ledger.steps == step)
        if not (entries := np.unique(np.flatnonzero(here) // seeds)).size:
            return
        standings = ledger.standings(seeds, self.experiment.maximize)
        survivors = standings.survivors(entries, self.experiment.cuts[step])
        pruned = here & ~np.isin(np.arange(len(here)) // seeds, survivors)
        ledger.status[pruned] = Status.PRUNED
        for name, table in ledger.observed.items():  # A run's last record is its conclusion.
            table[pruned, ledger.recorded[pruned] - 1] = ledger.last[name][pruned]
        self._tiles = None if pruned.any() else self._tiles

    def _revive(self) -> bool:
        if not self.experiment.cuts:
            return False
        standings = self.ledger.standings(self.experiment.seeds, self.experiment.maximize)
        status = self.ledger.status.reshape(standings.status.shape)
        for entry in (entries := standings.runners_up()):
            status[entry, status[entry] == Status.PRUNED] = Status.MAX_STEPS
        self._tiles = None
        return bool(len(entries))
