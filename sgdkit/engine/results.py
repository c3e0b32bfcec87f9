"""What the engine keeps of every run, and returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.engine.judge import Row
from sgdkit.engine.program import Observation
from sgdkit.engine.status import Status

# Names in `last` of what only the host notes.
VETOED = "<vetoed>"  # 1 for a run that must never be revived
FAULT = "<fault>"  # the program's code for why the run diverged
UNCHECKED = "<unchecked>"  # the steps from the last check that it passed to the one that it failed


class Ledger(NamedTuple):
    """The host's account of the runs.

    Each array has a row for each run. A table has a column for each record, and NaN for none. The
    axes of a metric that is an array come after those.
    """

    status: Any
    steps: Any  # of this call
    recorded: Any  # how many records the run has
    reported: Any  # how many of them `on_record` has had
    observed: dict[str, Any]  # tables of what the program logs and observes
    metrics: dict[str, Any]  # tables
    # The numbers and the score of the run's result so far. Where the score is followed, also the
    # "best" one, and the records that the run has "waited" since.
    last: dict[str, Any]
    keeps_best: Any = None  # if so, `last` is from the best record, which outlasts a divergence

    @staticmethod
    def empty(runs: int) -> "Ledger":
        status = np.full(runs, Status.MAX_STEPS.value, np.int32)
        steps, recorded, reported = np.zeros((3, runs), np.int64)
        return Ledger(status, steps, recorded, reported, {}, {}, {})

    @property
    def is_void(self) -> Any:
        """Whether a run has no result, because it diverged."""
        diverged = self.status == Status.DIVERGED.value
        return diverged & np.isnan(self.last.get("score", np.nan)) if self.keeps_best else diverged

    def column(self, name: str, default: float = np.nan, dtype: Any = np.float32) -> Any:
        """Return a number of each run's result. For a run that has none it is `inf`."""
        numbers = self.last.get(name, np.full(len(self.status), default, dtype))
        return (jnp if tree.is_traced(self) else np).where(self.is_void, np.inf, numbers)

    def concluded(self, found: Observation, ends: Any) -> "Ledger":
        """Return a ledger with the runs' conclusions. Those of the runs that end here are final.

        Such a run's value stands in its last record too, and its conclusion may find it diverged.
        """
        xp, numbers = jnp if tree.is_traced(self, found) else np, found.numbers
        status, observed = self.status, dict(self.observed)
        if found.status is not None:
            status = xp.where(ends & (status == Status.MAX_STEPS.value), found.status, status)
        if "value" in numbers:
            table = observed["value"]
            is_final = xp.indices(table.shape, "int32")[-1] + 1 == self.recorded[..., None]
            observed["value"] = xp.where(
                is_final & ends[..., None], numbers["value"][..., None], table
            )
        last = self.last if self.keeps_best else self.last | numbers
        return self._replace(status=status, observed=observed, last=last)

    def make_room(self, row: Row, last: dict, records: int) -> None:
        """Add the tables and the results that have these names and dtypes, if they are missing."""
        for tables, shapes in (self.observed, row.observed), (self.metrics, row.metrics):
            for name, own in shapes.items():
                if name not in tables:
                    shape = len(self.status), records, *own.shape
                    tables.setdefault(name, np.full(shape, np.nan, own.dtype))  # Threads may race.
        for name, own in last.items():
            self.last.setdefault(name, np.full(len(self.status), np.nan, own.dtype))

    def enter_metrics(self, runs: np.ndarray, found: dict, column: int, records: int) -> None:
        """Enter what the host measured of these runs at one of so many records."""
        shapes: dict = {
            k: jax.ShapeDtypeStruct(own.shape[1:], own.dtype) for k, own in found.items()
        }
        self.make_room(Row({}, shapes, {}), {}, records)
        for name, numbers in found.items():
            self.metrics[name][runs, column] = numbers

    def enter(self, runs: np.ndarray, report: Any, first: int, records: int) -> None:
        """Enter a stretch's `Report` of these runs, which has so many records from `first` on."""
        for tables, new in (self.observed, report.observed), (self.metrics, report.metrics):
            for name, table in new.items():
                tables[name][runs, first : first + records] = table[:, :records]
        for name, numbers in report.last.items():
            self.last[name][runs] = numbers
        self.status[runs] = report.status
        self.steps[runs] += report.steps
        self.recorded[runs] += report.recorded

    def with_last_record(self, flags: np.ndarray, maximize: bool) -> tuple["Ledger", np.ndarray]:
        """Let the flagged runs' last record compete to be their best, and say where it won."""
        where = np.arange(len(flags)), np.maximum(self.recorded - 1, 0)
        now = {name: table[where] for name, table in self.observed.items()}
        sign, best = -1 if maximize else 1, self.last["best"]
        won = flags & ~np.isnan(now["score"]) & ~(sign * now["score"] >= sign * best)
        last = {k: np.where(won, now.get(k, own), own) for k, own in self.last.items()}
        return self._replace(last=last), won

    def set_last(self, runs: np.ndarray, numbers: dict[str, Any]) -> None:
        self.make_room(Row({}, {}, {}), numbers, 0)
        for name, own in numbers.items():
            self.last[name][runs] = own

    def rows(self, runs: np.ndarray) -> "Ledger":
        """Return a copy for some of the runs."""
        return Ledger(*jax.tree.map(lambda own: own[runs], self[:-1]), self.keeps_best)  # type: ignore[call-arg]

    def set_rows(self, runs: np.ndarray, rows: "Ledger") -> None:
        """Write back what `rows` gave, once it has been concluded."""
        self.make_room(Row({}, {}, {}), rows.last, 0)
        self.status[runs] = rows.status
        for arrays, new in (self.observed, rows.observed), (self.last, rows.last):
            for name, own in new.items():
                arrays[name][runs] = own


class Results(NamedTuple):
    """`answers` and `states` have a tree for each group, with a first axis for its runs.

    If the experiment has one run, there is no such axis. States that do not fit are `None`.
    """

    records: np.ndarray
    ledger: Ledger
    answers: list[Tree]
    states: list[Tree]
    state_shapes: list[Tree]
    best_steps: Any = None  # those of the record that each answer is from, if the best is kept
