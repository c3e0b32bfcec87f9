"""What the engine keeps of every run, and returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.engine.ranking import Standings
from sgdkit.engine.status import Status


class Ledger(NamedTuple):
    """Each array has a row for each run. A table has a column for each record, and NaN for none."""

    status: Any
    steps: Any  # of this call
    recorded: Any  # how many records the run has
    reported: Any  # how many of them `on_record` has had
    observed: dict[str, Any]  # tables of what the program logs and observes
    metrics: dict[str, Any]  # tables
    last: dict[str, Any]  # the numbers and the score where the run was last concluded
    keeps_best: Any = None  # if so, `last` is from the best record, which outlasts a divergence

    @staticmethod
    def empty(runs: int) -> "Ledger":
        status = np.full(runs, Status.MAX_STEPS.value, np.int32)
        steps, recorded, reported = np.zeros((3, runs), np.int64)
        return Ledger(status, steps, recorded, reported, {}, {}, {})

    @property
    def _is_void(self) -> Any:
        """Whether a run has no result, because it diverged."""
        diverged = self.status == Status.DIVERGED.value
        return diverged & np.isnan(self.last.get("score", np.nan)) if self.keeps_best else diverged

    def column(self, name: str, default: float = np.nan, dtype: Any = np.float32) -> Any:
        """A number of each run's result. For a run that has none it is `inf`."""
        numbers = self.last.get(name, np.full(len(self.status), default, dtype))
        return (jnp if tree.is_traced(self) else np).where(self._is_void, np.inf, numbers)

    def standings(self, seeds: int, maximize: bool) -> Standings:
        """A run that has no result, or no score, gets the worst."""
        xp = jnp if tree.is_traced(self) else np
        score = self.column("score" if "score" in self.last else "value")
        score = xp.where(self._is_void | xp.isnan(score), -np.inf if maximize else np.inf, score)
        arrays = score, self.column("value"), self.status, self.steps
        return Standings(*(array.reshape(-1, seeds) for array in arrays), maximize)  # type: ignore[call-arg]


class Results(NamedTuple):
    """`answers` and `states` have a tree for each group, with a first axis for its runs.

    If the experiment has one run, there is no such axis. States that do not fit are `None`.
    """

    records: np.ndarray
    ledger: Ledger
    answers: list[Tree]
    states: list[Tree]
    state_shapes: list[Tree]
