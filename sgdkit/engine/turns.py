"""The host's part in advancing a tile: it asks for stretches, and enters their reports."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.xla import devices
from sgdkit.engine import measures, transfers
from sgdkit.engine.blocks import fixed_check_before
from sgdkit.engine.host import Bar
from sgdkit.engine.judge import SCORE
from sgdkit.engine.legs import Leg
from sgdkit.engine.program import Moment, Observation
from sgdkit.engine.results import FAULT, UNCHECKED, Ledger
from sgdkit.engine.runner import Runner
from sgdkit.engine.status import Status
from sgdkit.engine.stretch import by_flags
from sgdkit.engine.tiles import Tile


class Turn(NamedTuple):
    """One tile's work between two meetings of all the tiles."""

    runner: Runner
    tile: Any  # a `Tile` that has a layout
    ledger: Ledger
    records: np.ndarray

    def take(self, stop: int, bar: Bar, cancelled: Any) -> None:
        """Advance the tile to step `stop`, unless it ends or is cancelled before."""
        debugs_nans = jax.config.jax_debug_nans  # type: ignore[attr-defined]
        # A report has NaN for what is not known, which `jax.debug_nans` must not take for one.
        with jax.debug_nans(False) if debugs_nans else contextlib.nullcontext():
            transfers.fill(self.runner, self.tile)
            self._advance(stop, bar, cancelled)
        if debugs_nans:
            self._refuse_nans()

    def _refuse_nans(self) -> None:
        steps = self.ledger.steps[self.tile.runs].max()
        for path, leaf in jax.tree.leaves_with_path(devices.fetch(self.tile.carry.state)):
            if tree.is_float(leaf) and np.isnan(leaf).any():
                raise FloatingPointError(
                    f"jax_debug_nans is on, and after at most {steps:,} steps a run's state"
                    f"{jax.tree_util.keystr(path)} holds NaN."
                )

    def _advance(self, stop: int, bar: Bar, cancelled: Any) -> None:
        tile, ledger, experiment = self.tile, self.ledger, self.runner.experiment
        while tile.live.any() and not cancelled.is_set():
            run, live = tile.runs[tile.live][0], tile.live.copy()
            done, recorded = int(ledger.steps[run]), int(ledger.recorded[run])
            if done > stop:  # A checkpoint may hold tiles at different steps.
                return
            if done == stop < self.records[recorded]:
                if stop in experiment.cuts and not experiment.keeps_best:
                    self.conclude(live, ends=False)
                return
            leg, gap = self._next_leg(done, recorded, stop)
            self._take_leg(leg, gap, recorded)
            bar.add(int(leg.lengths.sum()) * int(live.sum()))
            status = ledger.status[tile.runs]
            tile.live &= (status == Status.MAX_STEPS) & ~leg.ends
            tile.ending = live & ~tile.live & (status != Status.DIVERGED)
            self.conclude(tile.ending, ends=True)
            tile.ending = None
        if not tile.live.any():
            self.read()

    def _next_leg(self, done: int, recorded: int, stop: int) -> tuple[Leg, int | None]:
        """Return the leg, and the gap between its records if that is compiled in."""
        runner, stages = self.runner, self.runner.stages(self.tile)
        spacing, capacity = stages.form.spacing, stages.capacity
        route = runner.experiment.route(self.records, spacing, capacity, runner.fed_until)
        count, following = Count.of(runner.first + done), int(self.records[recorded])
        paced, gap = stages.pace.stop(done, stop), runner.gap(self.tile)
        if runner.on_host:  # The host must measure before the record can be taken.
            return route.leg(count, done, recorded, min(paced, following), done == following), None
        if gap is None:
            return route.leg(count, done, recorded, paced), None
        if following == done + gap <= stop and self.records[-1] % gap == 0:
            return route.leg(count, done, recorded, max(paced - paced % gap, following)), gap
        return route.leg(count, done, recorded, min(paced, following)), None

    def _take_leg(self, leg: Leg, gap: int | None, recorded: int) -> None:
        runner, tile, ledger = self.runner, self.tile, self.ledger
        stretch, runs = runner.stretch(tile, gap), tile.runs
        is_measured = leg.records and (leg.metrics[0] is None or leg.metrics[0][0])
        measured = self._metrics_on_host() if is_measured else {}
        from_host = {
            name: measured.pop(name, np.full(len(runs), np.nan, own.dtype))
            for name, own in runner.from_host.items()
        }
        status = np.where(tile.live, ledger.status[runs], np.int32(Status.PRUNED))
        last = {k: ledger.last[k][runs].astype(own.dtype) for k, own in runner.last_shapes.items()}
        own = (tile.carry, tile.memory), *self._for_device((status, last, from_host))
        stretch.wait()
        tile.answer, tile.is_moving = None, True
        with runner.stages(tile).pace.timing(int(leg.lengths.sum()), runner.experiment.mesh):
            arrays, report = stretch(runner.program, tile.inputs, own, (runner.judge, leg))
            report = devices.fetch(report)
        tile.carry, tile.memory = arrays
        ledger.enter(runs[tile.live], _of_runs(tile, report, tile.live), recorded, leg.records)
        if runner.program.names_faults:
            self._note_faults(np.ravel(report.fault), gap)
        counts = tile.live & (ledger.status[runs] != Status.DIVERGED)
        ledger.enter_metrics(
            runs[counts],
            {k: own[counts] for k, own in measured.items()},
            recorded,
            len(self.records),
        )
        tile.is_moving = False

    def _note_faults(self, faults: np.ndarray, gap: int | None) -> None:
        runner, tile, ledger = self.runner, self.tile, self.ledger
        form = runner.stages(tile).form._replace(gap=gap)
        for i in np.flatnonzero(tile.live & (faults != 0)):
            steps = int(ledger.steps[run := tile.runs[i]])
            sound = max(fixed_check_before(runner.first + steps, form) - runner.first, 0)
            if form.spacing == 1 and (before := np.searchsorted(self.records, steps)):
                sound = max(sound, self.records[before - 1])
            ledger.set_last(
                run, {FAULT: np.float32(faults[i]), UNCHECKED: np.float32(steps - sound)}
            )

    def _metrics_on_host(self) -> dict[str, np.ndarray]:
        runner = self.runner
        found: dict[str, np.ndarray] = {}
        for key in runner.on_host:
            own = self._on_host(key)
            if both := own.keys() & (found.keys() | runner.traced_names):
                raise measures.clash(min(both))
            found |= own
        for name, table in self.ledger.metrics.copy().items():
            if name in found and name not in runner.from_host:
                measures.check_shape(name, table.shape[2:], found[name].shape[1:])
        for score in runner.from_host:
            if score in found or self._has_sound_run():
                measures.check_score(score, {name: own.shape[1:] for name, own in found.items()})
        return found

    def _has_sound_run(self) -> bool:
        """Return whether the functions on the host must have given all their metrics."""
        floats: list = tree.floats(devices.fetch(self.tile.answer))
        finite = [np.isfinite(leaf).reshape(len(self.tile.runs), -1).all(1) for leaf in floats]
        return bool(np.all(finite, 0).any())

    def read(self) -> None:
        """Give the tile its runs' answers. A run that has ended was held at its own count."""
        runner, tile = self.runner, self.tile
        if tile.answer is None:
            read, own = runner.stages(tile).read(runner.program, tile.inputs), tile.carry.state
            answer = read(runner.program, tile.inputs, (own, self._moment().count), None)
            tile.answer = jax.block_until_ready(answer)

    def take_best(self, at_end: np.ndarray) -> None:
        """Give the tile its runs' best answers. For those flagged, that is the present one."""
        best = self.tile.carry.best
        if at_end.any():
            self.read()
            best = jax.jit(by_flags)(self._for_device(at_end), self.tile.answer, best)
        self.tile.answer = best

    def conclude(self, which: np.ndarray, ends: bool, on_host: bool = True) -> None:
        """Enter the result that these of the tile's runs have, or would have if they ended here."""
        if which.any() and (found := self.conclusion(which)).numbers:
            runs = self.tile.runs[which]
            rows = self.ledger.rows(runs).concluded(found, np.full(len(runs), ends))
            self.ledger.set_rows(runs, rows)
        if which.any() and on_host:  # It may raise, so it comes last.
            self.ledger.set_last(self.tile.runs[which], self.score_on_host(which))

    def conclusion(self, which: np.ndarray) -> Observation:
        """Return the costlier numbers of the tile's answer, with a score that records lack."""
        runner, tile, experiment = self.runner, self.tile, self.runner.experiment
        self.read()
        own = tile.carry.state, tile.answer, tile.memory, self._moment()
        found = runner.conclude(tile)(runner.program, tile.inputs, own, runner.scorer)
        found, score = _of_runs(tile, devices.fetch(found), which), runner.group.measures.score
        if score is None and experiment.stopping and not experiment.keeps_best:
            found.numbers.update({"score": found.numbers["value"]} if found.numbers else {})
        return found

    def score_on_host(self, which: np.ndarray) -> dict[str, np.ndarray]:
        """Return the score, if JAX cannot trace it and the records lack it."""
        runner = self.runner
        if SCORE in runner.group.measures.on_host and not runner.experiment.follows_score:
            blank = np.full(len(which), np.nan, tree.dtype(runner.hooks.answer))
            return {"score": self._on_host(SCORE).get(SCORE, blank)[which]}
        return {}

    def _moment(self) -> Moment:
        steps = self.ledger.steps[self.tile.runs]
        counts = Count.of(self.runner.first + steps), Count.of(steps)
        return self._for_device(Moment(*counts, np.ones(len(steps), bool)))

    def _on_host(self, key: str) -> dict[str, np.ndarray]:
        """Measure every run of the tile by a function that JAX cannot trace."""
        self.read()
        tile, group = self.tile, self.runner.group
        entries = tile.runs.reshape(tile.axes) // self.runner.experiment.seeds
        values = jax.tree.map(lambda leaf: leaf[entries], group.values)
        return group.measures.on_host[key].over_runs(tile.answer, values, tile.axes)

    def _for_device(self, numbers: Any) -> Any:
        axes = self.tile.axes
        return self.runner.spread(jax.tree.map(lambda own: own.reshape(axes), numbers), axes)


def _of_runs(tile: Tile, arrays: Any, which: np.ndarray) -> Any:
    rank = len(tile.axes)
    return jax.tree.map(lambda own: own.reshape(len(which), *own.shape[rank:])[which], arrays)
