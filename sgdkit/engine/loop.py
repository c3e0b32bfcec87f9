"""The host's loop: it feeds the tiles, gives each its turn, prunes, reports and saves.

Tiles meet only where they must: at a cut, a checkpoint, the end of a chunk of data, or a record
that `on_record` waits for. Between those each runs on its own, so that in a plain sweep only the
tiles in flight take memory.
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
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.results import Ledger, Results
from sgdkit.engine.runner import Runner
from sgdkit.engine.saving.checkpoint import Checkpoint
from sgdkit.engine.status import Status
from sgdkit.engine.tiles import Shelf, Tile
from sgdkit.engine.turns import OutOfMemory, Turn

_REGROUPINGS = 16


class Loop:
    """Runs an experiment.

    If the feed or `on_record` raises, the runs are saved, and `partial` holds their results so far.
    """

    def __init__(self, experiment: Experiment, checkpoint: Checkpoint | None = None) -> None:
        saved = checkpoint and checkpoint.saved
        if saved:
            experiment = dataclasses.replace(experiment, records=saved.records, cuts=saved.cuts)
        self.experiment, self.records, self._checkpoint = experiment, experiment.records, checkpoint
        ledger = saved.ledger if saved else Ledger.empty(experiment.runs)
        self.ledger = ledger._replace(keeps_best=experiment.keeps_best)
        self.shelf = Shelf(experiment.runs)
        self.runners = [Runner(experiment, group, self.shelf) for group in experiment.groups]
        if checkpoint is not None:
            checkpoint.restore(self.runners, self.shelf)
        for number, runner in enumerate(self.runners):
            self.ledger.make_room(runner.row_shapes, runner.last_shapes, len(self.records))
            runner.prepare(saved.shapes[number] if saved else None)
        needed = sum(len(r.runs) * tree.nbytes(r.hooks.shapes) for r in self.runners)
        must_keep = experiment.runs == 1 or experiment.acts_on_score or checkpoint is not None
        self._keeps_states = must_keep or 4 * needed < host.host_memory()
        self._tiles: list[tuple[Runner, Tile]] | None = None
        self._chunks: Any = None
        self._was_cut_short = False
        self.partial: Results | None = None

    def run(self) -> Results:
        checkpoint = self._checkpoint
        # Ctrl-C leaves several tiles at different steps, but one run can be ended where it is.
        is_stream = self.experiment.feed is not None and self.experiment.runs == 1
        with (
            host.Bar(self._total(), self.experiment.progress) as self._bar,
            contextlib.ExitStack() as self._exits,
        ):
            self._bar.add(int(self.ledger.steps.sum()))
            self._report()
            while (self._going().any() or self._revive()) and self._feed():
                done, stop = self._done(), self._next_meeting()
                timing = checkpoint.timing(stop - done) if checkpoint else contextlib.nullcontext()
                with timing, self._losing_nothing(KeyboardInterrupt if is_stream else ()):
                    self._advance_all(stop)
                if stop in self.experiment.cuts:
                    self._prune(stop)
                self._report()
                if checkpoint is not None:
                    checkpoint.offer(self.ledger, stop, urgent=not self._going().any())
            self._bar.finish()
        return self.results()

    def results(self) -> Results:
        experiment, ledger = self.experiment, self.ledger
        for runner in self.runners:
            self._give_answers(runner)
        shapes = [runner.hooks.shapes[0].state for runner in self.runners]
        (only,) = self.shelf.holders(np.zeros(1, int))
        if experiment.runs == 1 and only is not None and not only.axes:
            return Results(self.records, ledger, [only.answer], [only.carry.state], shapes)
        answers, states = zip(*(r.results(self._keeps_states) for r in self.runners), strict=True)
        if experiment.runs == 1:
            answers, states = jax.tree.map(lambda leaf: leaf[0], (answers, states))
        return Results(self.records, ledger, [*answers], [*states], shapes)

    def _give_answers(self, runner: Runner) -> None:
        """Read the runs that have no answer yet, as after a checkpoint, or take their best ones."""
        experiment, ledger = self.experiment, self.ledger
        for tile in dict.fromkeys(self.shelf.holders(runner.runs)):
            if tile.answer is None and tile.layout is not None and not experiment.keeps_best:
                Turn(runner, tile, ledger, self.records).read()
        unread = [tile.answer is None for tile in self.shelf.holders(runner.runs)]
        for tile in runner.arrange(runner.runs if experiment.keeps_best else runner.runs[unread]):
            runner.fill(tile)
            tile.answer, runs = tile.carry.best, tile.runs[tile.live]
            found = Turn(runner, tile, ledger, self.records).conclusion(tile.live).numbers
            if not experiment.keeps_best:  # Only a score that decided nothing may have changed.
                found = {
                    k: found[k] for k in found.keys() & {"score"} if not experiment.acts_on_score
                }
            rows = ledger.rows(runs)
            ledger.set_rows(runs, rows._replace(last=rows.last | found))

    def _total(self) -> int | None:
        """Return the steps of all the runs together, or `None` if that is not known."""
        experiment = self.experiment
        if self.records[-1] == experiment.ENDLESS:
            return None
        runs = [experiment.runs, *(n * experiment.seeds for n in experiment.cuts.values())]
        return int(np.diff([0, *experiment.cuts, self.records[-1]]) @ runs)

    def _going(self) -> np.ndarray:
        return (self.ledger.status == Status.MAX_STEPS) & (self.ledger.recorded < len(self.records))

    def _done(self) -> int:
        """Return the steps of the run that is furthest behind."""
        return int(self.ledger.steps[self._going()].min())

    def _next_meeting(self) -> int:
        experiment, done = self.experiment, self._done()
        awaited = np.array([*experiment.cuts], np.int64)
        if experiment.on_record:
            awaited = self.records
        elif experiment.stopping:  # Runs that have stopped leave their tiles only at a meeting.
            awaited = np.union1d(awaited, self.records[:: -(-len(self.records) // _REGROUPINGS)])
        steps = np.array(
            [*awaited[np.searchsorted(awaited, done, "right") :][:1], self.runners[0].fed_until]
        )
        stop = int(steps[steps > done].min(initial=self.records[-1]))
        return stop if self._checkpoint is None else self._checkpoint.stop(done, stop)

    def _feed(self) -> bool:
        """Give the runs their next chunk of data if they need one, or end them if there is none."""
        done, feed = self._done(), self.experiment.feed
        if feed is None or done < self.runners[0].fed_until:
            return True
        with self._losing_nothing():
            if self._chunks is None:
                self._chunks = self._exits.enter_context(
                    contextlib.closing(host.read_ahead(feed.chunks(done)))
                )
            chunk, steps = next(self._chunks, (None, 0))
            for runner in self.runners if steps else ():
                runner.feed(chunk, Count.of(runner.first + done), done + steps)
        if not steps:
            self._cut_short()
            self._report()
        return bool(steps)

    @contextlib.contextmanager
    def _losing_nothing(self, kinds: Any = BaseException) -> Iterator[None]:
        try:
            yield
        except kinds:
            if self.ledger.steps.any():
                self._cut_short()
                self.partial = self.results()
            raise

    def _cut_short(self) -> None:
        """Save the runs as they are, and then end them here."""
        ledger, going = self.ledger, self._going()
        done = self._done() if going.any() else int(ledger.steps.max())
        if self._checkpoint is not None and not self._was_cut_short:
            self._checkpoint.write(ledger, done)
        self._was_cut_short = True
        if done < ledger.steps.max():  # They are runners-up, which have not caught up.
            for runner, tile in self._tiles or ():
                if tile.live.any() and tile.carry is not None:
                    Turn(runner, tile, ledger, self.records).conclude(tile.live, ends=False)
            ledger.status[going] = Status.PRUNED
        elif going.any():
            self.records = np.append(self.records[self.records < done], done)
            ledger.recorded[going] = len(self.records) - 1
            for tables in ledger.observed, ledger.metrics:
                tables.update({name: own[:, : len(self.records)] for name, own in tables.items()})
            self._advance_all(done)

    def _report(self) -> None:
        """Tell `on_record` of each record that it has not had, in order."""
        if (on_record := self.experiment.on_record) is None:
            return
        ledger = self.ledger
        reached = np.searchsorted(self.records, ledger.steps, "right")
        while (pending := ledger.reported < reached).any():
            column = int(ledger.reported[pending].min())
            runs = np.flatnonzero(pending & (ledger.reported == column))
            with self._losing_nothing():
                on_record(ledger, runs, column, int(self.records[column]))
            ledger.reported[runs] += 1

    def _arranged(self, runner: Runner, runs: np.ndarray) -> list[Tile]:
        progress = (self.ledger.steps + self.ledger.recorded)[runs]
        return [
            tile for own in np.unique(progress) for tile in runner.arrange(runs[progress == own])
        ]

    def _advance_all(self, stop: int) -> None:
        """Take every run that is still going to this step."""
        going, stopped = self._going(), (self.ledger.status == Status.STOPPED).sum()
        if self._tiles is None:
            arranged = ((r, self._arranged(r, r.runs[going[r.runs]])) for r in self.runners)
            self._tiles = [(runner, tile) for runner, tiles in arranged for tile in tiles]
        self._tiles = [pair for pair in self._tiles if pair[1].live.any()]
        for runner, tile in {(r, tile.layout): (r, tile) for r, tile in self._tiles}.values():
            runner.begin_compiling(tile)  # Otherwise each thread would trace the programs.
        threads = min(self.runners[0].threads, len(self._tiles))
        # Ctrl-C reaches only this thread, so in another a fed run is never caught between states.
        threads = 0 if threads == 1 and self.experiment.feed is None else threads
        try:
            host.in_threads(functools.partial(self._take_turn, stop), self._tiles, threads)
        except OutOfMemory as error:
            runner, shape = error.args
            runner.halve_tiles(shape)
            self._tiles = None
            self._advance_all(stop)
        if (self.ledger.status == Status.STOPPED).sum() > stopped:  # They keep their tiles.
            self._tiles = None

    def _take_turn(self, stop: int, pair: tuple[Runner, Tile], cancelled: threading.Event) -> None:
        runner, tile = pair
        Turn(runner, tile, self.ledger, self.records).take(stop, self._bar, cancelled)
        if not (tile.live.any() or self._keeps_states):
            tile.carry = tile.memory = None
        if not runner.waits_on_device:
            tile.move_to_host()

    def _prune(self, step: int) -> None:
        experiment, ledger = self.experiment, self.ledger
        if not (here := self._going() & (ledger.steps == step)).any():
            return
        losers = experiment.pruning.losers(ledger, here, experiment.cuts[step])  # type: ignore[union-attr]
        ledger.status[losers] = Status.PRUNED
        if "value" in ledger.observed and not experiment.keeps_best:  # A history ends in the value.
            ledger.observed["value"][losers, ledger.recorded[losers] - 1] = ledger.last["value"][
                losers
            ]
        self._tiles = None if losers.any() else self._tiles

    def _revive(self) -> bool:
        """Let the runners-up go on, if the runs that beat them have diverged."""
        pruning, feed = self.experiment.pruning, self.experiment.feed
        if pruning is None or not (feed is None or feed.rewinds):
            return False
        hopeful = pruning.runners_up(self.ledger)
        self.ledger.status[hopeful] = Status.MAX_STEPS
        self._tiles = self._chunks = None
        for runner in self.runners:
            runner.fed_until = 0
        return bool(hopeful.any())
