"""Where to look next, given how the points so far did. A point is a power of ten."""

from typing import NamedTuple

import numpy as np

from sgdkit.engine.ranking import Standings

WIDTH = 8  # points in each round
_FIRST, _COARSE = (-10.0, 7.5), 2.5
_FINE, _FINEST = 0.11, 0.03


def first_round(limits: tuple[float, float]) -> np.ndarray:
    low, high = np.clip(_FIRST, *limits)
    return np.linspace(*((low, high) if low < high else limits), WIDTH)


class Survey(NamedTuple):
    """The points tried so far, in rising order, and their standings."""

    points: np.ndarray
    standings: Standings
    limits: tuple[float, float]

    def next_round(self) -> np.ndarray | None:
        """`None` once the best is pinned down."""
        best, top = int(self.standings.order()[0]), len(self.points) - 1
        first, last = self._ties_around(best)
        # A tie that reaches an edge is a plateau, and nothing lies beyond it, unless it is all.
        flat, hopeless = (first, last) == (0, top), self.standings.lost.all()
        beyond = [self._beyond(0, -1)] if flat or last == 0 else []
        beyond += [self._beyond(top, 1)] if (flat and not hopeless) or first == top else []
        widths = np.diff(self.points)
        resolution = _FINEST if self._is_at_cliff(best) else _FINE
        gaps = [i for i in (first - 1, last) if 0 <= i < top and widths[i] > resolution]
        if shoulder := self._shoulder(best):
            gaps, beyond = shoulder, []
        beyond = [own for own in beyond if own is not None]
        if not (gaps or beyond):
            return None
        each = WIDTH // (len(beyond) + bool(gaps))
        outer = [np.linspace(edge, end, each + 1)[1:] for edge, end in beyond]
        return np.sort(np.concatenate([*outer, self._within(gaps, WIDTH - each * len(beyond))]))

    @property
    def _scores(self) -> np.ndarray:
        """The lowest is best. A point with a lost run has `inf`."""
        lost, scores, _ = self.standings.merits()
        return np.where(lost > 0, np.inf, scores)

    def _ties_around(self, best: int) -> tuple[int, int]:
        """The ends of the stretch of points that only rounding tells from the best."""
        merits = np.stack([self.standings.pruned, *self.standings.merits()], 1)
        rounding = 16 * np.finfo(self.standings.score.dtype).eps
        apart = np.flatnonzero(~np.isclose(merits, merits[best], rtol=rounding, atol=0).all(1))
        return apart[apart < best].max(initial=-1) + 1, apart[apart > best].min(
            initial=len(merits)
        ) - 1

    def _beyond(self, edge: int, sign: int) -> tuple[float, float] | None:
        start = self.points[edge]
        end = float(np.clip(start + sign * _COARSE * WIDTH / 2, *self.limits))
        return (start, end) if abs(end - start) > _FINE else None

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

    def _shoulder(self, best: int) -> list[int]:
        """The coarse gaps at which the scores level off, if the best is merely the luckiest after.

        In a bounded set all long steps do about equally well, and a better one may lie before them.
        """
        scores = self._scores
        if not (np.isfinite(scores).all() and scores[0] > scores[best]):
            return []
        level = scores <= scores[best] + 0.1 * (scores[0] - scores[best])
        start = np.flatnonzero(~level)[-1] + 1
        if start > best or self.points[-1] - self.points[start] < 2 * _COARSE - _FINE:
            return []
        gaps = [start - 1, start]
        return gaps if np.diff(self.points)[gaps].min() > _COARSE / 2 else []

    def _is_at_cliff(self, best: int) -> bool:
        """Whether the score falls steeply up to the best and then soars, as with a linear rate."""
        if not 2 <= best < len(self.points) - 1 or self.standings.pruned.any():
            return False
        far, near, least, after = self._scores[best - 2 : best + 2]
        if not np.isfinite([far, near, least]).all():
            return False
        return bool(after - least > 10 * (far - least) and far - near > 1.4 * (near - least) > 0)
