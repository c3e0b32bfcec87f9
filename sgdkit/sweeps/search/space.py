"""Spaces to draw points from, with each key mapped to [0, 1]."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks, tree
from sgdkit.sweeps.grid import flattened, is_plain

_TABLE = (np.arange(4096) + 0.5) / 4096
_TAIL = 1e-12  # A distribution's quantile may be infinite at 0 and 1.


class Distribution:
    """A key that is drawn from a distribution. A code is a value itself."""

    is_ordered = True

    def __init__(self, key: str, source: Any) -> None:
        # SciPy's distributions have two interfaces, and no common base class.
        self.source = source
        self.quantile: Any = getattr(source, "ppf", None) or getattr(source, "icdf", None)
        self.table = np.zeros(0) if self.quantile is None else np.asarray(self.quantile(_TABLE))
        if self.table.shape != _TABLE.shape or not np.isfinite(self.table).all():
            raise TypeError(
                f"space[{key!r}] must be a distribution such as scipy.stats.loguniform(1e-4, 1), "
                f"with valid parameters, or a list that is not empty, but got {source!r}."
            )
        self.is_whole = bool((self.table == self.table.round()).all())

    def codes(self, shares: np.ndarray) -> list:
        values = np.asarray(self.quantile(shares.clip(_TAIL, 1 - _TAIL)))
        return (values.astype(int) if self.is_whole else values.astype(float)).tolist()

    def shares(self, codes: Iterable) -> np.ndarray:
        codes = np.array([*codes])
        below, through = (np.searchsorted(self.table, codes, side) for side in ("left", "right"))  # type: ignore[call-overload]
        return (below + through) / 2 / len(_TABLE)

    def value(self, code: Any) -> Any:
        return code


class Listed:
    """A key that is chosen from a list. A code is a position in the list."""

    def __init__(self, options: Any) -> None:
        self.options = options if isinstance(options, range) else [*options]
        self.is_ordered = isinstance(options, range) or all(map(tree.is_scalar, self.options))

    @functools.cached_property
    def _order(self) -> np.ndarray:
        return np.argsort(self.options) if self.is_ordered else np.arange(len(self.options))

    def codes(self, shares: np.ndarray) -> list:
        """A value that is listed twice has one code."""
        codes = self._order[(shares.clip(0, 1 - _TAIL) * len(self.options)).astype(int)].tolist()
        if isinstance(self.options, range):
            return codes
        names = [repr(own) if is_plain(own) else id(own) for own in self.options]
        return [names.index(names[code]) for code in codes]

    def shares(self, codes: Iterable) -> np.ndarray:
        return (np.argsort(self._order)[[*codes]] + 0.5) / len(self.options)

    def value(self, code: int) -> Any:
        return self.options[code]


class Space:
    """A trial is a tuple with a code for each key. It can be hashed, and stored as JSON."""

    def __init__(self, space: Any) -> None:
        if not (isinstance(space, Mapping) and space):
            raise TypeError(f"space must be a dict of distributions or lists, not {space!r}.")
        self.axes: dict[str, Listed | Distribution] = {
            key: Listed(own)
            if isinstance(own, list | tuple | range | np.ndarray) and len(own)
            else Distribution(key, own)
            for key, own in flattened(space)
        }
        self.is_ordered = np.array([axis.is_ordered for axis in self.axes.values()])

    @property
    def lists(self) -> dict[str, Any]:
        return {key: own.options for key, own in self.axes.items() if isinstance(own, Listed)}

    def trials(self, shares: np.ndarray) -> list[tuple]:
        pairs = zip(self.axes.values(), shares.T, strict=True)
        return [*zip(*(axis.codes(own) for axis, own in pairs), strict=True)]

    def shares(self, trials: list[tuple]) -> np.ndarray:
        pairs = zip(self.axes.values(), zip(*trials, strict=True), strict=True)
        return np.stack([axis.shares(own) for axis, own in pairs], 1)

    def point(self, trial: tuple) -> dict[str, Any]:
        pairs = zip(self.axes.items(), trial, strict=True)
        return {key: axis.value(code) for (key, axis), code in pairs}


def sobol(count: int, keys: int, seed: Any) -> np.ndarray:
    from scipy.stats import qmc  # Importing it takes longer than all of sgdkit.

    return qmc.Sobol(keys, seed=seed).random_base2((count - 1).bit_length())[:count]


def random_grid(space: Mapping[str, Any], n: int, seed: int = 0) -> list[dict[str, Any]]:
    """`n` points for `sweep`, spread evenly over the space by a scrambled Sobol sequence.

    Args:
        space: For each grid key, a list to choose from, `log_integers`, or a distribution from
            `scipy.stats`.

    >>> import scipy.stats
    >>> space = {"step_size": scipy.stats.loguniform(1e-3, 1), "batch_size": [8, 32]}
    >>> sorted(point["batch_size"] for point in sk.random_grid(space, 4))
    [8, 8, 32, 32]
    """
    axes = Space(space).axes
    shares = sobol(checks.integer("n", n), len(axes), checks.integer("seed", seed, 0))
    columns = [
        [axis.options[int(u * len(axis.options))] for u in own]
        if isinstance(axis, Listed)
        else axis.codes(own)
        for axis, own in zip(axes.values(), shares.T, strict=True)
    ]
    return [dict(zip(axes, point, strict=True)) for point in zip(*columns, strict=True)]


@dataclasses.dataclass(frozen=True)
class LogIntegers:
    low: int
    high: int

    def ppf(self, share: Any) -> np.ndarray:
        """Each integer takes the stretch of the logarithmic scale that rounds to it."""
        low, high = self.low - 0.5, self.high + 0.5
        return np.clip(np.round(low * (high / low) ** np.asarray(share)), self.low, self.high)


def log_integers(low: int, high: int) -> Any:
    """For a space: the integers from `low` to `high`, both included, spread on a log scale.

    >>> points = sk.random_grid({"width": sk.log_integers(10, 1000)}, 2)
    >>> sorted(point["width"] < 100 for point in points)
    [False, True]
    """
    low = checks.integer("low", low)
    return LogIntegers(low, checks.integer("high", high, low))
