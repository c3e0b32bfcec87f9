"""The step sizes α₁ … α_K of a run, as the sums and shapes that theorems ask about."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit import schedules
from sgdkit.core.count import Count

EXACT_UP_TO = 2**15
ROUNDING = 1 + 1e-5  # a step computed in float32 may exceed its limit by this factor


class Steps:
    """Stretches of steps, each with its length and its first and last α.

    In a short run each step is a stretch. In a long one they grow by a thousandth each, and sums
    take whichever end is the less favourable; that needs a monotone schedule.
    """

    def __init__(self, schedule: Any, count: int, dtype: Any) -> None:
        if count <= EXACT_UP_TO or not schedules.is_monotone(schedule):
            ends = np.arange(1, count + 1)
        else:
            ends = np.unique(np.geomspace(1, count, EXACT_UP_TO).round().astype(np.int64))
            ends[-1] = count
        self.lengths = np.diff(ends, prepend=0).astype(float)
        self.k = np.stack([ends - np.diff(ends, prepend=0) + 1, ends])
        # Padding to one shape lets every K share a compiled program.
        padded = np.pad(self.k, [(0, 0), (0, -len(ends) % EXACT_UP_TO)], mode="edge")
        values = _evaluate(schedule, Count.of(padded - 1), dtype)
        self.values = np.broadcast_to(np.asarray(values, float), padded.shape)[:, : len(ends)]
        self.first, self.last = float(self.values[0, 0]), float(self.values[1, -1])
        self.largest, self.least = float(self.values.max()), float(self.values.min())

    def sum_above(self, fn: Callable = lambda alpha: alpha) -> float:
        return float(fn(self.values).max(0) @ self.lengths)

    def sum_below(self) -> float:
        return float(self.values.min(0) @ self.lengths)

    @property
    def never_rise(self) -> bool:
        in_order = self.values.T.ravel()
        return bool((in_order[1:] <= in_order[:-1] * ROUNDING).all())

    def multiple_of(self, shape: Callable) -> float | None:
        """The c with α_k = c · shape(k), if there is one."""
        ratios = self.values / shape(self.k.astype(float))
        return float(ratios[0, 0]) if ratios.max() <= ratios.min() * ROUNDING else None

    def recursion(self, start: float, shrink: Callable, added: Callable) -> float:
        """A bound on d after d ← (1 − shrink(α))d + added(α) at each step."""
        rates = np.minimum(shrink(self.values).min(0), 1 - 1e-16)
        logs = self.lengths * np.log1p(-rates)
        counts = np.where(rates > 0, -np.expm1(logs) / np.where(rates > 0, rates, 1), self.lengths)
        later = np.cumsum(logs[::-1])[::-1]
        return float(
            start * np.exp(later[0]) + (added(self.values).max(0) * counts) @ np.exp(later - logs)
        )


_evaluate = jax.jit(schedules.step_at, static_argnums=2)
