"""Aggregates of scores over seeds, and their intervals. A run that diverged has an infinite score.

docs/tuning.md gives the measured coverage of each interval.
"""

import math
from typing import Any, NamedTuple

import numpy as np

AGGREGATES = {"mean": "mean", "median": "median", "iqm": "interquartile mean"}
_RISK, _RESAMPLES = 0.05, 2000
_FEWEST = 6  # seeds; the whole range of fewer holds the median less than 95% of the time


class Estimate(NamedTuple):
    """An aggregate of scores, or a difference between two, with the ends of its interval."""

    estimate: float
    lower: float
    upper: float

    def at_risk(self, risk: float, seeds: int) -> "Estimate":
        """Stretch this 95% interval, as Student's stretches, to miss with another chance."""
        centre, factor = self.estimate, _student(risk, seeds) / _student(_RISK, seeds)
        return Estimate(centre, *(centre + factor * (end - centre) for end in self[1:]))

    def __format__(self, sign: str) -> str:
        """Give the estimate to the second digit of its margin."""
        centre, lower, upper = self
        if not (margin := min(upper - centre, centre - lower) or (upper - lower) / 2) > 0:
            return f"{centre:{sign}.4g}"
        margin = margin if margin < math.inf else abs(centre) / 10 or 1
        digits = 2 + math.floor(math.log10(abs(centre) or margin)) - math.floor(math.log10(margin))
        style = f"{sign}.{min(max(digits, 1), 8)}g"
        if upper < math.inf and math.isclose(upper - centre, centre - lower, rel_tol=1e-3):
            return f"{centre:{style}} ± {margin:.2g}"
        return f"{centre:{style}} [{lower:{style}}, {upper:{style}}]"


def aggregated(scores: Any, how: str, xp: Any = np) -> Any:
    """Aggregate along the last axis."""
    count = scores.shape[-1]
    cut = {"mean": 0, "median": (count - 1) // 2, "iqm": count // 4}[how]
    with np.errstate(invalid="ignore"):
        return (xp.sort(scores, axis=-1)[..., cut : count - cut] if cut else scores).mean(-1)


def estimate(scores: np.ndarray, how: str) -> Estimate:
    """Return the aggregate with its 95% interval, which is NaN where there is none."""
    if how == "median" and len(scores) >= _FEWEST and np.isfinite(centre := np.median(scores)):
        return Estimate(float(centre), *_by_signs(scores))
    return difference(scores, np.zeros(len(scores)), how)


@np.errstate(invalid="ignore")
def difference(scores: np.ndarray, others: np.ndarray, how: str) -> Estimate:
    """Estimate one aggregate less another. What a seed does to both of them cancels."""
    count, centre = len(scores), float(aggregated(scores, how) - aggregated(others, how))
    if count < 2 or not math.isfinite(centre):
        return Estimate(centre, math.nan, math.nan)
    if how == "mean" or count < _FEWEST:
        margin = float(_student(_RISK, count) * (scores - others).std(ddof=1) / math.sqrt(count))
        return Estimate(centre, centre - margin, centre + margin)
    ends = (_by_bootstrap if how == "iqm" else _between_medians)(scores, others)
    return Estimate(centre, min(ends[0], centre), max(ends[1], centre))


def _student(risk: float, seeds: int) -> float:
    from scipy.special import stdtrit  # Importing it takes longer than all of sgdkit.

    return float(stdtrit(seeds - 1, 1 - risk / 2))


def _by_bootstrap(scores: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Return Hesterberg's expanded percentile interval (2015), for interquartile means."""
    count = len(scores)
    seeds = np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))
    drawn = aggregated(scores[seeds], "iqm") - aggregated(others[seeds], "iqm")
    drawn = np.sort(np.where(np.isnan(drawn), 0, drawn))  # Two that diverged are a tie.
    tail = math.erfc(_student(_RISK, count) * math.sqrt(count / (count - 1) / 2)) / 2
    cut = int(tail * _RESAMPLES)
    return float(drawn[cut]), float(drawn[-1 - cut])


def _by_signs(scores: np.ndarray) -> tuple[float, float]:
    """Return a median's interval by the sign test, as Hettmansperger and Sheather (1986) do."""
    from scipy.special import bdtr

    count, ordered = len(scores), np.sort(scores)
    risks = 2 * bdtr(np.arange(count), count, 0.5)  # of leaving out so many at each end
    cut = np.flatnonzero(risks <= _RISK)[-1]
    share = (_RISK - risks[cut]) / (risks[cut + 1] - risks[cut])
    inner = (count - cut - 1) * share / (cut + 1 + (count - 2 * cut - 2) * share)
    lower, upper = ((1 - inner) * s[cut] + inner * s[cut + 1] for s in (ordered, ordered[::-1]))
    return float(lower), float(upper)


def _between_medians(scores: np.ndarray, others: np.ndarray) -> tuple[float, float]:
    """Join the two medians' own intervals, as Zou and Donner (2008) do."""
    first, second = estimate(scores, "median"), estimate(others, "median")
    sides = np.sign(scores - first.estimate), np.sign(others - second.estimate)
    correlation = float(np.mean(sides[0] * sides[1]))
    correlation = min(correlation, 1 - 2 / len(scores))  # Agreeing signs prove no more than this.

    def margin(a: float, b: float) -> float:
        return (
            a + b if math.isinf(a + b) else math.sqrt(max(a**2 + b**2 - 2 * correlation * a * b, 0))
        )

    centre = first.estimate - second.estimate
    return (
        centre - margin(first.estimate - first.lower, second.upper - second.estimate),
        centre + margin(first.upper - first.estimate, second.estimate - second.lower),
    )
