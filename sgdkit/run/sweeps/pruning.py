"""Stopping a sweep's worst entries early."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree


@dataclasses.dataclass(frozen=True)
class Halving:
    """Successive halving, for `sweep(prune=...)`. Jamieson and Talwalkar (2016).

    After `first` steps, the best 1/`factor` of the grid's entries by mean score go on. The same
    happens after `factor` times as many steps, and so on. A survivor ends as it would have without
    pruning. An entry that starts slowly can be stopped wrongly; a later `first` makes that rarer.

    Args:
        factor: An integer of at least 2.
        first: By default it is early enough that fewer than `factor` entries reach the end.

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


def cuts(rule: Halving | None, entries: int, steps: int) -> dict[int, int]:
    """The steps after which entries are stopped, each with how many go on."""
    if rule is None:
        return {}
    checks.instance("prune", rule, Halving, "sk.Halving()")
    if rule.first is not None and rule.first >= steps:
        raise ValueError(f"prune has first={rule.first}, which must be below steps={steps}.")
    counts = []
    while entries >= rule.factor or (entries > 1 and rule.first is not None):
        counts.append(entries := max(entries // rule.factor, 1))
    first = steps / rule.factor ** len(counts) if rule.first is None else rule.first
    times = (max(round(first * rule.factor**k), k + 1) for k in range(len(counts)))
    return {time: count for time, count in zip(times, counts, strict=True) if time < steps}


def ranking(scores: Any, maximize: bool) -> Any:
    """The entries from best to worst by mean score. Those with fewer finite scores rank last."""
    xp = jnp if tree.is_traced(scores) else np
    scores = xp.asarray(scores)
    fine = xp.isfinite(scores)
    counts = fine.sum(1).astype(scores.dtype)
    means = xp.where(fine, -scores if maximize else scores, 0).sum(1) / xp.maximum(counts, 1)
    return xp.lexsort((means, -counts))
