"""What tuning, searching and comparing share: each makes several sweeps, and joins them."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import stacks, tree
from sgdkit.core.packing import pack, unpack
from sgdkit.core.xla.control import under_jit
from sgdkit.sweeps import running
from sgdkit.sweeps.grid import Choices, Grid, Round, choice_labels, is_own_label, stack
from sgdkit.sweeps.loaders import is_loader
from sgdkit.sweeps.loop_grid import are_numbers, static_keys
from sgdkit.sweeps.result import Sweep, grid_of
from sgdkit.sweeps.rules import Rules
from sgdkit.sweeps.selecting import selected


def check_rounds(name: str, state: Any, data: Any, arrays: Any = None) -> None:
    """Refuse what a function cannot do if it decides on the host what each of its sweeps holds."""
    if under_jit() or tree.is_traced(arrays, None if is_loader(data) else data):
        raise ValueError(f"{name} decides on the host what to run next. Call it outside jit.")
    if state is not None:
        raise TypeError(
            f"{name} takes no state, since it chooses its own runs. To go on from some runs, sweep "
            "a grid. To resume after an interruption, use checkpoint."
        )
    if isinstance(data, Iterator):
        raise ValueError(
            f"{name} reads the data once for each sweep, but the loader is an iterator. Give an "
            "iterable, or a function of the first step that returns one."
        )


class Sweeper(NamedTuple):
    """`sweep` or `sweep_loop`, with its arguments by name."""

    fn: Callable[..., Sweep]
    options: dict[str, Any]
    floats: tuple[str, ...] = ()  # the keys whose integers are passed as floats
    labels: dict[str, dict[int, Any]] = {}  # noqa: RUF012  # for each key, by a value's `id`

    def __call__(self, grid: Any) -> Sweep:
        runs = self.fn(**self.options | {"grid": grid})
        if not isinstance(grid, Round):
            return runs
        labels = {key: [own[id(point[key])] for point in grid] for key, own in self.labels.items()}
        return runs._replace(_named=grid_of(runs).labelled(labels).named)

    def within(self, folder: str, **changed: Any) -> "Sweeper":
        """Return one with these options, and with its own folder of checkpoints."""
        return self._replace(options=running.in_subfolder(self.options, folder) | changed)

    def for_test(self, folder: str, seeds: np.ndarray) -> "Sweeper":
        """Return one for settings that are chosen already, so that none is pruned."""
        return self.within(folder, seeds=seeds, prune=Rules.of(self.options.get("prune")).patience)

    def for_values(self, columns: Mapping[str, Sequence]) -> "Sweeper":
        """Return one that passes and labels a key alike, whichever of its values a round has."""
        labels = {
            key: dict(zip(map(id, own), choice_labels(own), strict=True))
            for key, own in columns.items()
            if not all(map(is_own_label, own))
        }
        if (static := self.options.get("static")) is None:
            return self._replace(labels=labels)
        static = static_keys(static)
        static += [key for key, own in columns.items() if not are_numbers(own)]
        floats = [key for key, own in columns.items() if any(isinstance(v, float) for v in own)]
        floats = [key for key in floats if key not in static]
        return Sweeper(self.fn, self.options | {"static": static}, tuple(floats), labels)

    def round(self, points: list[dict], first: list[dict] | None) -> Round:
        return Round(
            ({k: v * 1.0 if k in self.floats else v for k, v in own.items()} for own in points),
            first,
        )


def on_host(runs: Sweep) -> Sweep:
    """Free the device for the next round. Joining such rounds also compiles nothing."""
    names = "x", "model_state", "value", "gap", "status", "score", "state"
    fields = stacks.fetched({name: pack(getattr(runs, name)) for name in names})
    return runs._replace(**fields | {name: unpack(fields[name]) for name in names[:2]})


def chained(rounds: Sequence[Sweep], entries: Any = None) -> Sweep:
    """Join the rounds, whose entries are counted through them all. By default it takes each."""
    grids, seeds = [*map(grid_of, rounds)], rounds[0].seeds
    points = [grid.at(number) for grid in grids for number in range(grid.count)]
    entries = np.arange(len(points)) if entries is None else np.asarray(entries)
    static = {k for grid in grids for k, own in grid.values.items() if isinstance(own, Choices)}
    columns = {k: stack(k, [points[i][k] for i in entries], k in static) for k in grids[0].values}
    rows = entries[:, None] * len(seeds) + np.arange(len(seeds))
    labels = [own for grid in grids for own in grid.entry_labels()]
    grid = Grid(columns, grids[0].is_list)
    grid = grid.labelled({key: [labels[i][key] for i in entries] for key in columns})
    return rounds[0]._replace(**selected(rounds, grids, rows, grid, seeds))


@contextlib.contextmanager
def attaching(so_far: Callable[[], Sweep | None]) -> Iterator[None]:
    """Give an exception the rounds that were finished, in place of a part of one."""
    try:
        yield
    except BaseException as error:
        running.attach(error, "runs", so_far())
        raise
