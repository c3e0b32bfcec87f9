"""The one order of runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.engine.results import Ledger
from sgdkit.engine.status import Status
from sgdkit.sweeps import estimates
from sgdkit.sweeps.grid import Grid


def score_in(ledger: Ledger) -> Any:
    """Return each run's score so far, which by default is its objective. NaN means not known."""
    return ledger.column("score" if "score" in ledger.last else "value")


class Standings(NamedTuple):
    """Where runs stand. Each array has an axis for the entries, and one for the seeds.

    An entry ranks by how few of its runs are lost, then by the others' mean score, and then by
    their mean objective. A run is lost if it has the worst score there is, as after diverging.
    A median or an interquartile mean takes the place of the first two, wherever it is finite.
    """

    score: Any
    value: Any
    status: Any
    steps: Any
    maximize: bool
    aggregate: str = "mean"

    @staticmethod
    def of(ledger: Ledger, seeds: int, maximize: bool, aggregate: str = "mean") -> "Standings":
        """A run that has no result, or no score, gets the worst score."""
        xp, score = jnp if tree.is_traced(ledger) else np, score_in(ledger)
        score = xp.where(ledger.is_void | xp.isnan(score), -np.inf if maximize else np.inf, score)
        arrays = score, ledger.column("value"), ledger.status, ledger.steps
        return Standings._make([*(v.reshape(-1, seeds) for v in arrays), maximize, aggregate])

    @staticmethod
    def joined(several: Sequence["Standings"]) -> "Standings":
        arrays = zip(*(own[:4] for own in several), strict=True)
        return Standings._make([*map(np.concatenate, arrays), *several[0][4:]])

    def taken(self, entries: np.ndarray) -> "Standings":
        return Standings._make([*(np.asarray(array)[entries] for array in self[:4]), *self[4:]])

    @property
    def _numpy(self) -> Any:
        return jnp if tree.is_traced(self[:4]) else np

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

    @property
    def centre(self) -> Any:
        """Each entry's aggregate of its scores. A mean leaves out the runs that are lost."""
        if self.aggregate == "mean":
            return self.mean(self.score)
        return estimates.aggregated(self._signed(self.score, False), self.aggregate, self._numpy)

    def merits(self) -> list:
        """What entries are compared by, in turn. The lowest is best."""
        xp, lost = self._numpy, self.lost.sum(1)
        score = self._signed(self.mean(self.score), self.maximize)
        if self.aggregate != "mean":
            centre = self._signed(self.centre, self.maximize)
            lost, score = (
                xp.where(centre < np.inf, 0, lost),
                xp.where(centre < np.inf, centre, score),
            )
        return [lost, *(xp.where(m < np.inf, m, np.inf) for m in (score, self.mean(self.value)))]

    def _keys(self) -> list:
        xp = self._numpy
        reached = xp.where(self.pruned, xp.asarray(self.steps).max(1), 0)
        return [self.lost.all(1), self.pruned, -reached, *self.merits()]

    def order(self, *last_resort: Any) -> Any:
        """The entries from best to worst.

        Pruned ones follow those that finished, the furthest first, and wholly lost ones come last.
        """
        xp = self._numpy
        diverged = (xp.asarray(self.status) == Status.DIVERGED.value).sum(1)  # after their best
        keys = *self._keys(), diverged, *last_resort
        return xp.lexsort([xp.asarray(key, float) for key in reversed(keys)])

    def ranks(self) -> np.ndarray:
        """Return each entry's place by score, between 0 and 1. Ties share their places."""
        keys = np.stack(self._keys()[:-1], 1).astype(float)
        keys[keys[:, 0] == 1] = 1  # It does not matter when a lost entry was pruned.
        _, places, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        return (np.cumsum(counts) - counts / 2)[places.ravel()] / len(keys)

    def is_beaten(self, entry: int, by: int, risk: float) -> bool:
        """Return whether the entry is worse, by a paired interval that misses with this chance."""
        pair = self.taken(np.array([entry, by]))
        if (lost := pair.merits()[0]).any():
            return bool(lost[0] > lost[1])
        scores, others = self._signed(pair.score, self.maximize)
        apart = estimates.difference(scores, others, self.aggregate).at_risk(risk, len(scores))
        return bool(apart.lower > 4 * jnp.finfo(self.score.dtype).eps * np.abs(others).min())

    def is_far_behind(self, entry: int) -> np.ndarray:
        """Flag each entry whose best seed trails this one's worst by thrice this one's range.

        Student's interval misses that if the seeds are few and the worse entry's scores vary.
        """
        scores = self._signed(self.score, self.maximize)
        best, worst = scores[entry].min(), scores[entry].max()
        is_known = scores.shape[1] > 2 and -np.inf < best < worst < np.inf
        return scores.min(1) > (worst + 3 * (worst - best) if is_known else np.inf)

    def best_seed(self, entry: Any) -> Any:
        own = (self._numpy.asarray(numbers)[entry][:, None] for numbers in self[:4])
        return Standings(*own, self.maximize).order()[0]  # type: ignore[call-arg]

    def survivors(self, entries: np.ndarray, count: int) -> np.ndarray:
        """The best `count` of these entries, and any that cannot be told from the last of them."""
        merits = np.stack(self.merits(), 1)[entries]
        order = np.lexsort(merits.T[::-1])
        tied = (merits == merits[order[min(count, len(order)) - 1]]).all(1)
        return np.union1d(entries[order[:count]], entries[tied])


def standings(runs: Any) -> Standings:
    arrays = runs.score, runs.value, runs.status, runs.steps
    by_entry = (array.reshape(-1, len(runs.seeds)) for array in arrays)
    return Standings._make([*by_entry, runs.maximize, runs.aggregate])


def best_first(runs: Any) -> Any:
    """Return the numbers of a sweep's entries, in order. The finalists of a search lead."""
    if tree.is_traced(runs.score):
        order = standings(runs).order()
        leaders = np.array([own for own in runs._finalists if own >= 0], np.int32)
        rest = order[jnp.argsort(jnp.isin(order, leaders))][: len(order) - len(leaders)]
        return jnp.concatenate([leaders, rest])
    order = standings(runs).order(*Grid.of_sweep(runs).sort_keys())
    leaders = np.array([own for own in runs._finalists if own >= 0], int)
    return np.append(leaders, order[~np.isin(order, leaders)])


def best_merits(runs: Any) -> tuple:
    """Return what the best entry ranks by, to compare it with another sweep's. Lowest is best."""
    ranked, best = standings(runs), best_first(runs)[0]
    return ranked.pruned[best], *(merits[best] for merits in ranked.merits())


def typical(runs: Any, table: np.ndarray) -> np.ndarray:
    """Aggregate a table over its first axis, the seeds. What is not finite counts as the worst."""
    worst = -np.inf if runs.maximize else np.inf
    centre = estimates.aggregated(np.where(np.isfinite(table), table, worst).T, runs.aggregate).T
    return np.where(np.isfinite(centre), centre, np.nan)


def score_name(runs: Any) -> str:
    """Return what to call the number that ranks a sweep's runs."""
    same = np.array_equal(runs.score, runs.value, equal_nan=True)
    return "value" if same and runs._score_name == "score" else runs._score_name
