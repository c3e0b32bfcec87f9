"""Collecting each run's answer and state, once no run takes another step."""

import functools

import jax
import numpy as np

from sgdkit.engine import transfers
from sgdkit.engine.recovery import allocating, retrying
from sgdkit.engine.results import Ledger, Results
from sgdkit.engine.runner import Runner
from sgdkit.engine.status import Status
from sgdkit.engine.turns import Turn


class Answers:
    """If the call `has_failed`, the user's functions are not called on the host again."""

    def __init__(
        self, runners: list[Runner], ledger: Ledger, records: np.ndarray, has_failed: bool
    ) -> None:
        self._runners, self._ledger, self._records = runners, ledger, records
        self._experiment, self._shelf = runners[0].experiment, runners[0].shelf
        self._has_failed = has_failed

    def results(self, with_states: bool) -> Results:
        experiment, runners, won, best = self._experiment, self._runners, None, None
        if experiment.keeps_best:  # A run that was pruned ends at its cut, so that record counts.
            pruned = self._ledger.status == Status.PRUNED
            self._ledger, won = self._ledger.with_last_record(pruned, experiment.maximize)
            # A sound run that never had a score has no best answer but its present one.
            won |= np.isnan(self._ledger.last["best"]) & (self._ledger.status != Status.DIVERGED)
            best = self._best_steps(won)
        for runner in runners:
            retrying(functools.partial(self._read, runner, won), runners)
        shapes = [runner.hooks.shapes[0].state for runner in runners]
        (only,) = self._shelf.holders(np.zeros(1, int))
        is_lone = experiment.runs == 1 and not experiment.is_sharded
        if is_lone and only is not None and not only.axes:
            answers, states = (only.answer,), (only.carry.state,)
        else:
            attempts = (functools.partial(_collected, runner, with_states) for runner in runners)
            answers, states = zip(*(retrying(own, runners) for own in attempts), strict=True)
            if is_lone:
                answers, states = jax.tree.map(lambda leaf: leaf[0], (answers, states))
        return Results(self._records, self._ledger, [*answers], [*states], shapes, best)

    def _best_steps(self, at_end: np.ndarray) -> np.ndarray:
        ledger = self._ledger
        is_best = ledger.observed["score"] == ledger.last["score"][:, None]
        is_best &= ~np.isin(self._records, self._experiment.extra)
        steps = np.where(at_end | ~is_best.any(1), ledger.steps, self._records[is_best.argmax(1)])
        return int(self._experiment.first) + steps

    def _read(self, runner: Runner, at_end: np.ndarray | None) -> None:
        """Read the runs that have no answer yet, as after a checkpoint, or take their best ones.

        If the best are kept, `at_end` flags the runs whose best answer is their present one.
        """
        ledger, holders = self._ledger, functools.partial(self._shelf.holders, runner.runs)
        for tile in runner.arrange(runner.runs[[own is None for own in holders()]]):
            with allocating(runner, tile):
                transfers.fill(runner, tile)  # These never began.
        for tile in dict.fromkeys(holders()):
            if at_end is None and tile.layout and tile.layout.shape in runner.shapes:
                with allocating(runner, tile):
                    Turn(runner, tile, ledger, self._records).read()
        unread = [own.answer is None or at_end is not None for own in holders()]
        for tile in runner.arrange(runner.runs[unread]):
            turn = Turn(runner, tile, ledger, self._records)
            with allocating(runner, tile):
                transfers.fill(runner, tile)
                if at_end is not None:
                    turn.take_best(at_end[tile.runs])
                found: dict = turn.conclusion(tile.live).numbers
            if at_end is None:  # The score may have been edited since the checkpoint.
                found = {name: found[name] for name in found.keys() & {"score"}}
                found |= {} if self._has_failed else turn.score_on_host(tile.live)
            ledger.set_last(tile.runs[tile.live], found)
            if not runner.waits_on_device:
                tile.move_to_host()


def _collected(runner: Runner, with_states: bool) -> tuple:
    with allocating(runner, None):
        return transfers.results(runner, with_states)
