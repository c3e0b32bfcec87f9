"""Going on from a sweep's `state`, whose runs must keep their labels."""

import dataclasses
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.count import Count
from sgdkit.core.module import Module, static
from sgdkit.engine.results import Results
from sgdkit.engine.status import Status
from sgdkit.sweeps.grid import Grid


@dataclasses.dataclass(frozen=True)
class Origin:
    """The sweep that a state comes from. All compare equal, so that `jit` compiles for none."""

    labels: dict[str, list] = dataclasses.field(compare=False)
    was_pruned: bool = dataclasses.field(compare=False)


class LoopState(Module):
    """All that the runs of `sweep_loop` need to go on: pass it back as `state=`."""

    arrays: list  # for each compiled program, with a first axis for its runs
    count: Count
    seed_bits: Any
    _origin: Any = static(default=None)


def is_by_grid(state: Any) -> bool:
    """Whether there is a state, and its arrays have the grid's axes as the result's do."""
    return state is not None and not isinstance(state, LoopState)


def with_origin(state: Any, earlier: Any, grid: Grid, status: Any) -> Any:
    if tree.is_traced(status):  # A loop's carry must keep its structure.
        return state._replace(_origin=earlier and earlier._origin)
    return state._replace(
        _origin=Origin(grid.labels(), bool(np.isin(status, [Status.PRUNED, Status.STOPPED]).any()))
    )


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
            "state holds runs that stopped at different steps, as after pruning. To go on with "
            "one, pass runs.best.state to solve, or for sweep_loop have init return runs.best.x."
        )
    if (
        origin
        and not tree.is_traced(grid.values)
        and [*origin.labels.items()] != [*(now := grid.labels()).items()]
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


def with_earlier_losses(results: Results, earlier: Any, first: Count) -> Results:
    """A run that had diverged stays so, and keeps the step at which it did."""
    if earlier is None:
        return results
    ledger, xp = results.ledger, jax.numpy if tree.is_traced(results.ledger) else np
    behind = earlier.count.read().ravel() - first.read()
    status = xp.where(behind < 0, Status.DIVERGED.value, ledger.status)
    steps = xp.where(behind < 0, behind if xp is np else 0, ledger.steps)
    return results._replace(ledger=ledger._replace(status=status, steps=steps))
