"""The one order of runs, and the rules that stop them."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.engine.status import Status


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
        """For each entry."""
        return (self._numpy.asarray(self.status) == Status.PRUNED.value).any(1)

    def mean(self, numbers: Any) -> Any:
        """Over the runs of each entry that are not lost; NaN if all are."""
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
        keys = self.lost.all(1), self.pruned, -reached, *self.merits(), *last_resort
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

    def runners_up(self) -> np.ndarray:
        """The pruned entries that should go on after all, because better ones have diverged."""
        lost = self.lost.sum(1)
        hopeful = self.pruned & (lost < lost[~self.pruned].min(initial=self.lost.shape[1]))
        reached = np.where(hopeful, self.steps.max(1), -1)
        return np.flatnonzero(hopeful & (reached == reached.max()))


@dataclasses.dataclass(frozen=True)
class Halving:
    """Successive halving, for `sweep(prune=...)`. Jamieson and Talwalkar (2016).

    After `first` steps, the best 1/`factor` of the grid's entries by mean score go on. The same
    happens after `factor` times as many steps, and so on. The objective breaks ties, and entries
    that still tie all go on. A survivor ends as it would have without pruning. If the survivors
    diverge, the runners-up go on from where they were stopped. An entry that starts slowly can be
    stopped wrongly; a later `first` makes that rarer.

    Args:
        factor: An integer of at least 2.
        first: By default it is early enough that fewer than `factor` entries reach the end. The
            steps are then counted from the end of any warm-up in the method's schedule.

    >>> runs = sk.sweep(sk.Objective(jnp.square), sk.SGD(), {"step_size": [0.001, 0.01, 0.1]},
    ...                 x0=1.0, steps=30, prune=sk.Halving())
    >>> print(runs.steps[:, 0])
    [10 10 30]
    """

    factor: int = 3
    first: int | None = None

    def __post_init__(self) -> None:
        vars(self)["factor"] = checks.integer("factor", self.factor, 2)
        if self.first is not None:
            vars(self)["first"] = checks.integer("first", self.first)


@dataclasses.dataclass(frozen=True)
class Patience:
    """Early stopping, for `prune=`: a run ends after so many records with no better score.

    It gets `Status.STOPPED`, and can still be the best. Add `keep="best"` to get each run as it was
    at its best record.

    >>> runs = sk.sweep(sk.Objective(jnp.square), sk.SGD(0.5), x0=1.0, steps=100, output="last",
    ...                 prune=sk.Patience(2))
    >>> print(runs.steps, runs.best.status)
    [30] Status.STOPPED
    """

    records: int

    def __post_init__(self) -> None:
        vars(self)["records"] = checks.integer("records", self.records)


def rules(prune: Any) -> tuple[Halving | None, Patience | None]:
    """From `None`, a rule, or a list of them."""
    given = [] if prune is None else [*prune] if isinstance(prune, list | tuple) else [prune]
    for rule in given:
        checks.instance("prune", rule, Halving | Patience, "sk.Halving() or sk.Patience(5)")  # type: ignore[arg-type]
    if len({*map(type, given)}) < len(given):
        raise ValueError(f"prune may hold one rule of each kind, but got {prune}.")
    by_kind = {isinstance(rule, Halving): rule for rule in given}
    return by_kind.get(True), by_kind.get(False)


def since_best(scores: np.ndarray, maximize: bool) -> np.ndarray:
    """How many records ago each run first had its best score. NaN is the worst."""
    signed = np.where(np.isnan(scores), np.inf, -scores if maximize else scores)
    return scores.shape[1] - 1 - signed.argmin(1)


def cuts(rule: Halving | None, entries: int, steps: int, warm_up: int = 0) -> dict[int, int]:
    """The steps after which entries are stopped, each with how many go on."""
    if rule is None:
        return {}
    if rule.first is not None and rule.first >= steps:
        raise ValueError(f"prune has first={rule.first}, which must be below steps={steps}.")
    counts = []
    while entries >= rule.factor or (entries > 1 and rule.first is not None):
        counts.append(entries := max(entries // rule.factor, 1))
    warm_up = 0 if rule.first else warm_up
    first = rule.first or (steps - warm_up) / rule.factor ** len(counts)
    times = (warm_up + max(round(first * rule.factor**k), k + 1) for k in range(len(counts)))
    return {time: count for time, count in zip(times, counts, strict=True) if time < steps}
