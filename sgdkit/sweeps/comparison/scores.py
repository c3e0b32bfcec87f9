"""What a comparison makes of the scores of its test seeds."""

from typing import NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """A mean, and Student's interval for it. With a diverged run there is no interval."""

    mean: float
    lower: float
    upper: float

    @staticmethod
    def of(samples: np.ndarray, risk: float = 0.05) -> "Estimate":
        from scipy.special import stdtrit  # Importing it takes longer than all of sgdkit.

        if not np.isfinite(samples).all():
            with np.errstate(invalid="ignore"):
                return Estimate(float(samples.mean()), np.nan, np.nan)
        count, mean = len(samples), float(samples.mean())
        margin = float(stdtrit(count - 1, 1 - risk / 2) * samples.std(ddof=1) / np.sqrt(count))
        return Estimate(mean, mean - margin, mean + margin)


def difference(scores: np.ndarray, others: np.ndarray, risk: float = 0.05) -> Estimate:
    """Paired by seed, so that what a seed does to both methods cancels."""
    with np.errstate(invalid="ignore"):
        return Estimate.of(scores - others, risk)


def first_reached(
    spent: np.ndarray, curves: np.ndarray, target: float, maximize: bool
) -> np.ndarray:
    """For each seed, what had been spent at the first record that met the target; or `inf`."""
    met = curves >= target if maximize else curves <= target
    return np.where(met.any(1), spent[met.argmax(1)], np.inf)
