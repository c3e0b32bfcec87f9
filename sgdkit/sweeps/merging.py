"""Joining two sweeps of the same keys."""

import itertools
import math
from numbers import Number
from typing import Any

import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module
from sgdkit.engine.saving import fingerprint
from sgdkit.engine.status import Status
from sgdkit.sweeps import printing
from sgdkit.sweeps.aligning import labelled_alike, numbered_keys
from sgdkit.sweeps.dotted import children
from sgdkit.sweeps.grid import Choices, Grid, stack
from sgdkit.sweeps.identities import identity, once_for_each
from sgdkit.sweeps.selecting import selected


def merged(sweeps: tuple[Any, Any], grids: tuple[Grid, Grid]) -> dict[str, Any]:
    """The fields of the first sweep that change. A run that both hold is taken from the first."""
    _check(sweeps, grids)
    keys = [*grids[0].values]
    entries = [[*map(grid.at, range(grid.count))] for grid in grids]
    name = once_for_each(identity)
    points = [[tuple(name(own[key]) for key in keys) for own in side] for side in entries]
    pairs = [pair for side in zip(points, entries, strict=True) for pair in zip(*side, strict=True)]
    values = dict(reversed(pairs))
    every = [*dict.fromkeys(points[0] + points[1])]
    axes = [[*dict.fromkeys(column)] for column in zip(*every, strict=True)]
    is_list = grids[0].is_list or grids[1].is_list or len(every) < math.prod(map(len, axes))
    every = every if is_list else [*itertools.product(*axes)]
    seeds = [*dict.fromkeys(int(seed) for own in sweeps for seed in own.seeds)]

    places = [
        (point, int(seed))
        for own, s in zip(points, sweeps, strict=True)
        for point in own
        for seed in s.seeds
    ]
    source = {place: number for number, place in reversed([*enumerate(places)])}
    if missing := [place for place in itertools.product(every, seeds) if place not in source]:
        raise ValueError(
            f"other must have the same points with other seeds, or other points with the "
            f"same seeds, but neither sweep ran {values[missing[0][0]]} with seed "
            f"{missing[0][1]}."
        )
    _warn_of_rivals(sweeps, places, source)
    shape = (*([len(every)] if is_list else map(len, axes)), len(seeds))
    rows = np.reshape([source[place] for place in itertools.product(every, seeds)], shape)

    def column(table: dict, key: str) -> list:
        index = keys.index(key)
        named = {point[index]: table[point][key] for point in every}
        return [table[point][key] for point in every] if is_list else [*map(named.get, axes[index])]

    static = {key for own in grids for key in keys if isinstance(own.values[key], Choices)}
    grid = Grid({k: stack(k, column(values, k), k in static) for k in keys}, bool(is_list))
    if numbered := [*filter(numbered_keys(grids).__contains__, keys)]:
        texts = [own for side in labelled_alike(grids) for own in side.entry_labels()]
        labels = dict(zip(points[0] + points[1], texts, strict=True))
        grid = grid.labelled({key: column(labels, key) for key in numbered})
    return selected(sweeps, grids, rows, grid, seeds)


def _warn_of_rivals(sweeps: tuple[Any, Any], places: list, source: dict) -> None:
    """A run that both sweeps finished should have one score, unless their code differed."""
    score, status = (
        np.concatenate([np.ravel(getattr(own, name)) for own in sweeps])
        for name in ("score", "status")
    )
    kept, finished = np.array([source[place] for place in places]), status == Status.MAX_STEPS
    if count := (finished & finished[kept] & ~np.isclose(score, score[kept], 1e-2)).sum():
        checks.warn(
            f"{count} of the runs are in both sweeps with different scores, and the first sweep's "
            "are kept. If they had other functions or data, add a key that tells them apart."
        )


def _check(sweeps: tuple[Any, Any], grids: tuple[Grid, Grid]) -> None:
    def traits(runs: Any, grid: Grid) -> dict[str, Any]:
        return {
            "keys": sorted(grid.values),
            "method": printing.method_that_ran(runs.method, grid),
            "output": runs.output,
            "steps": int(runs.history.steps[-1]),
            "metrics": sorted(
                name + str(table.shape[runs.value.ndim + 1 :] or "")
                for name, table in (runs.metrics or {}).items()
            ),
            "score": (runs._score_name, runs.maximize),
            "aggregate": runs.aggregate,
        }

    mine, theirs = map(traits, sweeps, grids)
    for name in mine:
        if mine[name] != theirs[name]:
            raise ValueError(
                f"other differs in its {name}, {theirs[name]} against {mine[name]}, so their runs "
                "cannot be ranked together."
            )
    digests = [*map(method_digest, sweeps, grids)]
    if None not in digests and digests[0] != digests[1]:
        raise ValueError(
            f"other differs in a number or an array of its method, {mine['method']}, so their runs "
            "cannot be ranked together."
        )


def method_digest(runs: Any, grid: Grid) -> str | None:
    """Return a digest of the method's numbers, apart from those that the grid sets."""

    def numbers(node: Any, prefix: str) -> Any:
        if not (parts := children(node)):  # 1, 1.0 and an array of it are the same number.
            return np.float32(node) if isinstance(node, Number) or tree.is_float(node) else node
        kept = (name for name in parts if prefix + name not in grid.values)
        return {name: numbers(parts[name], f"{prefix}{name}.") for name in kept}

    if not isinstance(runs.method, Module):
        return runs._method_digest
    return None if tree.is_traced(runs.method) else fingerprint.digest(numbers(runs.method, ""))
