"""The host's loop: it feeds the tiles, gives each its turn, prunes, reports and saves.

Tiles meet only where they must: at a cut, a checkpoint, the end of a chunk of data, or a record
that `on_record` waits for. Between those each runs on its own, so that in a plain sweep only the
tiles in flight take memory.
"""

import contextlib
import dataclasses
import functools
from typing import Any

import numpy as np

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.engine import host, interrupts, machine, transfers
from sgdkit.engine.answers import Answers
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.recovery import Shortage, allocating, make_room, retrying, rewind
from sgdkit.engine.results import VETOED, Ledger, Results
from sgdkit.engine.runner import Runner
from sgdkit.engine.saving.checkpoint import Checkpoint
from sgdkit.engine.status import Status
from sgdkit.engine.tiles import Shelf, Tile
from sgdkit.engine.turns import Turn

_REGROUPINGS = 16
_CANNOT_REWIND = (
    "The failed step took some runs' states with it, and data cannot be read again to repeat "
    "their steps. Give a smaller tile_size, or as data a function of the first step."
)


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
            passed = self.records.searchsorted(ledger.steps, "right")
            ledger.recorded[:] = ledger.reported[:] = passed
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
        self._keeps_states = must_keep or 4 * needed < machine.free_host_memory()
        self._tiles: list[tuple[Runner, Tile]] | None = None
        self._chunks: host.Prefetcher | None = None
        self._is_advancing = self._has_failed = False
        self._replayed = 0  # Runs that began again had come this far, so those cuts are made.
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
        try:
            return self.results()
        finally:  # The caller may need the memory to arrange the results.
            self.shelf.clear()
            self._tiles = None

    def _run(self) -> None:
        checkpoint = self._checkpoint
        self._bar.add(int(self.ledger.steps.sum()))
        self._report()
        while (self._going().any() or self._revive()) and self._feed():
            done, stop = self._done(), self._next_meeting()
            is_cut = stop in self.experiment.cuts and stop > self._replayed
            self._cut = stop if is_cut else self._cut
            with checkpoint.timing(stop - done) if checkpoint else contextlib.nullcontext():
                has_arrived = self._advance_all(stop)
            if not has_arrived:
                continue
            if stop == self._cut:
                self._prune(stop)
            self._report()
            if checkpoint is not None:
                self._checkpoint = None  # If this write fails, the runs are not written again.
                checkpoint.offer(self.ledger, stop, not self._going().any(), self._cut)
                self._checkpoint = checkpoint

    def _salvage(self, error: BaseException) -> None:
        """Keep what can be kept. A failure here must not hide the error that came first."""
        tiles = self.shelf.tiles()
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
        answers = Answers(self.runners, self.ledger, self.records, self._has_failed)
        return answers.results(self._keeps_states)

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
        site = self.experiment.site
        if site is not None:
            site.check_same(chunk, "data")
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
        self._advance_all(done, may_rewind=False)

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
                    try:
                        with allocating(runner, tile):
                            Turn(runner, tile, self.ledger, self.records).conclude(which, False)
                    except Shortage:
                        self._conclude_anew(runner, tile.runs[which], ends=False)
        self.ledger.status[runs], self._tiles = Status.PRUNED, None
        self.ledger.set_last(runs, {VETOED: np.ones(len(runs), np.float32)})

    def _conclude_anew(self, runner: Runner, runs: np.ndarray, ends: bool) -> None:
        """Conclude runs for which there was no room in their own tile."""

        def attempt() -> None:
            for tile in runner.arrange(np.sort(runs)):
                with allocating(runner, tile):
                    transfers.fill(runner, tile)
                    Turn(runner, tile, self.ledger, self.records).conclude(tile.live, ends)
                if not runner.waits_on_device:
                    tile.move_to_host()

        retrying(attempt, self.runners)

    def _arranged(self, runner: Runner, runs: np.ndarray) -> list[Tile]:
        has_begun = [tile is not None for tile in self.shelf.holders(runs)]
        progress = 2 * (self.ledger.steps + self.ledger.recorded)[runs] + np.array(has_begun, int)
        return [
            tile for own in np.unique(progress) for tile in runner.arrange(runs[progress == own])
        ]

    def _advance_all(self, stop: int, may_rewind: bool = True) -> bool:
        """Take every run that is still going to this step. Return false if some begin again."""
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
        except Shortage as shortage:
            return self._recover(shortage, may_rewind) and self._advance_all(stop, may_rewind)
        if (self.ledger.status == Status.STOPPED).sum() > stopped:  # They keep their tiles.
            self._tiles = None
        return True

    def _recover(self, shortage: Shortage, may_rewind: bool) -> bool:
        """Make room, and return whether all the runs can go on from where they were."""
        pairs, feed, lost = self._tiles or [], self.experiment.feed, 0
        for runner, tile in pairs:
            tile.is_moving = False
            if tile.is_lost:
                lost = max(lost, rewind(tile, runner, self.ledger))
        make_room(shortage, self.runners)
        if lost and not (may_rewind and (feed is None or feed.rewinds)):
            shortage.__cause__.add_note(_CANNOT_REWIND)  # type: ignore[union-attr]
            raise shortage.__cause__ from None  # type: ignore[misc]
        self._tiles, self._replayed = None, max(self._replayed, lost)
        for runner, tile in pairs:
            if tile.ending is not None:
                self._conclude_anew(runner, tile.runs[tile.ending], ends=True)
        if lost:
            self._read_again()
        return not lost

    def _read_again(self) -> None:
        self._tiles = self._chunks = None
        for runner in self.runners:
            runner.fed_until = 0

    def _take_turn(self, stop: int, pair: tuple[Runner, Tile], cancelled: Any) -> None:
        runner, tile = pair
        if cancelled.is_set():
            return
        with allocating(runner, tile):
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
            ends = losers, ledger.recorded[losers] - 1
            ledger.observed["value"][ends] = ledger.last["value"][losers]
        self._tiles = None if losers.any() else self._tiles

    def _revive(self) -> bool:
        """Let the runners-up go on, if the runs that beat them have diverged."""
        pruning, feed = self.experiment.pruning, self.experiment.feed
        if pruning is None or not (feed is None or feed.rewinds):
            return False
        hopeful = pruning.runners_up(self.ledger) & (self.ledger.last.get(VETOED) != 1)
        self.ledger.status[hopeful] = Status.MAX_STEPS
        self._replayed = 0
        self._read_again()
        return bool(hopeful.any())
