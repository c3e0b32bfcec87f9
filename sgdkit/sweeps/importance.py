"""Each key's main effect, as a share of the variance of the entries' ranks."""

import math

import numpy as np

from sgdkit.sweeps.grid import Grid
from sgdkit.sweeps.scales import Column
from sgdkit.sweeps.surrogate import Surrogate

_LEVELS, _BACKGROUND, _PROBES = 12, 96, 8192


def shares(grid: Grid, ranks: np.ndarray) -> dict[str, float]:
    columns = {key: Column.of(grid, key) for key in grid.values}
    varied = {key: own for key, own in columns.items() if len(own.levels) > 1}
    found = dict.fromkeys(columns, 0.0)
    if varied and np.ptp(ranks) > 0:
        effects = _exact if _is_full([*varied.values()]) else _modelled
        found |= zip(varied, effects([*varied.values()], ranks), strict=True)
    return {key: round(float(found[key]), 12) for key in sorted(found, key=lambda k: -found[k])}


def _is_full(columns: list[Column]) -> bool:
    """Return whether every combination of the values was tried, and each as often."""
    counts = np.unique([own.level_of for own in columns], axis=1, return_counts=True)[1]
    return len(counts) == math.prod(len(own.levels) for own in columns) and not np.ptp(counts)


def _exact(columns: list[Column], ranks: np.ndarray) -> list[float]:
    means = (np.bincount(own.level_of, ranks) / np.bincount(own.level_of) for own in columns)
    return [own.var() / ranks.var() for own in means]


def _modelled(columns: list[Column], ranks: np.ndarray) -> list[float]:
    """Average a model over all the keys but one, each of which varies evenly over its range."""
    places = [own.places for own in columns]
    inputs = np.stack([at[own.level_of] for at, own in zip(places, columns, strict=True)], 1)
    ranks = _within_the_space(ranks, inputs)
    model = Surrogate(inputs, np.array([own.is_ordered for own in columns]), ranks)
    levels = [
        (np.arange(_LEVELS) + 0.5) / _LEVELS
        if own.is_ordered and len(at) > _LEVELS
        else at[:: -(-len(at) // _BACKGROUND)]
        for at, own in zip(places, columns, strict=True)
    ]
    rng = np.random.default_rng(0)
    background = np.stack([rng.permutation(np.resize(own, _BACKGROUND)) for own in levels], 1)
    is_key = np.eye(len(columns), dtype=bool)
    tables = [
        np.array([model.mean(np.where(flags, level, background)) for level in own])
        for flags, own in zip(is_key, levels, strict=True)
    ]
    effects = [table.mean(1).var() for table in tables]
    total = max(np.mean([table.var() for table in tables]), sum(effects)) + model.noise
    return [own / total for own in effects]


def _within_the_space(ranks: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """Rank again, with each point weighted by the part of the space that is nearest to it.

    A search crowds around its best, so most of its plain ranks would be spent on that one spot.
    """
    from scipy.spatial import KDTree

    probes = np.random.default_rng(0).random((_PROBES, inputs.shape[1]))
    nearest = np.sort(ranks[KDTree(inputs).query(probes, eps=0.3)[1]])
    return (np.searchsorted(nearest, ranks) + np.searchsorted(nearest, ranks, "right")) / 2
