"""Saving an experiment as it goes, and going on only from one that is the same."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core.xla import devices
from sgdkit.engine import transfers
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.functions import Traced
from sgdkit.engine.host import Pace
from sgdkit.engine.layout import Shape
from sgdkit.engine.results import Ledger
from sgdkit.engine.runner import WAITING, Runner
from sgdkit.engine.saving import fingerprint
from sgdkit.engine.saving.folder import Folder, Stored
from sgdkit.engine.saving.probes import Probes
from sgdkit.engine.saving.shards import Reference
from sgdkit.engine.status import Status
from sgdkit.engine.tiles import Shelf, Tile

_SECONDS = 120  # between chances to save; one is taken if the last save is half this old


class Saved(NamedTuple):
    """An experiment part-way through. It keeps its records and cuts, which a release may change."""

    records: np.ndarray
    cuts: dict[int, int]
    shapes: list[list[Shape] | None]  # of each group's tiles, on which rounding depends
    ledger: Ledger
    snapshots: list[tuple[np.ndarray, list]]  # each group's begun runs, and their arrays
    extra: tuple[int, ...] = ()
    cut: int | None = None  # one that the runs were on their way to, and that is still to be made


class Checkpoint:
    """Nothing is written until what the folder holds has proved to be this experiment's.

    Args:
        identity: By name, the numbers and modes that must be the same, and what to say if not.
        initialisers: By name, functions of a seed's bits that make the start.
        upgrade: Reads what an earlier format left in the folder, or returns `None`.
        version: The format to write.
    """

    def __init__(
        self,
        folder: Folder,
        experiment: Experiment,
        identity: dict[str, tuple[Any, str]],
        initialisers: dict[str, Traced] | None = None,
        upgrade: Callable[[], Saved | None] | None = None,
        version: int = 2,
    ) -> None:
        self._initialisers, self._version = initialisers or {}, version
        self._folder, self._mesh = folder, experiment.mesh
        self._digests = {
            k: fingerprint.digest(v, experiment.data_mesh) for k, (v, _) in identity.items()
        }
        self._pace, self._saved_at = Pace(_SECONDS, overhead=0), time.monotonic()
        stored = folder.stored
        self._stored = stored if stored is not None and stored.header["format"] > 1 else None
        for name, (_, difference) in identity.items() if self._stored else ():
            if self._stored.header.get(name) != self._digests[name]:  # type: ignore[union-attr]
                raise folder.refusal(f"it comes from {difference}")
        if upgrade is None and self._stored is None and stored is not None:
            raise folder.refusal("it comes from another kind of call")
        self.saved = _saved(self._stored) if self._stored else upgrade() if upgrade else None
        self.timing = functools.partial(self._pace.timing, mesh=self._mesh)
        if self.saved is not None:
            _restore_scores(self.saved.ledger, experiment)

    def restore(self, runners: list[Runner], shelf: Shelf) -> None:
        self._runners, self._shelf = runners, shelf
        self._probes = [Probes(runner, self._initialisers) for runner in runners]
        steps = int(runners[0].experiment.records[-1])
        self._marks = sorted({-(-steps * tenth // 10) for tenth in range(1, 11)})
        if steps == Experiment.ENDLESS:
            self._marks = [2**power for power in range(6, 62)]
        if self.saved is None:
            return
        pairs = [*zip(runners, self.saved.snapshots, strict=False)]
        is_alike = all(np.isin(runs, runner.runs).all() for runner, (runs, _) in pairs)
        if not (is_alike and len(runners) == len(self.saved.snapshots)):
            raise self._folder.refusal("it comes from another call: the grid differs")
        for runner, (runs, arrays) in pairs:
            shapes = jax.tree.leaves(runner.hooks.shapes)
            # By order and not by path, since an upgraded library may rename its fields.
            wanted = [((len(runs), *leaf.shape), leaf.dtype) for leaf in shapes]
            if len(runs) and wanted != [(array.shape, array.dtype) for array in arrays]:
                raise self._folder.refusal(
                    "its arrays have other shapes, as from another model or optimiser"
                )
        for runner, (runs, arrays) in self._with_shards(pairs):
            if len(runs):
                carry, memory = jax.tree.unflatten(jax.tree.structure(runner.hooks.shapes), arrays)
                shelf.put(
                    Tile(runs, np.ones(len(runs), bool), runs.shape, carry=carry, memory=memory)
                )
        if self._stored is not None:
            self._check_code(self._stored.header, self.saved.ledger)

    def _with_shards(self, pairs: list) -> list:
        """Read the sharded arrays onto this call's mesh, or to the host if its runs have none."""
        wanted = [
            (array, spec)
            for runner, (_, arrays) in pairs
            for array, spec in zip(arrays, _specs_of(runner), strict=False)
            if isinstance(array, Reference)
        ]
        if not wanted:
            return pairs
        first = self._runners[0]
        memory = devices.ON_DEVICE if first.share < WAITING else devices.ON_HOST
        site = first.site if first.experiment.is_sharded else None
        found = iter(self._folder.read_shards(wanted, site, memory))
        return [
            (runner, (runs, [next(found) if isinstance(v, Reference) else v for v in arrays]))
            for runner, (runs, arrays) in pairs
        ]

    def _versions(self) -> dict[str, str]:
        """A sharded function traces to another program on another mesh."""
        is_sharded = self._runners[0].experiment.is_sharded
        return fingerprint.versions() | {"mesh": str(self._mesh if is_sharded else None)}

    def _check_code(self, header: dict, ledger: Ledger) -> None:
        now = self._versions()
        upgraded = any(now.get(name, then) != then for name, then in header["versions"].items())
        for probes, then in zip(self._probes, header["code"], strict=True):
            changed = probes.changed(then, upgraded, lambda run: self._state_of(run, ledger))
            if changed is not None:
                where = "in its code or in an array that it reads"
                raise self._folder.refusal(f"{changed} has changed since it was written, {where}")

    def _state_of(self, run: int, ledger: Ledger) -> tuple:
        stacked = transfers.stacked(
            self._runners[0], np.array([run]), lambda tile: tile.carry.state
        )
        return jax.tree.map(lambda leaf: leaf[0], stacked), int(ledger.steps[run])

    def stop(self, done: int, end: int) -> int:
        """Return the next step at which to consider saving."""
        return self._pace.stop(done, min([end, *(mark for mark in self._marks if mark > done)]))

    def offer(self, ledger: Ledger, done: int, urgent: bool, cut: int | None) -> None:
        waited = devices.from_each_process(time.monotonic() - self._saved_at, self._mesh).max()
        if urgent or done in self._marks or waited >= _SECONDS / 2:
            self.write(ledger, done, cut)
            self._saved_at = time.monotonic()

    def check_writable(self) -> None:
        self._folder.check_writable()

    def write(self, ledger: Ledger, done: int, cut: int | None = None) -> None:
        groups, code, experiment = [], [], self._runners[0].experiment
        for runner, probes in zip(self._runners, self._probes, strict=True):
            runs = runner.runs[(ledger.steps + ledger.recorded)[runner.runs] > 0]
            runs = runs[np.array([tile is not None for tile in self._shelf.holders(runs)], bool)]
            arrays = transfers.stacked(runner, runs, lambda tile: (tile.carry, tile.memory))
            groups.append({"runs": runs, "arrays": arrays})
            healthy = runs[ledger.status[runs] != Status.DIVERGED][:1].tolist()
            code.append(probes.describe(*healthy, state_of=lambda run: self._state_of(run, ledger)))
        header = {
            **self._digests,
            "code": code,
            "format": self._version,
            "versions": self._versions(),
            "records": experiment.records.tolist(),
            "position": int(ledger.steps[ledger.status == Status.MAX_STEPS].min(initial=done)),
            "cuts": list(experiment.cuts.items()),
            "extra": experiment.extra,
            "cut": cut,
            "feed": experiment.feed and experiment.feed.notes(),
            "tiles": [runner.shapes for runner in self._runners],
            "tables": [sorted(tables) for tables in ledger[4:7]],
        }
        self._folder.write(
            done, header, {"ledger": ledger._replace(keeps_best=None), "groups": groups}
        )


def _specs_of(runner: Runner) -> list:
    return jax.tree.leaves(jax.tree.broadcast(runner.hooks.specs, runner.hooks.shapes))


def position(folder: Folder | None) -> tuple[int, dict]:
    """Return the step from which a loader will be read, and the notes that it left."""
    header = folder.stored.header if folder and folder.stored else {}
    return header.get("position", 0), header.get("feed") or {}


def _saved(stored: Stored) -> Saved:
    header, arrays = stored.header, iter(stored.under("ledger"))
    status, steps, recorded, reported = (next(arrays) for _ in range(4))
    observed, metrics, last = ({name: next(arrays) for name in own} for own in header["tables"])
    groups = [f"groups/{number}" for number in range(len(header["tiles"]))]
    return Saved(
        records=np.array(header["records"], np.int64),
        cuts=dict(header["cuts"]),
        shapes=[[Shape(*shape) for shape in own] for own in header["tiles"]],
        ledger=Ledger(status, steps, recorded, reported, observed, metrics, last),
        snapshots=[(stored.under(f"{g}/runs")[0], stored.under(f"{g}/arrays")) for g in groups],
        extra=tuple(header.get("extra", ())),
        cut=header.get("cut"),
    )


def _restore_scores(ledger: Ledger, experiment: Experiment) -> None:
    """Fill in the scores that a saved ledger lacks, or that may be out of date.

    A score that decided nothing may have changed since. Version 0.2 did not store the best one.
    """
    runs, name = np.arange(experiment.runs), experiment.groups[0].measures.score
    if not experiment.acts_on_score:
        ledger.last.pop("score", None)
        if isinstance(name, str) and name in ledger.metrics:
            ledger.last["score"] = ledger.metrics[name][runs, ledger.recorded - 1]
    elif "score" in ledger.observed and "best" not in ledger.last:
        scores = ledger.observed["score"]
        signed = np.where(np.isnan(scores), np.inf, -scores if experiment.maximize else scores)
        ledger.last["best"] = scores[runs, best := signed.argmin(1)]
        ledger.last["waited"] = (ledger.recorded - 1 - best).astype(scores.dtype)
