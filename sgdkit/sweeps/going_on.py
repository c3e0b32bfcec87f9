"""Going on from a `Sweep`: each of its settings as it is, or once for each point of a grid."""

import ast
import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.xla.control import under_jit
from sgdkit.sweeps.faults import Faults, blew_up
from sgdkit.sweeps.grid import PARENT, Choices, Dotted, Grid, Label, each_of, flattened, stack
from sgdkit.sweeps.identities import identity
from sgdkit.sweeps.resuming import LoopState, lost_in
from sgdkit.sweeps.running import in_subfolder
from sgdkit.sweeps.selecting import selected, tables_at
from sgdkit.sweeps.solution import History


def check_has_state(runs: Any, what: str) -> None:
    if runs.state is None:
        raise ValueError(
            f"{what} needs the runs' states, but this sweep has none. Save it with states=True. A "
            "live sweep lacks them if they did not fit in memory, or for sweep if they differ in "
            "shape; use checkpoint= there."
        )


class Lineage(NamedTuple):
    """The runs of a call that goes on from a sweep.

    Attributes:
        earlier: The sweep as it was given, with real values in place of a file's labels.
        before: The same without `x`, and with a copy of each run for each that goes on from it.
        grid: Its own and the new values together.
        given: The user's grid, without the keys that only supplied those values.
        changed: For each key that this call sets, a flag for each entry whose value is new.
    """

    earlier: Any
    before: Any
    grid: Grid
    given: Any
    changed: dict[str, np.ndarray]

    @staticmethod
    def of(
        name: str, earlier: Any, given: Any, seeds: Any, parse: Callable[[Any, list], Grid]
    ) -> "Lineage":
        """`name` is the caller's. `parse` takes a user's grid, and keys that must stay static."""
        _check_source(name, earlier, seeds)
        old = Grid.of_sweep(earlier)
        known, given = _with_real_values(old, given)
        together, branches, new_keys = _branched(known, given)
        grid = parse(together, [key for key, own in old.values.items() if isinstance(own, Choices)])
        parents = (
            old.taken(np.arange(grid.count) // branches) if old.named and grid.is_list else old
        )
        grid = grid.labelled({k: parents.labels_of(k) for k, _ in old.named if k not in new_keys})
        before = _copies(earlier, grid, branches)
        changed = {k: _changes(k, known, grid, branches) for k in grid.values if k in new_keys}
        earlier = earlier._replace(_values=tuple(known.values.values()))
        return Lineage(earlier, before, grid, given, changed)

    def parent(self, number: int) -> dict[str, Any]:
        """Return the settings that this entry goes on from."""
        old = Grid.of_sweep(self.earlier)
        return old.at(number * old.count // self.grid.count)

    def catches_up_first(self, has_default: Callable[[str], bool], loader: Any) -> bool:
        """Return whether runs are behind that must catch up under their own settings, to branch."""
        state = self.before.state
        counts = state.count.read().ravel()
        behind = counts[(counts < counts.max()) & ~lost_in(state)]
        if not behind.size:
            return False
        keys = [key for key, flags in self.changed.items() if flags.any()]
        is_known = [key in self.earlier._keys or has_default(key) for key in keys]
        is_iterable = loader is not None and not callable(loader)
        if any(is_known) and (is_iterable or not all(is_known)):
            raise ValueError(
                "state has runs that are behind the others, and they must catch up under their own "
                "settings before they branch. Do that in a call with no grid and steps=0."
            )
        if is_iterable:
            checks.warn(
                f"state has runs that must catch up from step {behind.min():,}, so data is taken "
                "to begin there. To be sure of that, give a function of the first step."
            )
        return any(is_known)

    def in_two_calls(self, fn: Callable, arguments: dict[str, Any]) -> Any:
        """Let the runs catch up, and then branch. `arguments` are those of the user's call."""
        level = in_subfolder(arguments, "catching up") | {"state": self.earlier, "grid": None}
        level |= {"steps": 0, "records": None, "prune": None, "keep": "last"}
        if "static" in arguments:
            level["static"] = ()  # The earlier sweep knows its own.
        return fn(**arguments | {"state": fn(**level), "grid": self.given})

    def joined(self, later: Any) -> Any:
        """Return the later sweep, with the earlier curves in front of its own."""
        before, axes = self.before, later.value.ndim
        steps = np.union1d(before.history.steps, later.history.steps)
        (old_values, old), (new_values, new) = (tables_at(own, steps) for own in (before, later))
        is_old = steps <= before.state.count.read()[..., None]
        # The earlier sweep may have had runs that went further than any of these.
        kept = np.isin(steps, later.history.steps) | (steps <= np.max(before.state.count.read()))

        def join(first: Any, second: Any) -> np.ndarray:
            if first is None or (second is not None and first.shape != second.shape):
                first = np.full_like(second, np.nan)
            flags = is_old.reshape(is_old.shape + (1,) * (first.ndim - is_old.ndim))
            return np.where(flags, first, np.nan if second is None else second).compress(kept, axes)

        faults = later._faults and Faults(
            (before._faults or Faults()).by_run | later._faults.by_run
        )
        return later._replace(
            history=History(steps[kept], join(old_values, new_values)),
            metrics={name: join(old.get(name), new.get(name)) for name in old | new},
            _faults=faults,
        )


def _check_source(name: str, earlier: Any, seeds: Any) -> None:
    if under_jit() or tree.is_traced(earlier):
        raise ValueError("state is a Sweep, which needs the host. Under jit, pass its .state.")
    check_has_state(earlier, "state=")
    maker = "sweep_loop" if isinstance(earlier.state, LoopState) else "sweep"
    if maker != name:
        raise TypeError(f"state comes from {maker}, so only {maker} can go on from it.")
    own_seeds = np.asarray(earlier.seeds).tolist()
    if np.asarray(seeds).tolist() not in (1, len(own_seeds), own_seeds):
        raise ValueError(
            f"The runs go on with their own seeds, {own_seeds}. Leave seeds out, or choose "
            'some with state=runs.where({"seed": [...]}).'
        )


def _copies(earlier: Any, grid: Grid, branches: int) -> Any:
    """Return the sweep without `x`, and with each entry once for each of its branches."""
    old, bare = Grid.of_sweep(earlier), earlier._replace(x=None, model_state=None, _rebuilt=None)
    rows = np.arange(earlier.value.size).reshape(old.count, -1).repeat(branches, 0)
    runs = bare._replace(
        **selected([bare], [old], rows.reshape(*grid.shape, -1), grid, earlier.seeds)
    )
    if runs.state is None:
        raise ValueError(
            "state holds runs whose arrays differ in shape, but grid gives them the same "
            "static values. Go on from each shape on its own, with state=runs.where(...)."
        )
    if not isinstance(runs.state, LoopState):
        return runs
    # A run whose state is sound goes on, though it had no score.
    origin = dataclasses.replace(runs.state._origin, lost=blew_up(runs))
    return runs._replace(state=runs.state._replace(_origin=origin))


def _changes(key: str, old: Grid, new: Grid, branches: int) -> np.ndarray:
    """Flag the entries whose value of this key is not that of the entry which they go on from."""
    if key not in old.values:
        return np.ones(new.count, bool)
    before, now = (
        np.array([*map(identity, each_of(own.values[key])), None], object)[own.positions()[key]]
        for own in (old, new)
    )
    return before.repeat(branches) != now


def _with_real_values(old: Grid, given: Any) -> tuple[Grid, Any]:
    """Replace the labels that a file has of some values. The grid may be there to supply those."""
    given = dict(flattened(given)) if isinstance(given, Mapping) else given
    points = given if isinstance(given, list | tuple) else [given or {}]
    values = {}
    for key, own in old.values.items():
        labels = [v for v in getattr(own, "options", ()) if isinstance(v, Label)]
        offered = [*given.get(key, ())] if labels and isinstance(given, dict) else []
        real = {identity(value): value for value in (*map(_literal, labels), *offered)}
        missing = [label for label in labels if label.identity not in real]
        if missing and not all(key in point for point in points):
            raise ValueError(
                f"The file has only the label of {key}={missing[0]}, since it holds no code. Give "
                f"the values again, as grid={{{key!r}: [...]}}."
            )
        if not missing and not all(identity(_literal(v)) == v.identity for v in labels):
            del given[key]
        if labels and not missing:
            own = Choices(
                tuple(real[v.identity] if isinstance(v, Label) else v for v in own.options)
            )
        # A file does not say which dotted keys were dicts, and `hp` has such a key in both forms.
        is_nested = "." in key and key.partition(".")[0] not in old.values
        values[Dotted(key) if is_nested else key] = own
    return old._replace(values=values), given


def _literal(label: Label) -> Any:
    with contextlib.suppress(ValueError, SyntaxError):
        return ast.literal_eval(str(label))
    return None


def _branched(old: Grid, given: Any) -> tuple[Any, int, tuple[str, ...]]:
    """Return the old and the new values as one grid, the new points' count, and their keys."""
    if isinstance(given, list | tuple) and given and all(isinstance(p, Mapping) for p in given):
        points = [*given]
    else:
        new = Grid.of({} if given is None else given, _listed)
        if not (old.is_list or old.values.keys() & new.values.keys()):
            axes = {key: each_of(own) for key, own in (old.values | new.values).items()}
            return axes, new.count, tuple(new.values)
        points = [*map(new.at, range(new.count))]
    keys = {key for point in points for key in (*point, *dict(flattened(point)))}
    parents = [*map(old.at, range(old.count))]
    kept = {tuple(identity(v) for k, v in own.items() if k not in keys) for own in parents}
    if keys and len(kept) < old.count:
        parents = [own | {PARENT: number} for number, own in enumerate(parents)]
    return [own | point for own in parents for point in points], len(points), tuple(keys)


def _listed(grid: Any) -> dict[str, Choices]:
    """The values stay as they were given, since the caller parses them with the old ones."""
    if not isinstance(grid, Mapping):
        raise TypeError(f"grid must be a dict of lists, or a list of dicts, not {grid!r}.")
    return {key: stack(key, own, is_mode=True) for key, own in grid.items()}
