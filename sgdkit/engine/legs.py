"""What the host asks of one stretch."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core.count import Count


class Leg(NamedTuple):
    """Some parts, each of which takes steps and then a record. The last one may take no record.

    The arrays have a fixed length, so that no number of steps or records compiles again.
    """

    count: Count  # type: ignore[assignment]  # the steps before it, with those of earlier calls
    elapsed: Count  # the steps of this call before it
    parts: Any
    records: Any  # `parts`, or one fewer
    ends: Any  # whether it takes the run's last record
    lengths: Any  # each part's steps
    spans: Any  # the steps from the record before to the part's end
    begins: Any  # whether the part begins at a record, where the logs' sums start again
    checks: Any  # whether the state is checked at the part's end
    judged: Any  # whether the part's record may be the best, and counts for a stopping rule
    # Whether the record has metrics, and whether it would have without a cut. `None` means always.
    metrics: tuple[Any, Any] = None, None


class Route(NamedTuple):
    """Where a run takes its records, and where its state is checked.

    Attributes:
        spacing: A record checks the state if a multiple of this has passed since the one before.
        always_checked: The steps after which the state is checked in any case.
        capacity: The most parts in a leg.
        extra: The records that are there only for a cut. They change nothing for the runs that go
            on: the logs' sums do not start again, and they are not judged.
        unmeasured: The records that have no metrics, unless they are at one of the `cuts`.
    """

    records: np.ndarray
    spacing: int
    always_checked: list[int]
    capacity: int
    extra: tuple[int, ...] = ()
    unmeasured: np.ndarray | None = None
    cuts: tuple[int, ...] = ()

    def metrics_at(self, steps: Any) -> tuple[Any, Any]:
        """Return `Leg.metrics` for the records at these steps."""
        if self.unmeasured is None:
            return None, None
        is_planned = ~np.isin(steps, self.unmeasured) | (steps == self.records[-1])
        return is_planned | np.isin(steps, self.cuts), is_planned

    def leg(self, count: Count, done: int, recorded: int, stop: int, records: bool = True) -> Leg:
        """Return the leg from step `done` towards `stop`.

        With `records=False` it takes no record at `stop` itself.
        """
        ahead = self.records[recorded : recorded + self.capacity]
        taken = int(np.searchsorted(ahead, stop, "right" if records else "left"))
        ends = ahead[:taken]
        if taken < self.capacity and stop not in ends:
            ends = np.append(ends, stop)
        extra = [step for step in self.extra if step < self.records[-1]]
        known = self.records[max(recorded - 1 - len(extra), 0) : recorded + self.capacity]
        regular = np.append(0, np.setdiff1d(known, extra) if extra else known)
        before = regular[np.maximum(np.searchsorted(regular, ends) - 1, 0)]
        lengths = np.diff(ends, prepend=done)
        checks = (ends // self.spacing > before // self.spacing) & np.isin(ends, ahead)

        def padded(values: np.ndarray, dtype: Any) -> np.ndarray:
            return np.append(values, np.zeros(self.capacity - len(values))).astype(dtype)

        return Leg(
            count,
            Count.of(done),
            np.int32(len(ends)),
            np.int32(taken),
            np.bool(recorded + taken == len(self.records)),
            padded(lengths, np.int32),
            padded(np.maximum(ends - before, 1), np.float32),
            padded(lengths == ends - before, bool),
            padded(checks | np.isin(ends, [self.records[-1], *self.always_checked]), bool),
            padded(~np.isin(ends, extra), bool),
            jax.tree.map(lambda flags: padded(flags, bool), self.metrics_at(ends)),
        )
