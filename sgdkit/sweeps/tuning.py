"""Where to look next, given how the points so far did. A point is a power of ten."""

from typing import NamedTuple

import numpy as np

from sgdkit.sweeps.ranking import Standings

WIDTH = 16  # points in each round; fewer would take a linear model nearly as long
_FIRST, _COARSE = (-9.5, 7.0), 1.1
_FINE, _FINEST = 0.125, 0.03
# A run eight times as long wants a step between the same and an eighth of it.
_AROUND = np.array([-2.0, -1.3, *np.linspace(-0.9, 0.3, WIDTH - 3), 0.8])


def first_round(limits: tuple[float, float]) -> np.ndarray:
    low, high = np.clip(_FIRST, *limits)
    low, high = (low, high) if low < high else limits
    return np.linspace(low, high, WIDTH)


class Survey(NamedTuple):
    """The points tried so far, in rising order, and their standings."""

    points: np.ndarray
    standings: Standings
    limits: tuple[float, float]

    def next_round(self, rough: bool) -> np.ndarray | None:
        """Return the points to try next, or `None` once the best is pinned down."""
        best, top = self._best, len(self.points) - 1
        first, last = self._ties_around(best)
        # A tie that reaches an edge is a plateau, and nothing lies beyond it, unless it is all.
        flat, hopeless = (first, last) == (0, top), self.standings.lost.all()
        beyond = self._beyond(0, -1) if flat or last == 0 else []
        # If all diverged, a smaller value is the likelier cure, so those are tried first.
        beyond += (
            self._beyond(top, 1) if (flat and not (hopeless and beyond)) or first == top else []
        )
        widths = np.diff(self.points)
        resolution = 4 * _FINE if rough else _FINEST if self._is_at_cliff() else _FINE
        gaps = [i for i in (first - 1, last) if 0 <= i < top and widths[i] > resolution]
        if (start := self._plateau()) and widths[start - 1 : start + 1].min() > _COARSE / 2:
            gaps, beyond = [start - 1, start], []
        if not (gaps or beyond):
            return None
        each = WIDTH // (len(beyond) + bool(gaps))
        outer = [np.linspace(edge, end, each + 1)[1:] for edge, end in beyond]
        return np.sort(np.concatenate([*outer, self._within(gaps, WIDTH - each * len(beyond))]))

    def for_longer_runs(self) -> np.ndarray:
        """Return a first round for longer runs: near the best, if these runs singled one out."""
        points, (first, last) = self.points[self._best] + _AROUND, self._ties_around(self._best)
        is_clear = self.points[last] - self.points[first] < _COARSE and not self._plateau()
        is_allowed = self.limits[0] <= points[0] and points[-1] <= self.limits[1]
        return points if is_clear and is_allowed else first_round(self.limits)

    @property
    def _best(self) -> int:
        return int(self.standings.order()[0])

    @property
    def _scores(self) -> np.ndarray:
        """Return the points' scores, with the lowest best. A point with a lost run has `inf`."""
        lost, scores, _ = self.standings.merits()
        return np.where(lost > 0, np.inf, scores)

    def _ties_around(self, best: int) -> tuple[int, int]:
        """The ends of the stretch of points that only rounding tells from the best."""
        merits = np.stack([self.standings.pruned, *self.standings.merits()], 1)
        rounding = 16 * np.finfo(self.standings.score.dtype).eps
        apart = np.flatnonzero(~np.isclose(merits, merits[best], rtol=rounding, atol=0).all(1))
        below, above = apart[apart < best], apart[apart > best]
        return int(below.max(initial=-1)) + 1, int(above.min(initial=len(merits))) - 1

    def _beyond(self, edge: int, sign: int) -> list[tuple[float, float]]:
        """The stretch past this edge, unless the edge is at a limit."""
        start = self.points[edge]
        end = float(np.clip(start + sign * _COARSE * WIDTH / 2, *self.limits))
        return [(start, end)] if abs(end - start) > _FINE else []

    def _within(self, gaps: list[int], count: int) -> np.ndarray:
        """Points that cut these gaps into pieces as equal as can be."""
        widths, pieces = np.diff(self.points)[gaps], np.ones(len(gaps), int)
        for _ in range(count):
            pieces[(widths / pieces).argmax()] += 1
        cuts = (
            np.linspace(self.points[i], self.points[i + 1], n + 1)[1:-1]
            for i, n in zip(gaps, pieces, strict=True)
        )
        return np.concatenate([np.empty(0), *cuts])

    def _plateau(self) -> int | None:
        """Where the scores level off for good, if the best is merely the luckiest point after that.

        In a bounded set all long steps do about equally well, and a better one may lie before them.
        """
        scores, best = self._scores, self._best
        if not (np.isfinite(scores).all() and scores[0] > scores[best]):
            return None
        start = np.flatnonzero(scores > scores[best] + 0.1 * (scores[0] - scores[best]))[-1] + 1
        return int(start) if start <= best and self.points[-1] - self.points[start] > 4 else None

    def _is_at_cliff(self) -> bool:
        """Whether the score falls steeply up to the best and then soars, as with a linear rate."""
        best = self._best
        if not 2 <= best < len(self.points) - 1 or self.standings.pruned.any():
            return False
        far, near, least, after = self._scores[best - 2 : best + 2]
        if not np.isfinite([far, near, least]).all():
            return False
        return bool(after - least > 10 * (far - least) and far - near > 1.4 * (near - least) > 0)
