"""Going on from a sweep's `state`, whose runs must keep their labels."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, stacks, tree
from sgdkit.core.count import Count
from sgdkit.core.module import Module, static
from sgdkit.engine.results import Results
from sgdkit.engine.status import Status
from sgdkit.sweeps.grid import Grid, entry
from sgdkit.sweeps.ragged import Ragged


@dataclasses.dataclass(frozen=True)
class Origin:
    """The sweep that a state comes from. All compare equal, so that `jit` compiles for none."""

    labels: dict[str, list] = dataclasses.field(compare=False)
    was_pruned: bool = dataclasses.field(compare=False)
    lost: Any = dataclasses.field(default=False, compare=False)  # whether each run has diverged
    point: dict | None = dataclasses.field(default=None, compare=False)  # of a run taken alone


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Paths:
    names: tuple[str, ...]


class StoredState(Module):
    """The state of a `sweep` from a file. The call that goes on from it knows its classes."""

    arrays: list
    count: Count
    _paths: tuple[str, ...] = static()
    _origin: Any = static(default=None)


class LoopState(Module):
    """All that the runs of `sweep_loop` need to go on: pass it back as `state=`."""

    arrays: list  # for each compiled program, with a first axis for its runs
    count: Count
    seed_bits: Any
    _origin: Any = static(default=None)
    _paths: Any = static(default=None)  # for each compiled program, those of its state's arrays

    def _by_run(self, grid: Grid) -> Ragged:
        """Return each run's arrays, together with their paths."""
        seeds = self.seed_bits.shape[-2]
        runs = [(own[:, None] * seeds + np.arange(seeds)).ravel() for own in grid.groups()]
        paths = map(Paths, self._paths or [()] * len(runs))
        return Ragged.of(
            [*zip(stacks.fetched(self.arrays), paths, strict=True)], runs, (grid.count * seeds,)
        )

    @staticmethod
    def _of_runs(
        by_run: Ragged, rows: np.ndarray, grid: Grid, count: Count, seed_bits: Any
    ) -> "LoopState | None":
        """Collect these runs for this grid. It is `None` if those of one program differ in form."""
        rows = rows.reshape(grid.count, -1)
        parts = [by_run.taken(rows[own].ravel()).joined() for own in grid.groups()]
        if any(isinstance(part, Ragged) for part in parts):
            return None
        arrays, paths = zip(*parts, strict=True)
        return LoopState([*arrays], count, seed_bits, None, tuple(own.names for own in paths))

    def _of_run(self, grid: Grid, index: tuple, is_lost: bool) -> "LoopState":
        """Return the state of the run at this index of the sweep's arrays."""
        shape = self.seed_bits.shape[:-1]
        number, seed = divmod(int(np.arange(math.prod(shape)).reshape(shape)[index]), shape[-1])
        group, entries = next(pair for pair in enumerate(grid.groups()) if number in pair[1])
        row = int(np.searchsorted(entries, number)) * shape[-1] + seed
        arrays = jax.tree.map(lambda leaf: leaf[row : row + 1], self.arrays[group])
        labels = {key: [label] for key, label in grid.entry_labels()[number].items()}
        origin = Origin(labels, False, is_lost, grid.at(number))
        count, seed_bits = entry((self.count, self.seed_bits), index)
        return LoopState([arrays], count, seed_bits, origin)

    def _narrowed(self, grid: Grid, seeds: Any, parse: Callable) -> tuple[Grid, Any, "LoopState"]:
        """A run that was taken alone goes on alone, also if the whole sweep's grid is given."""
        if self._origin is None or self._origin.point is None:
            return grid, seeds, self
        labels = {key: own[0] for key, own in self._origin.labels.items()}
        if grid.count > 1 and labels not in grid.entry_labels():
            raise ValueError(f"state is that of one run, with {labels}. Leave grid out.")
        if grid.count > 1:
            grid = Grid.of([grid.at(grid.entry_labels().index(labels))], parse)
        seed = int(Count(*np.asarray(self.seed_bits)))
        shape, origin = (*grid.shape, 1), dataclasses.replace(self._origin, labels=grid.labels())
        count = jax.tree.map(lambda word: np.reshape(word, shape), self.count)
        state = LoopState(self.arrays, count, np.reshape(self.seed_bits, (*shape, 2)), origin)
        return grid, [seed] if np.ndim(seeds) == 0 or seed in seeds else seeds, state


def points_of(state: Any) -> list[dict] | None:
    """Return the grid of a state that holds one run of a sweep."""
    point = getattr(getattr(state, "_origin", None), "point", None)
    return [point] if point else None


def lost_in(state: Any) -> Any:
    """Return a flag for each run that had diverged when the state was made."""
    return np.ravel(state._origin.lost) if state is not None and state._origin else False


def is_by_grid(state: Any) -> bool:
    """Whether there is a state, and its arrays have the grid's axes as the result's do."""
    return state is not None and not isinstance(state, LoopState)


def with_origin(state: Any, earlier: Any, grid: Grid, status: Any) -> Any:
    if tree.is_traced(status):  # A loop's carry must keep its structure.
        return state._replace(_origin=earlier and earlier._origin)
    status, early = np.asarray(status), [Status.PRUNED, Status.STOPPED, Status.INTERRUPTED]
    labels = grid._replace(named=()).labels()
    origin = Origin(labels, bool(np.isin(status, early).any()), status == Status.DIVERGED)
    return state._replace(_origin=origin)


def without_origin(state: Any) -> Any:
    return state and state._replace(_origin=None)


def check(state: Any, grid: Grid, seed_bits: Any) -> Count:
    """Refuse a state that holds other runs. Otherwise return the steps that its runs have taken."""
    shape, origin = (*grid.shape, len(seed_bits)), state._origin
    if state.seed_bits.shape[:-1] != shape:
        raise ValueError(
            f"state holds runs of shape {state.seed_bits.shape[:-1]}, but grid and seeds make "
            f"{shape}. Pass the same grid and seeds again."
        )
    if tree.is_traced(state):
        counts = jax.tree.map(lambda word: word.ravel(), state.count)
        return jax.tree.map(lambda word: word[counts.to_int32().argmax()], counts)
    if not tree.is_traced(seed_bits) and (np.asarray(state.seed_bits) != seed_bits).any():
        own = Count(*np.asarray(state.seed_bits).reshape(-1, len(seed_bits), 2)[0].T).read()
        raise ValueError(f"state holds the runs of seeds={own.tolist()}. Pass those seeds again.")
    steps = state.count.read()
    if origin.was_pruned if origin else _looks_pruned(state, steps):
        raise ValueError(
            "state holds runs that stopped at different steps, as after pruning. Pass the sweep "
            "itself, as state=runs or state=runs.top(3), or one run's state=runs.best.state."
        )
    if (
        origin
        and not tree.is_traced(grid.values)
        and [*origin.labels.items()] != [*(now := grid._replace(named=()).labels()).items()]
    ):
        key = next((k for k in origin.labels | now if origin.labels.get(k) != now.get(k)), None)
        change = (
            "its keys"
            if key is None
            else f"{key!r} from {origin.labels.get(key)} to {now.get(key)}"
        )
        checks.warn(
            f"grid has changed {change} since state was made. Each run goes on from the one in the "
            "same position, under the new values. To continue them as they were, pass the old grid."
        )
    return Count.of(steps.max())


def _looks_pruned(state: Any, steps: np.ndarray) -> bool:
    """For a state from an earlier release: whether a run is behind without having blown up."""
    probe = tree.floats(state.method_state.divergence_probe())
    finite = [np.isfinite(np.reshape(leaf, (*steps.shape, -1))).all(-1) for leaf in probe]
    return bool((np.all(finite, 0) & (steps < steps.max())).any())


def check_arrays(paths: Any, stored: list, wanted: dict[str, Any], maker: str) -> None:
    """Refuse stored arrays, which have the runs' axes left out, unless they are the wanted ones."""
    forms = [f"{leaf.dtype}{[*leaf.shape]}" for leaf in stored]
    expected = {path: f"{leaf.dtype}{[*leaf.shape]}" for path, leaf in wanted.items()}
    names = paths or [*wanted, *(f"[{i}]" for i in range(len(wanted), len(stored)))]
    found = dict(zip(names, forms, strict=False))
    for path, other in itertools.zip_longest(expected, found):
        if path != other or found[path] != expected[path]:
            path = other if path is None or (path in found and other not in expected) else path
            raise ValueError(
                f"state has other arrays than {maker} makes: state{path} is "
                f"{found.get(path, 'absent')}, where {maker} gives {expected.get(path, 'none')}. "
                "Pass the same functions again, and change no setting that shapes the state."
            )


def with_earlier_losses(results: Results, earlier: Any, first: Count) -> Results:
    """A run that had diverged stays so, and keeps the step at which it did."""
    if earlier is None:
        return results
    ledger, xp = results.ledger, jax.numpy if tree.is_traced(results.ledger) else np
    behind = earlier.count.read().ravel() - first.read()
    status = xp.where(behind < 0, Status.DIVERGED.value, ledger.status)
    steps = xp.where(behind < 0, behind if xp is np else 0, ledger.steps)
    return results._replace(ledger=ledger._replace(status=status, steps=steps))
