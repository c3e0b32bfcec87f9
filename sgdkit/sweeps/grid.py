"""The entries of a sweep: every combination of a grid's values, or a list of points."""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, describe, static


class Choices(Module):
    """The values of a key that is compiled in."""

    options: tuple = static()


def stack(key: str, values: Any, is_mode: bool = False) -> Any:
    if isinstance(values, str) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise ValueError(f"grid[{key!r}] must be a list or an array of values, not {values!r}.")
    if len(values) == 0:
        raise ValueError(f"grid[{key!r}] is empty. Give at least one value.")
    values = checks.unmasked(f"grid[{key!r}]", values)
    if is_mode:
        return Choices(tuple(v.item() if getattr(v, "shape", None) == () else v for v in values))
    if hasattr(values, "shape"):
        return values if tree.is_traced(values) else np.asarray(values)
    values = [np.asarray(value) if tree.is_number_list(value) else value for value in values]
    layouts = {(jax.tree.structure(v), *map(np.shape, jax.tree.leaves(v))) for v in values}
    leaves = jax.tree.leaves(values)
    if len(layouts) > 1 or not leaves or any(map(callable, leaves)):
        return Choices(tuple(values))
    xp = jnp if tree.is_traced(values) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *values)


def length(values: Any) -> int:
    return len(values.options if isinstance(values, Choices) else jax.tree.leaves(values)[0])


def entry(values: Any, index: Any) -> Any:
    if isinstance(values, Choices):
        return values.options[index]
    return jax.tree.map(lambda leaf: leaf[index], values)


def each_of(values: Any) -> list:
    return [entry(values, index) for index in range(length(values))]


def subset(values: Any, positions: np.ndarray) -> Any:
    if isinstance(values, Choices):
        return Choices(tuple(values.options[i] for i in positions))
    return entry(values, positions)


PARENT = "(parent)"  # a key that tells apart entries which went on from different settings


class Dotted(str):
    """A dotted key that was written as a dict inside the grid."""


def flattened(grid: Mapping, prefix: str = "") -> Iterator[tuple[Any, Any]]:
    for key, values in grid.items():
        if isinstance(values, Mapping) and values:
            yield from flattened(values, f"{prefix}{key}.")
        else:
            yield Dotted(f"{prefix}{key}") if prefix else key, values


def nested(point: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """Put the point's values back in dicts, wherever the grid with these keys had dicts."""
    point = dict(point)
    for key in (key for key in keys if isinstance(key, Dotted)):
        *parents, name = key.split(".")
        inner = functools.reduce(lambda own, part: own.setdefault(part, {}), parents, point)
        inner[name] = point[key]  # The dotted key stays, as `best_params` has it.
    return point


class Grid(NamedTuple):
    values: dict[str, Any]  # for each key, stacked along a first axis or as `Choices`
    is_list: bool
    # The labels that some keys had in the grid that these entries were taken from. An array or an
    # optimiser is labelled by its position there, which must not change with each selection.
    named: tuple[tuple[str, tuple], ...] = ()

    @staticmethod
    def of(grid: Any, parse: Callable[[Any], dict[str, Any]]) -> "Grid":
        """`parse` checks and stacks a dict of each key's values."""
        is_list = isinstance(grid, list | tuple)
        grid = dict(flattened(grid)) if isinstance(grid, Mapping) else grid
        return Grid(parse(_columns(grid) if is_list else grid), is_list)

    @staticmethod
    def of_sweep(runs: Any) -> "Grid":
        return Grid(dict(zip(runs._keys, runs._values, strict=True)), runs._is_list, runs._named)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(length, self.values.values()))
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

    def at(self, number: int) -> dict[str, Any]:
        """Return the values of one entry."""
        is_flat = self.is_list or not self.values
        index: Any = (
            [number] * len(self.values) if is_flat else np.unravel_index(number, self.shape)
        )
        return {k: entry(v, int(i)) for (k, v), i in zip(self.values.items(), index, strict=True)}

    def taken(self, entries: np.ndarray) -> "Grid":
        """Return a list of these entries."""
        pairs = self.positions().items()
        return self.narrowed({key: own[entries] for key, own in pairs}, bool(pairs))

    def narrowed(self, positions: dict[str, np.ndarray], is_list: bool) -> "Grid":
        """Return a grid that has each key's values at these positions."""
        values = {key: subset(self.values[key], own) for key, own in positions.items()}
        labels = self.labels()
        return Grid(values, is_list).labelled(
            {key: [labels[key][i] for i in own] for key, own in positions.items()}
        )

    def labelled(self, labels: Mapping[str, list]) -> "Grid":
        """Return it with these labels. It stores only those that it would not have anyway."""
        differing = (key for key in labels if repr(labels[key]) != repr(_labels(self.values[key])))
        return self._replace(named=tuple((key, tuple(labels[key])) for key in differing))

    def compiled_in(self, number: int) -> dict[str, Any]:
        return {k: v for k, v in self.at(number).items() if isinstance(self.values[k], Choices)}

    def numbers(self) -> dict[str, Any]:
        """For each key that is not compiled in, every entry's value."""
        pairs = self.positions().items()
        return {
            k: entry(self.values[k], i) for k, i in pairs if not isinstance(self.values[k], Choices)
        }

    def labels(self) -> dict[str, list]:
        """For each key, a number or a short text for each of its values."""
        return {key: self.labels_of(key) for key in self.values}

    def labels_of(self, key: str) -> list:
        return [*dict(self.named).get(key, ())] or _labels(self.values[key])

    def sort_keys(self) -> list[np.ndarray]:
        """For each key, the rank of each entry's value, which does not depend on their order."""
        ranks = {
            key: np.unique(labels, return_inverse=True)[1] for key, labels in self.labels().items()
        }
        return [ranks[key][where] for key, where in sorted(self.positions().items())]

    def entry_labels(self) -> list[dict[str, Any]]:
        columns = self.labels().values()
        rows = zip(*columns, strict=True) if self.is_list else itertools.product(*columns)
        return [dict(zip(self.values, row, strict=True)) for row in rows]

    def groups(self) -> list[np.ndarray]:
        """The entries that share a compiled program."""
        labels = np.zeros(self.count, int)
        for key, where in self.positions().items():
            if isinstance(values := self.values[key], Choices):
                names = [repr(v) if is_plain(v) else id(v) for v in values.options]  # 1 is not 1.0
                first: dict[Any, int] = {}
                numbers = np.array([first.setdefault(name, i) for i, name in enumerate(names)])
                labels = labels * len(names) + numbers[where]
                labels = np.unique(labels, return_inverse=True)[1]
        return [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]


class Round(list):
    """The points of one sweep of several. It gets the `first` one's tiles, and compiles nothing."""

    def __init__(self, points: Iterable[dict], first: list[dict] | None) -> None:
        super().__init__(points)
        self.first = first

    def usual_entries(self, grid: Grid) -> int | None:
        """Return how many points share a compiled program. `grid` says which keys are static."""
        if self.first is None:
            return None
        columns = _columns(self.first).items()
        static = {
            k: Choices((*own,)) for k, own in columns if isinstance(grid.values.get(k), Choices)
        }
        return -(-len(self.first) // len(Grid(static, True).groups()))


class Label(str):
    """What a saved sweep has of a value that is no number or text, such as an optimiser."""

    identity: str  # Two values with the same label need not be the same.


def is_plain(value: Any) -> bool:
    """Return whether values that print alike are surely the same."""
    if type(value) is tuple:
        return all(map(is_plain, value))
    return isinstance(value, int | float | str | None) and not isinstance(value, Label)


def is_own_label(value: Any) -> bool:
    """Return whether the value has the same label whatever other values are beside it."""
    return is_plain(value) or tree.is_scalar(value)


def choice_labels(options: Iterable) -> list:
    return _labels(Choices(tuple(options)))


def _labels(values: Any) -> list:
    options = each_of(values)
    if not isinstance(values, Choices):
        if isinstance(values, np.ndarray) and values.ndim > 1:
            first: dict[bytes, int] = {}
            return [first.setdefault(own.tobytes(), len(first)) for own in options]
        return [_label(option, index) for index, option in enumerate(options)]
    places = {own: i for i, own in enumerate(dict.fromkeys(map(id, options)))}
    names = [_label(option, places[id(option)]) for option in options]
    if any(isinstance(option, int | np.integer) for option in options):  # It looks like a position.
        names = [
            f"array #{n}" if getattr(o, "ndim", 0) else n
            for o, n in zip(options, names, strict=True)
        ]
    # Two functions or optimisers may go by one name.
    kinds = {id(o): n for o, n in zip(options, names, strict=True) if not is_plain(o)}
    counts, numbers = collections.Counter(kinds.values()), {own: i for i, own in enumerate(kinds)}
    return [
        f"{n} #{numbers[id(o)]}" if id(o) in kinds and counts[n] > 1 else n
        for o, n in zip(options, names, strict=True)
    ]


def _label(value: Any, index: int) -> Any:
    if isinstance(value, np.generic | int | float | str):
        return value.item() if isinstance(value, np.generic) else value
    if callable(getattr(value, "update", None)) and isinstance(value, tuple):
        return " + ".join(_transformations(value.update)) or index  # type: ignore[attr-defined]
    if is_plain(value):
        return repr(value)
    is_array = isinstance(value, jax.Array | np.ndarray)
    return index if is_array and value.ndim else describe(value)


def _transformations(node: Any) -> Iterator[str]:
    """The names of the parts of an optax optimiser, from the closures that it is made of."""
    name = getattr(node, "__qualname__", "").partition(".")[0]
    if isinstance(node, tuple | list) or name in ("chain", "with_extra_args_support"):
        parts = [cell.cell_contents for cell in node.__closure__] if name else node  # type: ignore[union-attr]
        yield from (found for part in parts for found in _transformations(part))
    elif "update" in getattr(node, "__name__", "") and name != "identity":
        yield name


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
                "Give every point the same keys, or give sweep_loop a base that has the others."
            )
    return {key: [point[key] for point in points] for key in points[0]}
