"""The entries of a sweep: every combination of a grid's values, or a list of points."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import checks
from sgdkit.methods.base import Method
from sgdkit.problems.base import Problem
from sgdkit.run.sweeps import grid as grids


class Entries(NamedTuple):
    values: dict[str, Any]
    is_list: bool

    @staticmethod
    def of(problem: Problem, method: Method, grid: Any) -> "Entries":
        is_list = isinstance(grid, list | tuple)
        return Entries(
            grids.parse(problem, method, _columns(grid) if is_list else grid, True), is_list
        )

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(grids.length, self.values.values()))
        return lengths[:1] if self.is_list else lengths

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.shape)

    def positions(self) -> dict[str, np.ndarray]:
        """For each key, which of its values each entry takes."""
        flat = np.arange(self.count)
        if self.is_list or not self.values:
            return dict.fromkeys(self.values, flat)
        return dict(zip(self.values, np.unravel_index(flat, self.shape), strict=True))

    def at(self, entry: int) -> dict[str, Any]:
        return {k: grids.entry(self.values[k], int(i[entry])) for k, i in self.positions().items()}

    def groups(self) -> list[np.ndarray]:
        """The entries that share a compiled program."""
        labels = np.zeros(self.count, int)
        for key, where in self.positions().items():
            if isinstance(values := self.values[key], grids.Choices):
                names = [v if isinstance(v, int | float | str) else id(v) for v in values.options]
                labels = labels * len(names) + np.array([names.index(n) for n in names])[where]
                labels = np.unique(labels, return_inverse=True)[1]
        return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


def _columns(points: Any) -> dict[str, list]:
    if not points or not all(isinstance(point, Mapping) and point for point in points):
        raise TypeError(
            f'grid must be a dict of lists, or a list of dicts such as [{{"step_size": 0.1}}], not '
            f"{points!r}."
        )
    for index, point in enumerate(points):
        if point.keys() != points[0].keys():
            raise ValueError(
                f"grid[{index}] has the keys {sorted(point)}, but grid[0] has {sorted(points[0])}. "
                "Give every point the same keys."
            )
    return {key: [point[key] for point in points] for key in points[0]}


def random_grid(space: Mapping[str, Any], n: int, seed: int = 0) -> list[dict[str, Any]]:
    """`n` points for `sweep`, spread evenly over the space by a scrambled Sobol sequence.

    Args:
        space: For each grid key, a distribution from `scipy.stats` or a list to choose from.

    >>> import scipy.stats
    >>> space = {"step_size": scipy.stats.loguniform(1e-3, 1), "batch_size": [8, 32]}
    >>> sorted(point["batch_size"] for point in sk.random_grid(space, 4))
    [8, 8, 32, 32]
    """
    from scipy.stats import qmc  # Importing it takes longer than all of sgdkit.

    if not (isinstance(space, Mapping) and space):
        raise TypeError(f"space must be a dict of distributions or lists, not {space!r}.")
    n, seed = checks.integer("n", n), checks.integer("seed", seed, 0)
    uniform = qmc.Sobol(len(space), seed=seed).random_base2((n - 1).bit_length())[:n]
    columns = [_draw(*item, u) for item, u in zip(space.items(), uniform.T, strict=True)]
    return [dict(zip(space, point, strict=True)) for point in zip(*columns, strict=True)]


def _draw(key: str, source: Any, uniform: np.ndarray) -> list:
    if isinstance(source, list | tuple | range | np.ndarray) and len(source):
        return [source[int(u * len(source))] for u in uniform]
    # SciPy's distributions have two interfaces, and no common base class.
    quantile = getattr(source, "ppf", None) or getattr(source, "icdf", None)
    if quantile is None:
        raise TypeError(
            f"space[{key!r}] must be a distribution such as scipy.stats.loguniform(1e-4, 1), or a "
            f"list that is not empty, but got {source!r}."
        )
    values = np.asarray(quantile(uniform.clip(1e-12)))
    return (values.astype(int) if (values == values.round()).all() else values).tolist()
