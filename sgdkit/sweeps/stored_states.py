"""A sweep's states as plain arrays for its file, and back."""

from typing import Any

import jax

from sgdkit.core.count import Count
from sgdkit.sweeps.resuming import LoopState, StoredState, without_origin
from sgdkit.sweeps.user_loop import State


def paths_of(state: Any) -> dict[str, Any]:
    """Return the arrays of a `sweep`'s state by path."""
    pairs = jax.tree.leaves_with_path(without_origin(state))
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs}


def as_stored(state: Any) -> StoredState:
    if isinstance(state, StoredState):
        return state
    arrays = paths_of(state)
    return StoredState([*arrays.values()], state.count, tuple(arrays))


def stored(state: Any) -> tuple[dict, dict]:
    """Return its part of the header, and its contents."""
    count = {"count": (state.count.high, state.count.low)}
    if isinstance(state, LoopState):
        contents = {"arrays": [*map(tuple, state.arrays)], "seed_bits": state.seed_bits}
        return {"kind": "sweep_loop", "paths": state._paths}, contents | count
    state = as_stored(state)
    return {"kind": "sweep", "paths": state._paths}, {"arrays": state.arrays} | count


def restored(header: dict, contents: dict) -> LoopState | StoredState:
    count, paths = Count(*contents["count"]), header["paths"]
    if header["kind"] == "sweep":
        return StoredState(contents["arrays"], count, tuple(paths))
    arrays = [State(*own) for own in contents["arrays"]]
    return LoopState(arrays, count, contents["seed_bits"], None, paths and tuple(map(tuple, paths)))
