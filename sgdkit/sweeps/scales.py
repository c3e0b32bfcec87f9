"""Choosing the scale on which to show or to model a key's values, or scores."""

from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import tree
from sgdkit.sweeps.grid import Grid


def is_wide(values: Any, ratio: float = 10) -> bool:
    """Return whether the finite values are all positive, and span this ratio."""
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() >= ratio * values.min())


class Column(NamedTuple):
    """One key's part in a sweep."""

    levels: list  # its different labels; rising if they are numbers, or else in the grid's order
    level_of: np.ndarray  # for each entry
    is_ordered: bool

    @staticmethod
    def of(grid: Grid, key: str) -> "Column":
        labels = grid.labels_of(key)
        is_ordered = tree.is_number_list(labels) and tree.is_scalar(grid.at(0)[key])
        is_ordered = is_ordered and bool(np.isfinite(labels).all()) and type(labels[0]) is not bool
        names = labels if is_ordered else [*map(repr, labels)]  # NaN is not equal to itself.
        levels = dict(zip(names, labels, strict=True))
        places = {name: i for i, name in enumerate(sorted(levels) if is_ordered else levels)}
        level_of = np.array([places[name] for name in names])[grid.positions()[key]]
        return Column([levels[name] for name in places], level_of, is_ordered)

    @property
    def is_logarithmic(self) -> bool:
        """Whether the values are spread more evenly on a log scale.

        Only the first few count, since a search's later ones crowd around its best.
        """
        if not (self.is_ordered and is_wide(self.levels, 4)):
            return False
        first = np.array(self.levels, float)[sorted([*dict.fromkeys(self.level_of)][:16])]
        even = np.linspace(0, 1, len(first))
        linear, log = (np.abs(_unit(own) - even).sum() for own in (first, np.log(first)))
        return bool(log < linear) or (len(first) < 4 and is_wide(first, 100))

    @property
    def places(self) -> np.ndarray:
        """Each level's place between 0 and 1."""
        if not self.is_ordered:
            return np.linspace(0, 1, len(self.levels))
        return _unit(np.log(self.levels) if self.is_logarithmic else np.array(self.levels, float))


def _unit(values: np.ndarray) -> np.ndarray:
    return (values - values[0]) / (np.ptp(values) or 1)


def telling_range(scores: Any, maximize: bool) -> tuple[float, float, bool]:
    """Return the ends of an axis on which the good scores differ, and whether it is logarithmic.

    It leaves out the scores that are far worse than most, as those of runs that blew up are.
    """
    scores = np.asarray(scores, float)
    scores = scores[np.isfinite(scores)]
    if not scores.size:
        return 0.0, 1.0, False
    sign, is_positive = -1 if maximize else 1, scores.min() > 0 and not maximize
    signed = np.log10(scores) if is_positive else sign * scores
    best, good, middle = np.quantile(signed, [0, 0.25, 0.6])
    reach = max(3 * (good - best), min(2 * (middle - best), 10 * (good - best)))
    kept = (
        scores[signed <= best + max(reach, 1.5 * is_positive)] if reach or is_positive else scores
    )
    return float(kept.min()), float(kept.max()), not maximize and is_wide(kept, 20)
