"""A tile's turn: rounds of steps and records, until the step at which the tiles next meet."""

import threading
from typing import Any

import jax
import numpy as np

from sgdkit.core.count import Count
from sgdkit.engine import ranking, stages
from sgdkit.engine.blocks import HEALTHY, Round
from sgdkit.engine.host import Bar
from sgdkit.engine.program import Moment, Observation, split_logs
from sgdkit.engine.results import Ledger
from sgdkit.engine.runner import Runner
from sgdkit.engine.status import Status
from sgdkit.engine.tiles import Tile

_WRITING = threading.Lock()


class OutOfMemory(Exception):
    """A tile that can be halved did not fit."""


class Turn:
    def __init__(self, runner: Runner, tile: Tile, ledger: Ledger, records: np.ndarray) -> None:
        self.runner, self.ledger, self.records = runner, ledger, records
        self.tile: Any = tile
        self.experiment, self.measures = runner.experiment, runner.group.measures
        self.done, self.recorded = (
            int(own[self.runs[0]]) for own in (ledger.steps, ledger.recorded)
        )

    @property
    def runs(self) -> np.ndarray:
        return self.tile.runs[self.tile.live]

    def take(self, stop: int, bar: Bar, cancelled: threading.Event) -> None:
        try:
            self.runner.fill(self.tile)
            self._advance(stop, bar, cancelled)
        except (jax.errors.JaxRuntimeError, MemoryError) as error:
            said = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
            intact = not any(leaf.is_deleted() for leaf in jax.tree.leaves(self.tile.carry))
            shape = self.tile.layout.shape
            if (said or isinstance(error, MemoryError)) and intact and shape.runs > 1:
                raise OutOfMemory(self.runner, shape) from error
            raise

    def _advance(self, stop: int, bar: Bar, cancelled: threading.Event) -> None:
        while self.runs.size and not cancelled.is_set():
            if self.done == self.records[self.recorded]:
                self._record()
            elif self.done < stop:
                length = self.runner.pace.stop(
                    self.done, min(stop, int(self.records[self.recorded]))
                )
                bar.add((length - self.done) * len(self.runs))
                self._take_round(length - self.done)
            else:
                break
        at_cut = self.done == stop and stop in self.experiment.cuts
        if self.runs.size and at_cut and not self.experiment.keeps_best:
            self.conclude()
        if not self.runs.size:
            self.read()

    def _take_round(self, length: int) -> None:
        runner, tile, end = self.runner, self.tile, self.done + length
        follows = self.recorded > 0 and self.done == self.records[self.recorded - 1]
        # A feed may end after any chunk, so there too the runs are checked.
        checked = end in (self.records[self.recorded], runner.fed_until)
        steps = Round(self._count, np.int32(length), np.bool(follows), np.bool(checked))
        advance, tile.answer = runner.stages(tile).advance, None
        with runner.pace.timing(length):
            carry, lost = advance(runner.program, tile.inputs, tile.carry, steps)
            lost = tile.of_live(lost)
        self.ledger.steps[self.runs] = self.done + np.where(lost == HEALTHY, length, lost)
        tile.carry, self.done = carry, end
        self._set_status(np.where(lost == HEALTHY, Status.MAX_STEPS, Status.DIVERGED))

    @property
    def _count(self) -> Count:
        return Count.of(self.runner.first + self.done)

    def _set_status(self, status: np.ndarray) -> None:
        self.ledger.status[self.runs] = status
        self.tile.live[self.tile.live] = status == Status.MAX_STEPS

    def read(self) -> None:
        runner, tile = self.runner, self.tile
        if tile.answer is None:
            tile.answer = runner.stages(tile).read(
                runner.program, tile.inputs, tile.carry.state, self._count
            )

    def _observe(self, fn: Any, is_last: bool) -> Observation:
        runner, tile = self.runner, self.tile
        self.read()
        observer = runner.stages(tile).observer(fn, runner.program, tile.inputs)
        moment = Moment(self._count, Count.of(self.done), np.bool(is_last))  # type: ignore[arg-type]
        return observer(
            runner.program, tile.inputs, (tile.carry.state, tile.answer, tile.memory), moment
        )

    def _record(self) -> None:
        """The runs' progress is written last, so that a record that failed can be tried again."""
        runner, tile, ledger, experiment = self.runner, self.tile, self.ledger, self.experiment
        runs, column, is_last = self.runs, self.recorded, self.recorded == len(self.records) - 1
        concludes = runner.program.concludes
        seen = self._observe(stages.conclude if is_last and concludes else stages.observe, is_last)
        metrics = runner.measure(tile, self.measures.metrics)
        scores = runner.measure(
            tile, self.measures.scorer if is_last or experiment.follows_score else {}
        )
        found = tile.carry.totals[0], seen.numbers, seen.status, metrics, scores
        totals, numbers, status, metrics, scores = jax.tree.map(tile.of_live, found)

        steps = max(self.done - int(column and self.records[column - 1]), 1)
        objective, logs = split_logs({name: total / steps for name, total in totals.items()})
        numbers, metrics = objective | numbers, logs | metrics
        if isinstance(self.measures.score, str):
            scores = {"score": metrics[self.measures.score]}
        status = np.full(len(runs), Status.MAX_STEPS) if status is None else status.copy()
        if scores and runner.program.diverges_with_score:
            status[np.isnan(scores["score"])] = Status.DIVERGED
        fine = status != Status.DIVERGED
        ends = np.ones(len(runs), bool)  # where these numbers are the run's result so far
        if experiment.follows_score:
            scores = scores or {"score": numbers["value"]}
            self._write(ledger.observed, fine, scores, column)
            waited = ranking.since_best(
                ledger.observed["score"][runs, : column + 1], experiment.maximize
            )
            stopping = fine & (waited >= (experiment.patience or np.inf)) & (not is_last)
            status[stopping] = Status.STOPPED
            if experiment.keeps_best:
                ends = fine & (waited == 0)
                runner.keep_best(tile, ends)
            elif concludes and stopping.any():
                final = jax.tree.map(tile.of_live, self._observe(stages.conclude, True).numbers)
                self._write(ledger.last, stopping, final)
                numbers["value"] = np.where(stopping, final["value"], numbers["value"])
        self._write(ledger.observed, fine, numbers, column)
        self._write(ledger.metrics, fine, metrics, column)
        self._write(ledger.last, ends, numbers | scores)
        tile.memory, self.recorded, ledger.recorded[runs] = seen.memory, column + 1, column + 1
        self._set_status(status)
        tile.live &= not is_last

    def conclude(self, numbers: bool = True, scores: bool = True) -> None:
        """Write the result that each run would have if it ended with the tile's answer."""
        self.read()
        found = self.runner.measure(self.tile, self.measures.scorer if scores else {})
        if numbers and self.runner.program.concludes:
            found |= self._observe(stages.conclude, True).numbers
        found = jax.tree.map(self.tile.of_live, found)
        if scores and isinstance(name := self.measures.score, str) and name in self.ledger.metrics:
            found["score"] = self.ledger.metrics[name][self.runs, self.recorded - 1]
        self._write(self.ledger.last, slice(None), found)

    def _write(self, arrays: dict, which: Any, numbers: dict, *column: int) -> None:
        """Write the numbers of some of the live runs."""
        shape = (self.experiment.runs, len(self.records))[: 1 + len(column)]
        with _WRITING:
            for name, values in numbers.items():
                if name not in arrays:
                    arrays[name] = np.full(shape, np.nan, values.dtype)
                arrays[name][self.runs[which], *column] = values[which]
