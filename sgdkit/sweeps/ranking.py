"""The one order of runs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.engine.results import Ledger
from sgdkit.engine.status import Status


def score_in(ledger: Ledger) -> Any:
    """Return each run's score so far, which by default is its objective. NaN means not known."""
    return ledger.column("score" if "score" in ledger.last else "value")


class Standings(NamedTuple):
    """Where runs stand. Each array has an axis for the entries, and one for the seeds.

    An entry ranks by how few of its runs are lost, then by the others' mean score, and then by
    their mean objective. A run is lost if it has the worst score there is, as after diverging.
    """

    score: Any
    value: Any
    status: Any
    steps: Any
    maximize: bool

    @staticmethod
    def of(ledger: Ledger, seeds: int, maximize: bool) -> "Standings":
        """A run that has no result, or no score, gets the worst score."""
        xp, score = jnp if tree.is_traced(ledger) else np, score_in(ledger)
        score = xp.where(ledger.is_void | xp.isnan(score), -np.inf if maximize else np.inf, score)
        arrays = score, ledger.column("value"), ledger.status, ledger.steps
        return Standings(*(array.reshape(-1, seeds) for array in arrays), maximize)  # type: ignore[call-arg]

    @property
    def _numpy(self) -> Any:
        return jnp if tree.is_traced(self) else np

    def _signed(self, numbers: Any, maximize: bool) -> Any:
        """With the lowest best, and on the host in float64, so that means tie only if they must."""
        numbers = self._numpy.asarray(numbers, float if self._numpy is np else None)
        return -numbers if maximize else numbers

    @property
    def lost(self) -> Any:
        return ~(self._signed(self.score, self.maximize) < np.inf)

    @property
    def pruned(self) -> Any:
        """Whether each entry has a run that was pruned or interrupted."""
        status = self._numpy.asarray(self.status)
        return ((status == Status.PRUNED.value) | (status == Status.INTERRUPTED.value)).any(1)

    def mean(self, numbers: Any) -> Any:
        """Return each entry's mean over the runs that are not lost, or NaN if all are."""
        xp, lost = self._numpy, self.lost
        kept = xp.where(lost, 0, self._signed(numbers, False))
        counts = (~lost).sum(1).astype(kept.dtype)
        return xp.where(counts > 0, kept.sum(1) / xp.maximum(counts, 1), np.nan)

    def merits(self) -> list:
        """What entries are compared by, in turn. The lowest is best."""
        means = self._signed(self.mean(self.score), self.maximize), self.mean(self.value)
        return [self.lost.sum(1), *(self._numpy.where(m < np.inf, m, np.inf) for m in means)]

    def order(self, *last_resort: Any) -> Any:
        """The entries from best to worst.

        Pruned ones follow those that finished, the furthest first, and wholly lost ones come last.
        """
        xp = self._numpy
        reached = xp.where(self.pruned, xp.asarray(self.steps).max(1), 0)
        diverged = (xp.asarray(self.status) == Status.DIVERGED.value).sum(1)  # after their best
        keys = self.lost.all(1), self.pruned, -reached, *self.merits(), diverged, *last_resort
        return xp.lexsort([xp.asarray(key, float) for key in reversed(keys)])

    def best_seed(self, entry: Any) -> Any:
        own = (self._numpy.asarray(numbers)[entry][:, None] for numbers in self[:4])
        return Standings(*own, self.maximize).order()[0]  # type: ignore[call-arg]

    def survivors(self, entries: np.ndarray, count: int) -> np.ndarray:
        """The best `count` of these entries, and any that cannot be told from the last of them."""
        merits = np.stack(self.merits(), 1)[entries]
        order = np.lexsort(merits.T[::-1])
        tied = (merits == merits[order[min(count, len(order)) - 1]]).all(1)
        return np.union1d(entries[order[:count]], entries[tied])


def score_name(runs: Any) -> str:
    """Return what to call the number that ranks a sweep's runs."""
    same = np.array_equal(runs.score, runs.value, equal_nan=True)
    return "value" if same and runs._score_name == "score" else runs._score_name
