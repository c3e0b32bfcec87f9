"""The built-in proposer: Sobol points, and then Thompson sampling from a model of the ranks."""

import itertools
from collections.abc import Iterable

import numpy as np

from sgdkit.sweeps.ranking import Standings
from sgdkit.sweeps.search.space import Space, sobol
from sgdkit.sweeps.surrogate import Surrogate

_FEWEST = 8  # trials that a model needs
_CANDIDATES, _LEADERS, _SHARE_NEAR = 640, 5, 0.75
_REACHES = 0.04, 0.1, 0.25  # how far from a leader a candidate lies, along each key
_SPARE = 4096  # Sobol points in which to look for new trials, in a space that is nearly used up


def model_of(space: Space, trials: list[tuple], ranked: Standings) -> Surrogate:
    """Fit the normal quantiles of the ranks, to which a blow-up or a heavy tail does no harm."""
    from scipy.special import ndtri

    return Surrogate(space.shares(trials), space.is_ordered, ndtri(ranked.ranks()))


class Proposer:
    """It never proposes a trial twice, so in a finite space it may return fewer than asked."""

    def __init__(self, space: Space, seed: int) -> None:
        self.space, self.seed = space, seed

    def ask(self, count: int, tried: list[tuple], ranked: Standings | None) -> list[tuple]:
        found = []
        if ranked is not None and len(tried) >= _FEWEST and np.ptp(ranked.ranks()) > 0:
            found = self._by_model(count, tried, ranked)
        for spare in 0, _SPARE:
            if len(found) < count:
                shares = sobol(len(tried) + count + spare, len(self.space.axes), self.seed)
                found = _new([*found, *self.space.trials(shares)], tried)[:count]
        return found

    def repeat(self, trials: list[tuple]) -> None:
        """Take note of a round from a checkpoint. This proposer has no state to restore."""

    def tell(self, ranked: Standings | None) -> None:
        """Take note of the last round's result. This proposer gets them all when it is asked."""

    def _by_model(self, count: int, tried: list[tuple], ranked: Standings) -> list[tuple]:
        """Take the minimiser of each of so many draws from the posterior."""
        space, rng = self.space, np.random.default_rng([self.seed, len(tried)])
        model, shares = model_of(space, tried, ranked), space.shares(tried)
        leaders = shares[np.argsort(model.mean(shares))[:_LEADERS]]
        anywhere = rng.random((max(_CANDIDATES, 2 * count), shares.shape[1]))
        near = self._near(leaders, int(_SHARE_NEAR * len(anywhere)), rng)
        candidates = _new(space.trials(np.vstack([near, anywhere[len(near) :]])), tried)
        if not candidates:
            return []
        draws = model.draws(space.shares(candidates), min(count, len(candidates)), rng)
        chosen = []
        for draw in draws:
            chosen.append(candidates[best := draw.argmin()])
            draws[:, best] = np.inf
        return chosen

    def _near(self, leaders: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        centres, reach = rng.choice(leaders, count), rng.choice(_REACHES, (count, 1))
        moved = 1 - np.abs(1 - np.abs(centres + reach * rng.standard_normal(centres.shape)))
        # A choice has no neighbours, and a short list's are far away, so some keys jump.
        jumps = rng.random(centres.shape) < reach
        kept = np.where(self.space.is_ordered, moved, centres)
        return np.where(jumps, rng.random(centres.shape), kept)


def _new(trials: Iterable[tuple], tried: list[tuple]) -> list[tuple]:
    return [*itertools.filterfalse(set(tried).__contains__, dict.fromkeys(trials))]
