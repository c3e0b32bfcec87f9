"""The rules that stop runs early. No rule stops a run whose score is not known yet."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sgdkit.core import checks
from sgdkit.core.module import describe
from sgdkit.engine.results import Ledger
from sgdkit.engine.status import Status
from sgdkit.sweeps.ranking import Standings, score_in


@dataclasses.dataclass(frozen=True)
class Halving:
    """Successive halving, for `sweep(prune=...)`. Jamieson and Talwalkar (2016).

    After `first` steps, the best 1/`factor` of the grid's entries by their score go on. The same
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


class Tournament(NamedTuple):
    """`Halving` at work in one sweep."""

    rule: Halving
    seeds: int
    maximize: bool
    aggregate: str = "mean"

    def cuts(self, entries: int, steps: int, warm_up: int = 0) -> dict[int, int]:
        """Return the steps after which entries are stopped, each with how many go on."""
        factor, first = self.rule.factor, self.rule.first
        if first is not None and first >= steps:
            raise ValueError(f"prune has first={first}, which must be below steps={steps}.")
        counts = []
        while entries >= factor or (entries > 1 and first is not None):
            counts.append(entries := max(entries // factor, 1))
        warm_up = 0 if first else warm_up
        unit = first or (steps - warm_up) / factor ** len(counts)
        times = (warm_up + max(round(unit * factor**k), k + 1) for k in range(len(counts)))
        return {time: count for time, count in zip(times, counts, strict=True) if time < steps}

    def losers(self, ledger: Ledger, here: np.ndarray, count: int) -> np.ndarray:
        """Return a flag for each run that is `here`, and whose entry is not among the best."""
        present, unknown = (
            flags.reshape(-1, self.seeds).any(1)
            for flags in (here, here & np.isnan(score_in(ledger)))
        )
        losing = present & ~unknown
        if losing.any():
            losing[self._standings(ledger).survivors(np.flatnonzero(losing), count)] = False
        return here & losing.repeat(self.seeds)

    def runners_up(self, ledger: Ledger) -> np.ndarray:
        """Return a flag for each pruned run that should go on, because better ones diverged."""
        ranked = self._standings(ledger)
        lost = ranked.merits()[0]
        hopeful = ranked.pruned & (lost < lost[~ranked.pruned].min(initial=self.seeds))
        reached = np.where(hopeful, ranked.steps.max(1), -1)
        furthest = hopeful & (reached == reached.max())
        return furthest.repeat(self.seeds) & (ledger.status == Status.PRUNED)

    def _standings(self, ledger: Ledger) -> Standings:
        return Standings.of(ledger, self.seeds, self.maximize, self.aggregate)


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


class Countdown(NamedTuple):
    """`Patience` at work on the device."""

    records: Any

    def stops(self, waited: Array) -> Array:
        return waited >= self.records.astype(waited.dtype)


class Rules(NamedTuple):
    """What `prune=` holds, by kind."""

    halving: Halving | None = None
    patience: Patience | None = None
    function: Callable[[list[dict]], Any] | None = None

    @staticmethod
    def of(prune: Any) -> "Rules":
        given = [] if prune is None else [*prune] if isinstance(prune, list | tuple) else [prune]
        by_kind = {_kind(rule): rule for rule in given}
        if len(by_kind) < len(given):
            raise ValueError(f"prune may hold one rule of each kind, but got {prune}.")
        return Rules(**by_kind)

    def vetoes(self, rows: list[dict]) -> np.ndarray:
        """Return the function's flag for each row."""
        found = self.function(rows)  # type: ignore[misc]
        flags = np.asarray([*found] if isinstance(found, Iterator) else found)
        if flags.shape != (len(rows),) or flags.dtype != bool:
            raise ValueError(
                f"prune must return True or False for each of its {len(rows)} rows, but returned "
                f"{describe(found)}."
            )
        return flags


def _kind(rule: Any) -> str:
    if callable(rule) and not isinstance(rule, type):
        return "function"
    example = "sk.Halving(), sk.Patience(5) or a function of a record's rows"
    checks.instance("prune", rule, Halving | Patience, example)  # type: ignore[arg-type]
    return "halving" if isinstance(rule, Halving) else "patience"
