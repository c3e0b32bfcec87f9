"""A sweep of some of the runs of one or more others."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, stacks
from sgdkit.core.packing import pack, unpack
from sgdkit.core.stacks import sent
from sgdkit.sweeps import resuming
from sgdkit.sweeps.faults import Faults
from sgdkit.sweeps.grid import Choices, Grid, Label, each_of, length
from sgdkit.sweeps.identities import identity
from sgdkit.sweeps.ragged import Ragged
from sgdkit.sweeps.resuming import LoopState
from sgdkit.sweeps.solution import History


def selected(
    sweeps: Sequence[Any], grids: Sequence[Grid], rows: np.ndarray, grid: Grid, seeds: Any
) -> dict[str, Any]:
    """Return the fields of a sweep of this grid and these seeds.

    `rows` has its shape, and the number of each run, counted through all the sweeps.
    """
    steps = np.unique(np.concatenate([own.history.steps for own in sweeps]))

    def join(part: Callable[[Any], Any]) -> Any:
        """It works on the host, so that no selection compiles anything."""
        parts = [pack(part(own)) for own in sweeps]
        each = map(Ragged.like, stacks.fetched(parts), (own.value.shape for own in sweeps))
        taken = Ragged.chained([*each]).taken(rows)
        found = taken.joined()
        if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(parts)):
            return found
        return taken._replace(parts=sent(taken.parts)) if found is taken else sent(found)

    names = ["x", "model_state", "value", "gap", "status", "steps", "score"]
    names += ["best_steps"] * all(own.best_steps is not None for own in sweeps)
    fields = {name: unpack(join(lambda own: getattr(own, name))) for name in names}  # noqa: B023
    history, metrics = join(lambda own: tables_at(own, steps))
    state = None
    if all(isinstance(own.state, LoopState) for own in sweeps):
        by_run = Ragged.chained(
            [own.state._by_run(g) for own, g in zip(sweeps, grids, strict=True)]
        )
        numbers = join(lambda own: (own.state.count, own.state.seed_bits))
        state = LoopState._of_runs(by_run, rows, grid, *numbers)
    elif all(resuming.is_by_grid(own.state) for own in sweeps):
        state = join(lambda own: resuming.without_origin(own.state))
    if state is not None:
        is_whole = not isinstance(state, Ragged)
        state = resuming.with_origin(state, None, grid, fields["status"]) if is_whole else None
    faults, sizes = [own._faults for own in sweeps], [own.value.size for own in sweeps]
    return (
        {"best_steps": None, "finalists": None, "_finalists": (), "_chooser": None}
        | fields
        | {
            "history": History(steps, history),
            "metrics": metrics,
            "state": state,
            "seeds": np.array(seeds),
            "_values": tuple(grid.values.values()),
            "_keys": tuple(grid.values),
            "_is_list": grid.is_list,
            "_named": grid.named,
            "_rebuilt": _rebuilder(sweeps, rows.reshape(-1, len(seeds))[:, 0]),
            "_faults": Faults.taken([own or Faults() for own in faults], sizes, rows)
            if any(faults)
            else None,
        }
    )


def tables_at(runs: Any, steps: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the history and the metrics, with a column for each of these steps."""
    shape, columns = runs.value.shape, np.searchsorted(steps, runs.history.steps)
    axes = (slice(None),) * len(shape)

    def widened(table: Any) -> np.ndarray:
        wide = np.full((*shape, len(steps), *table.shape[len(shape) + 1 :]), np.nan, table.dtype)
        wide[*axes, columns] = table
        return wide

    return jax.tree.map(widened, (runs.history.value, runs.metrics or {}))


def _rebuilder(sweeps: Sequence[Any], rows: np.ndarray) -> Callable | None:
    """It keeps none of the sweeps' arrays alive. `rows` has a run of each entry."""
    parts = [(own._rebuilt, len(own.seeds)) for own in sweeps]
    firsts = np.cumsum([0, *(own.value.size for own in sweeps)])

    def rebuilt(number: int, x: Any) -> Any:
        side = np.searchsorted(firsts, rows[number], "right") - 1
        fn, seeds = parts[side]
        return x if fn is None else fn(int(rows[number] - firsts[side]) // seeds, x)

    return rebuilt if any(fn for fn, _ in parts) else None


def matching(grid: Grid, seeds: Any, wanted: Any) -> tuple[np.ndarray, Grid, np.ndarray]:
    """Return the runs that have the wanted values, with their grid and their seeds."""
    checks.instance("values", wanted, Mapping, '{"batch_size": 32}')  # type: ignore[type-abstract]
    columns = grid.values | {"seed": np.asarray(seeds)}
    if unknown := [key for key in wanted if key not in columns]:
        raise ValueError(f"where has the key {unknown[0]!r}, but the sweep's are {[*columns]}.")
    flags = {key: np.ones(length(own), bool) for key, own in columns.items()}
    with_seeds = grid._replace(values=columns)
    flags |= {key: _matches(key, with_seeds, own) for key, own in wanted.items()}
    rows, chosen = np.arange(grid.count * len(seeds)).reshape(*grid.shape, -1), flags.pop("seed")
    if not grid.is_list:
        narrow = grid.narrowed({key: np.flatnonzero(own) for key, own in flags.items()}, False)
        return rows[np.ix_(*flags.values(), chosen)], narrow, columns["seed"][chosen]
    if not len(entries := np.flatnonzero(np.all([*flags.values()], 0))):
        raise ValueError(f"No point of the sweep has all of {wanted}.")
    return rows[entries][:, chosen], grid.taken(entries), columns["seed"][chosen]


def _matches(key: str, grid: Grid, wanted: Any) -> np.ndarray:
    options, labels = each_of(values := grid.values[key]), grid.labels_of(key)
    rank = getattr(options[0], "ndim", 0)

    def is_it(option: Any, label: Any, own: Any) -> bool:
        is_array = getattr(option, "ndim", 0) > 0
        # A list of numbers is an array's entries, and not several labels.
        is_label = type(own) is str or (own is wanted and isinstance(own, int | np.integer))
        if is_label and (is_array or isinstance(option, Label)):
            return str(own) == str(label)
        if is_array:
            return np.shape(own) == option.shape and np.allclose(own, option, 1e-6, 0)
        if isinstance(own, float | np.floating | jax.Array) and isinstance(label, int | float):
            return bool(np.isclose(own, label, 1e-6, 0))  # It may have been through float32.
        is_text = isinstance(own, str) and not isinstance(own, Label)
        return own == label if is_text else identity(own) == identity(option)

    is_several = isinstance(wanted, list | range) or getattr(wanted, "shape", ()) != ()
    is_several |= type(wanted) is tuple and not (
        isinstance(values, Choices) and any(map(is_it, options, labels, [wanted] * len(labels)))
    )
    if rank:
        is_several = is_several and not (len(wanted) and _is_part(wanted[0], rank))
    flags = np.zeros(len(labels), bool)
    for own in wanted if is_several else [wanted]:
        found = [is_it(*pair, own) for pair in zip(options, labels, strict=True)]
        if not any(found):
            raise ValueError(
                f"No run has {key}={own!r}. Its values are {[*dict.fromkeys(labels)][:20]}."
            )
        flags |= found
    if not flags.any():
        raise ValueError(f"where has no value for {key!r}. Give at least one.")
    return flags


def _is_part(first: Any, rank: int) -> bool:
    """Return whether a list that begins with this is one array of that rank."""
    return not isinstance(first, str | None) and np.ndim(first) < rank
