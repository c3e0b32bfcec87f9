"""Reading checkpoints of format 1. docs/scaling.md describes both formats.

It held each tile's arrays. A sweep that pruned, or had several programs, kept a folder for each
program and each stretch between two cuts, with only the entries that were still going.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.engine.compiling import holds_code
from sgdkit.engine.experiment import Experiment, Group, evenly
from sgdkit.engine.layout import Shape
from sgdkit.engine.loop import Loop
from sgdkit.engine.measures import Measures
from sgdkit.engine.results import Ledger
from sgdkit.engine.saving import fingerprint
from sgdkit.engine.saving.checkpoint import Saved
from sgdkit.engine.saving.folder import Folder, Stored
from sgdkit.engine.status import Status
from sgdkit.methods.full_gradient.newton import Newton
from sgdkit.methods.linear.lbfgs import LBFGS
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.training import Training
from sgdkit.sweeps.ranking import Standings
from sgdkit.sweeps.rules import Tournament

_MOST_RECORDS = 128
DIFFERENCES = {
    "problem": "another problem: its data, loss, penalty or constraint differ",
    "method": "another method, or the same one with other numbers",
    "request": "another call: the start, steps, tol, seeds, grid, output or records differ",
}


def first_of(arrays: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], arrays)


def upgrade(
    folder: Folder,
    experiment: Experiment,
    request: Callable,
    prune: Any = None,
    records: Any = None,
) -> Saved | None:
    """`request(entries, cuts, is_first_stretch)` gives what was digested under that name."""
    steps, seeds, groups = int(experiment.records[-1]), experiment.seeds, experiment.groups
    cuts = Tournament(prune, seeds, False).cuts(experiment.runs // seeds, steps) if prune else {}
    nested = bool(cuts) or len(groups) > 1
    first = Folder(folder.directory / "program_0_from_0")
    if (folder.stored if nested else first.stored) is not None:
        raise (folder if nested else first).refusal(f"it comes from {DIFFERENCES['request']}")
    if (stored := (first if nested else folder).stored) is None:
        return None
    if experiment.follows_score or experiment.feed is not None:  # Format 1 had neither.
        raise (first if nested else folder).refusal(f"it comes from {DIFFERENCES['request']}")
    marks = (
        evenly(steps, min(records or 10, _MOST_RECORDS - len(cuts)), [*cuts])
        if cuts
        else stored.header["marks"]
    )
    reader = _Reader(experiment, np.array(marks, np.int64))
    ledger, alive = reader.ledger, np.arange(experiment.runs // seeds)
    for begin, end in itertools.pairwise([0, *cuts, steps]):
        for number, group in enumerate(groups):
            own = Folder(folder.directory / f"program_{number}_from_{begin}") if nested else folder
            if own.stored is not None:
                entries = np.intersect1d(group.entries, alive)
                _check(own, experiment, group, request(entries, cuts, begin == 0))
                reader.read(own, number, entries, begin)
        going = (ledger.status == Status.MAX_STEPS).reshape(-1, seeds)
        if end not in cuts or (ledger.steps.reshape(going.shape)[going] < end).any():
            break
        # Format 1 broke ties by the grid's order.
        merits = Standings.of(ledger, seeds, experiment.maximize).merits()
        alive = np.sort(alive[np.lexsort((merits[1][alive], merits[0][alive]))[: cuts[end]]])
        going[alive] = False
        ledger.status[going.ravel()] = Status.PRUNED
    ledger.reported[:] = ledger.recorded
    return Saved(reader.records, cuts, reader.shapes, ledger, [*map(reader.snapshots, groups)])


def _check(folder: Any, experiment: Experiment, group: Any, request: tuple) -> None:
    parts = {"problem": group.program.problem, "method": group.program.method, "request": request}
    for name, part in parts.items():
        if folder.stored.header[name] != fingerprint.digest(part, experiment.mesh):
            raise folder.refusal(f"it comes from {DIFFERENCES[name]}")


class _Reader:
    def __init__(self, experiment: Experiment, records: np.ndarray) -> None:
        self.experiment, self.records, self.ledger = (
            experiment,
            records,
            Ledger.empty(experiment.runs),
        )
        self.shapes: list = [None] * len(experiment.groups)
        self._arrays: dict[int, list] = {}

    def read(self, folder: Any, number: int, entries: np.ndarray, begin: int) -> None:
        stored, seeds, group = folder.stored, self.experiment.seeds, self.experiment.groups[number]
        shape, is_sweep = Shape(*stored.header.get("tile", (1, 1))), "tile" in stored.header
        pieces = [
            [np.minimum(first + np.arange(size), total - 1) for first in range(0, total, size)]
            for total, size in zip((len(entries), seeds), shape, strict=True)
        ]
        tiles = [entries[e][None] * seeds + s[:, None] for e, s in itertools.product(*pieces)]
        devices = stored.under("0/1/records")[0].size
        tiles += tiles[-1:] * (-len(tiles) % devices)
        if begin == 0:
            self.shapes[number] = [shape, shape]
            _check_first_steps(folder, self.experiment, group, np.ravel(tiles[:devices]))
        for index, runs in enumerate(np.reshape(tiles, (-1, devices * shape.runs))):
            prefix, recorded = f"{index}/0/", stored.under(f"{index}/1/records")[0].max()
            own = [
                (fingerprint.stored_name(p[len(prefix) :]), a)
                for p, a in stored.arrays
                if p.startswith(prefix)
            ]
            flat = [
                (path, array.reshape(len(runs), *array.shape[2 * is_sweep :]))
                for path, array in own
            ]
            for position, run in enumerate(runs):
                if self.ledger.status[run] != Status.DIVERGED:
                    self._read_run(
                        Stored({}, [(p, a[position]) for p, a in flat]), group, run, begin, recorded
                    )

    def _read_run(self, stored: Stored, group: Any, run: int, begin: int, recorded: int) -> None:
        ledger, program, found = self.ledger, group.program, dict(stored.arrays)
        before = int(np.searchsorted(self.records, begin, "right"))
        ledger.status[run], ledger.recorded[run] = found["verdict/status"], before + recorded
        ledger.steps[run] = int(Count(*stored.under("verdict/steps"))) - int(self.experiment.first)
        values, start = found["verdict/values"][:recorded], found["verdict/start_value"]

        def row(arrays: dict, name: str, numbers: Any) -> np.ndarray:
            shape = (self.experiment.runs, len(self.records))[: 1 + np.ndim(numbers)]
            return arrays.setdefault(name, np.full(shape, np.nan, numbers.dtype))

        prefix = "verdict/metrics/"
        metrics = {
            p.removeprefix(prefix): a[:recorded] for p, a in found.items() if p.startswith(prefix)
        }
        for tables, own in (ledger.observed, {"value": values}), (ledger.metrics, metrics):
            for name, numbers in own.items():
                row(tables, name, numbers)[run, before : before + recorded] = numbers
        last = {name: found[f"verdict/{name}"] for name in ("value", "gap")}
        if self.experiment.cuts and group.measures.score is not None and recorded:
            last["score"] = _score(stored, group, metrics, run // self.experiment.seeds)
        for name, number in last.items():
            row(ledger.last, name, number)[run] = number

        state = [
            array
            for path, array in stored.arrays
            if path.startswith("state/") and not path.startswith("state/count/")
        ]
        if isinstance(
            program.problem, Training
        ):  # The last value stands in for the unlogged losses.
            since = ledger.steps[run] - np.append(0, self.records)[before + recorded]
            rest = [start, last["value"] * start.dtype.type(since), 0 * start]
        elif program.measure is None:
            rest = [start]
        else:
            sizes = (
                [Linear.of(program.problem).column_sizes()] if is_linear(program.problem) else []
            )
            rest = [
                *sizes,
                start,
                np.append(values[np.isfinite(values)], start).max(),
                *stored.under("verdict/watch"),
            ]
        self._arrays[run] = [*state, *stored.under("output"), *rest]

    def snapshots(self, group: Group) -> tuple[np.ndarray, list]:
        runs = np.array([run for run in self.experiment.runs_of(group) if run in self._arrays], int)
        return runs, [np.stack(column) for column in zip(*map(self._arrays.get, runs), strict=True)]  # type: ignore[call-overload]


def _score(stored: Stored, group: Any, metrics: dict, entry: int) -> Any:
    if isinstance(score := group.measures.score, str):
        return metrics[score][-1]
    answer = group.measures.answer.unflatten(
        stored.under("verdict/x") + stored.under("verdict/model_state")
    )
    return np.asarray(
        score(answer, jax.tree.map(lambda leaf: leaf[entry], group.values)), tree.dtype(answer)
    )


def _check_first_steps(folder: Any, experiment: Experiment, group: Any, runs: np.ndarray) -> None:
    """Functions were known by the first tile's value at the start, and its move in two steps."""
    header, program = folder.stored.header, group.program
    if not holds_code((program.problem, program.method)):
        return

    def after(steps: int) -> tuple[Any, list]:
        groups = [own._replace(measures=Measures()) for own in experiment.groups]
        short = dataclasses.replace(
            experiment,
            groups=groups,
            records=np.array([steps]),
            cuts={},
            pruning=None,
            progress=False,
            on_record=None,
        )
        results = Loop(short).run()
        points = tree.floats(
            results.states[[*map(id, experiment.groups)].index(id(group))].state.point
        )
        rows = np.searchsorted(experiment.runs_of(group), runs)
        stacked = (
            np.asarray(leaf, float)[None] if experiment.runs == 1 else np.asarray(leaf, float)
            for leaf in points
        )
        return results.ledger.column("value")[runs].mean(), [leaf[rows] for leaf in stacked]

    (value, start), (_, later) = after(0), after(min(2, header["marks"][-1]))
    move = sum(
        np.abs(np.nan_to_num(a - b, posinf=0, neginf=0)).sum()
        for a, b in zip(start, later, strict=True)
    )
    # A Training's value was taken in other batches. Since the first release some default steps have
    # changed, and SVRG with rounds of one step no longer stands still.
    revised = "default_steps" not in header and (
        program.method.step_size is None or header["probe"][1] == 0
    )
    # A line search that fails no longer takes its step.
    revised |= isinstance(program.method, Newton | LBFGS) or bool(
        getattr(program.method, "backtracking", False)
    )
    compared = [not isinstance(program.problem, Training) and np.isfinite(value), not revised]
    if not np.isclose(header["probe"], [value, move], 1e-3, 0, equal_nan=True)[compared].all():
        raise folder.refusal("it comes from another problem or method: the first steps differ")
