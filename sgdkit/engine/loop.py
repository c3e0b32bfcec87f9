"""The host's loop: it feeds the tiles, gives each its turn, prunes, reports and saves.

Tiles meet only where they must: at a cut, a checkpoint, the end of a chunk of data, or a record
that `on_record` waits for. Between those each runs on its own, so that in a plain sweep only the
tiles in flight take memory.
"""

import contextlib
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.engine import host, interrupts
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.results import VETOED, Ledger, Results
from sgdkit.engine.runner import Runner
from sgdkit.engine.saving.checkpoint import Checkpoint
from sgdkit.engine.status import Status
from sgdkit.engine.tiles import Shelf, Tile
from sgdkit.engine.turns import OutOfMemory, Turn

_REGROUPINGS = 16


class Loop:
    """Runs an experiment.

    Whatever ends it early, the runs are saved to any checkpoint, and `partial` holds their results.
    """

    def __init__(self, experiment: Experiment, checkpoint: Checkpoint | None = None) -> None:
        saved = checkpoint and checkpoint.saved
        if saved:
            fixed = {name: getattr(saved, name) for name in ("records", "cuts", "extra")}
            experiment = dataclasses.replace(experiment, **fixed)
        self.experiment, self.records, self._checkpoint = experiment, experiment.records, checkpoint
        ledger = saved.ledger if saved else Ledger.empty(experiment.runs)
        if not saved:
            ledger.steps[:] = experiment.ahead
            ledger.recorded[:] = ledger.reported[:] = self.records.searchsorted(
                ledger.steps, "right"
            )
        self.ledger = ledger._replace(keeps_best=experiment.keeps_best)
        self.ledger.status[np.broadcast_to(experiment.lost, experiment.runs)] = Status.DIVERGED
        self._cut = saved.cut if saved else None  # the next one, while the runs head for it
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
        self._chunks: host.Prefetcher | None = None
        self._is_advancing = self._has_failed = False
        self.partial: Results | None = None

    def run(self) -> Results:
        if self._checkpoint is not None and self._going().any():
            self._checkpoint.check_writable()
        with host.Bar(self._total(), self.experiment.progress) as self._bar:
            try:
                self._run()
            except BaseException as error:
                self._salvage(error)
                raise
            self._bar.finish()
        return self.results()

    def _run(self) -> None:
        checkpoint = self._checkpoint
        self._bar.add(int(self.ledger.steps.sum()))
        self._report()
        while (self._going().any() or self._revive()) and self._feed():
            done, stop = self._done(), self._next_meeting()
            self._cut = stop if stop in self.experiment.cuts else self._cut
            with checkpoint.timing(stop - done) if checkpoint else contextlib.nullcontext():
                self._advance_all(stop)
            if stop == self._cut:
                self._prune(stop)
            self._report()
            if checkpoint is not None:
                self._checkpoint = None  # If this write fails, the runs are not written again.
                checkpoint.offer(self.ledger, stop, not self._going().any(), self._cut)
                self._checkpoint = checkpoint

    def _salvage(self, error: BaseException) -> None:
        """Keep what can be kept. A failure here must not hide the error that came first."""
        tiles = {*self.shelf.holders(np.arange(self.experiment.runs))} - {None}
        if not self.ledger.steps.any() or any(tile.is_moving for tile in tiles):
            return
        self._chunks = None
        try:
            self._save()
        except Exception as failure:
            error.add_note(f"The checkpoint could not be written either: {failure!r}")
        try:
            # What raised in the middle of a turn, such as a metric, would raise again.
            self._cut_short(Status.INTERRUPTED, isinstance(error, Exception) and self._is_advancing)
            self.partial = self.results()
        except Exception as failure:
            error.add_note(f"The progress so far could not be collected: {failure!r}")

    def results(self) -> Results:
        experiment, won, best = self.experiment, None, None
        if experiment.keeps_best:  # A run that was pruned ends at its cut, so that record counts.
            pruned = self.ledger.status == Status.PRUNED
            self.ledger, won = self.ledger.with_last_record(pruned, experiment.maximize)
            # A sound run that never had a score has no best answer but its present one.
            won |= np.isnan(self.ledger.last["best"]) & (self.ledger.status != Status.DIVERGED)
            best = self._best_steps(won)
        for runner in self.runners:
            self._give_answers(runner, won)
        ledger = self.ledger
        shapes = [runner.hooks.shapes[0].state for runner in self.runners]
        (only,) = self.shelf.holders(np.zeros(1, int))
        if experiment.runs == 1 and only is not None and not only.axes:
            return Results(self.records, ledger, [only.answer], [only.carry.state], shapes, best)
        answers, states = zip(*(r.results(self._keeps_states) for r in self.runners), strict=True)
        if experiment.runs == 1:
            answers, states = jax.tree.map(lambda leaf: leaf[0], (answers, states))
        return Results(self.records, ledger, [*answers], [*states], shapes, best)

    def _best_steps(self, at_end: np.ndarray) -> np.ndarray:
        ledger = self.ledger
        is_best = ledger.observed["score"] == ledger.last["score"][:, None]
        is_best &= ~np.isin(self.records, self.experiment.extra)
        steps = np.where(at_end | ~is_best.any(1), ledger.steps, self.records[is_best.argmax(1)])
        return int(self.experiment.first) + steps

    def _give_answers(self, runner: Runner, at_end: np.ndarray | None) -> None:
        """Read the runs that have no answer yet, as after a checkpoint, or take their best ones.

        If the best are kept, `at_end` flags the runs whose best answer is their present one.
        """
        ledger = self.ledger
        for tile in runner.arrange(
            runner.runs[[t is None for t in self.shelf.holders(runner.runs)]]
        ):
            runner.fill(tile)  # These never began.
        for tile in dict.fromkeys(self.shelf.holders(runner.runs)):
            if tile.answer is None and tile.layout is not None and at_end is None:
                Turn(runner, tile, ledger, self.records).read()
        unread = [t.answer is None or at_end is not None for t in self.shelf.holders(runner.runs)]
        for tile in runner.arrange(runner.runs[unread]):
            runner.fill(tile)
            turn = Turn(runner, tile, ledger, self.records)
            if at_end is not None:
                turn.take_best(at_end[tile.runs])
            found: dict = turn.conclusion(tile.live).numbers
            if at_end is None:  # The score may have been edited since the checkpoint.
                found = {name: found[name] for name in found.keys() & {"score"}}
                found |= {} if self._has_failed else turn.score_on_host(tile.live)
            ledger.set_last(tile.runs[tile.live], found)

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
        if done == self._cut:
            return done
        awaited = np.array([*experiment.cuts], np.int64)
        if experiment.on_record or experiment.veto:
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
        self._chunks = self._chunks or host.Prefetcher(feed.chunks(done))
        chunk, steps = self._chunks.take()
        for runner in self.runners if steps else ():
            runner.feed(chunk, Count.of(runner.first + done), done + steps)
        if not steps:
            self._chunks = None
            self._save()
            self._cut_short(Status.PRUNED)
            self._report()
        return bool(steps)

    def _save(self) -> None:
        """Write the last checkpoint. What follows it ends the runs, and so must not be saved."""
        checkpoint, self._checkpoint = self._checkpoint, None
        if checkpoint is not None:
            done = self._done() if self._going().any() else int(self.ledger.steps.max())
            checkpoint.write(self.ledger, done, self._cut)

    def _cut_short(self, unfinished: Status, has_failed: bool = False) -> None:
        """End the runs that are still going. If they are level, they take a last record.

        Otherwise their scores cannot be compared, and they get the status `unfinished`.
        """
        ledger, going, self._has_failed = self.ledger, self._going(), has_failed
        if not going.any():
            return
        if (done := self._done()) < ledger.steps.max() or has_failed:
            for runner, tile in self._tiles or ():
                if tile.live.any() and tile.carry is not None:
                    turn = Turn(runner, tile, ledger, self.records)
                    turn.conclude(tile.live, ends=False, on_host=not has_failed)
            ledger.status[going] = unfinished
            return
        self.records = np.append(self.records[self.records < done], done)
        ledger.recorded[going] = len(self.records) - 1
        for tables in ledger.observed, ledger.metrics:
            tables.update({name: own[:, : len(self.records)] for name, own in tables.items()})
        self._advance_all(done)

    def _report(self) -> None:
        """Show `on_record` and the veto each record that they have not had, in order."""
        on_record, veto, ledger = self.experiment.on_record, self.experiment.veto, self.ledger
        if not (on_record or veto):
            return
        reached = np.searchsorted(self.records, ledger.steps, "right")
        while (pending := ledger.reported < reached).any():
            column = int(ledger.reported[pending].min())
            runs = np.flatnonzero(pending & (ledger.reported == column))
            record = column, int(self.records[column])
            asked = runs[self._going()[runs] & (ledger.steps[runs] == record[1])]
            with interrupts.allowed():
                vetoed = asked[veto(ledger, asked, *record)] if veto and len(asked) else asked[:0]
                if on_record:
                    on_record(ledger, runs, *record)
            self._dismiss(vetoed)
            ledger.reported[runs] += 1

    def _dismiss(self, runs: np.ndarray) -> None:
        if not len(runs):
            return
        for runner in self.runners if not self.experiment.keeps_best else ():
            for tile in dict.fromkeys(self.shelf.holders(np.intersect1d(runs, runner.runs))):
                if tile.layout is not None:  # Otherwise `_give_answers` sees to it.
                    which = tile.live & np.isin(tile.runs, runs)
                    Turn(runner, tile, self.ledger, self.records).conclude(which, ends=False)
        self.ledger.status[runs], self._tiles = Status.PRUNED, None
        self.ledger.set_last(runs, {VETOED: np.ones(len(runs), np.float32)})

    def _arranged(self, runner: Runner, runs: np.ndarray) -> list[Tile]:
        has_begun = [tile is not None for tile in self.shelf.holders(runs)]
        progress = 2 * (self.ledger.steps + self.ledger.recorded)[runs] + np.array(has_begun, int)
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
        compiling = []
        for runner, tile in {(r, tile.layout): (r, tile) for r, tile in self._tiles}.values():
            stretch = runner.begin_compiling(tile)[1]  # Otherwise each thread would trace it.
            compiling.append(stretch)
        with interrupts.allowed():
            for stretch in compiling[:1]:
                stretch.wait()
        threads = min(self.runners[0].threads, len(self._tiles))
        threads = 0 if threads == 1 and self._chunks is None else threads  # This one reads ahead.
        reading = self._chunks.read_more if self._chunks else lambda: False
        try:
            self._is_advancing = True
            host.in_threads(functools.partial(self._take_turn, stop), self._tiles, threads, reading)
            self._is_advancing = False
        except OutOfMemory as error:
            runner, shape = error.args
            runner.halve_tiles(shape)
            for _, tile in self._tiles:
                tile.is_moving = False
            self._tiles = None
            self._advance_all(stop)
        if (self.ledger.status == Status.STOPPED).sum() > stopped:  # They keep their tiles.
            self._tiles = None

    def _take_turn(self, stop: int, pair: tuple[Runner, Tile], cancelled: Any) -> None:
        runner, tile = pair
        if cancelled.is_set():
            return
        Turn(runner, tile, self.ledger, self.records).take(stop, self._bar, cancelled)
        if not (tile.live.any() or self._keeps_states):
            tile.carry = tile.memory = None
        if not runner.waits_on_device:
            tile.move_to_host()

    def _prune(self, step: int) -> None:
        experiment, ledger, self._cut = self.experiment, self.ledger, None
        if not (here := self._going() & (ledger.steps == step)).any():
            return
        ranked = ledger
        if experiment.keeps_best:
            ranked = ledger.with_last_record(here, experiment.maximize)[0]
        losers = experiment.pruning.losers(ranked, here, experiment.cuts[step])  # type: ignore[union-attr]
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
        hopeful = pruning.runners_up(self.ledger) & (self.ledger.last.get(VETOED) != 1)
        self.ledger.status[hopeful] = Status.MAX_STEPS
        self._tiles = self._chunks = None
        for runner in self.runners:
            runner.fed_until = 0
        return bool(hopeful.any())
