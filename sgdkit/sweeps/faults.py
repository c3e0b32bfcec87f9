"""What happened to the runs of `sweep_loop` that diverged."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from sgdkit.engine.results import FAULT, UNCHECKED, Ledger
from sgdkit.engine.status import Status
from sgdkit.sweeps.solution import Divergence

CURE = "Look for a setting that is too large, or for a 0/0, a logarithm or a root in step."


@dataclasses.dataclass(frozen=True)
class Faults:
    """Each divergence, by the number of its run. All compare equal, so `jit` compiles for none."""

    by_run: dict[int, Divergence] = dataclasses.field(default_factory=dict, compare=False)

    @staticmethod
    def of(ledger: Ledger, first: int, groups: list[tuple[np.ndarray, list[str]]]) -> "Faults":
        """`groups` has each group's runs, and the paths of its state's floats."""
        found = {}
        for runs, paths in groups if FAULT in ledger.last else ():
            for run in runs[ledger.last[FAULT][runs] > 0].tolist():
                steps, path = (
                    first + int(ledger.steps[run]),
                    paths[int(ledger.last[FAULT][run]) - 1],
                )
                found[run] = Divergence(path, steps - int(ledger.last[UNCHECKED][run]), steps)
        return Faults(found)

    @staticmethod
    def taken(parts: Sequence["Faults"], sizes: Sequence[int], rows: np.ndarray) -> "Faults":
        """Return those of these runs, counted through parts of these sizes."""
        pairs = zip(parts, np.cumsum([0, *sizes]).tolist(), strict=False)
        every = {first + run: own for part, first in pairs for run, own in part.by_run.items()}
        return Faults(
            {i: every[row] for i, row in enumerate(rows.ravel().tolist()) if row in every}
        )

    def advice(self, run: int, status: Status, score: str) -> str | None:
        if status != Status.DIVERGED:
            return None
        if (own := self.by_run.get(run)) is None:
            return f"Its state or its last {score} was NaN. {CURE}"
        return f"{own}. {CURE} With steps={own.sound_at} it ends while it is sound."

    def summary(self) -> str | None:
        """Return a sentence on the run that diverged soonest."""
        if not self.by_run:
            return None
        first = min(self.by_run.values(), key=lambda own: own.found_at)
        return f"In the first run to diverge, {first}."


def blew_up(runs: Any) -> np.ndarray:
    """Flag the runs of a sweep whose state diverged. Other diverged runs only lack a score."""
    # Such a run's history ends in inf, which is all that a sweep made under jit knows of it.
    values = np.asarray(runs.history.value)
    last = np.isnan(values[..., ::-1]).argmin(-1, keepdims=True)
    ends_in_inf = np.take_along_axis(values[..., ::-1], last, -1)[..., 0] == np.inf
    return (np.asarray(runs.status) == Status.DIVERGED) & ends_in_inf
