"""A sweep as the header and the contents of its file, and back."""

from typing import Any

import jax
import numpy as np

from sgdkit.core.count import Count
from sgdkit.sweeps import archive, identities, merging, printing
from sgdkit.sweeps.faults import Faults
from sgdkit.sweeps.grid import Choices, Grid
from sgdkit.sweeps.ranking import score_name
from sgdkit.sweeps.resuming import LoopState, StoredState, with_origin, without_origin
from sgdkit.sweeps.solution import Divergence, History
from sgdkit.sweeps.user_loop import State


def stored(runs: Any, states: bool = False) -> tuple[dict, dict]:
    """Return the header and the contents. A file takes the lowest format that has all its parts."""
    grid = Grid.of_sweep(runs)
    values = [
        own if isinstance(own, np.ndarray) else Choices(tuple(labels))
        for own, labels in zip(runs._values, grid.labels().values(), strict=True)
    ]
    has_arrays = any(np.ndim(own) > runs.value.ndim + 1 for own in (runs.metrics or {}).values())
    header = {
        "format": 3 if states or has_arrays or runs.aggregate != "mean" or runs.finalists else 2,
        "keys": runs._keys,
        "is_list": runs._is_list,
        "method": printing.method_that_ran(runs.method, grid),
        "method_digest": merging.method_digest(runs, grid),
        "identities": [*map(identities.to_store, runs._values)],
        "output": runs.output,
        "score": score_name(runs),
        "maximize": runs.maximize,
        "aggregate": runs.aggregate,
        "chooser": runs._chooser,
        "labels": runs._named,
        "divergences": runs._faults and [*runs._faults.by_run.items()],
    }
    contents = {name: getattr(runs, name) for name in archive.FIELDS}
    contents |= {} if runs.best_steps is None else {"best_steps": runs.best_steps}
    contents |= {"history": tuple(runs.history), "grid": values}
    if states:
        header["state"], contents["state"] = _stored_state(runs.state)
    if runs.finalists is not None:
        own, contents["finalists"] = stored(runs.finalists, states and bool(runs.finalists.state))
        header["finalists"] = own | {"entries": runs._finalists}
    return header, contents


def restored(header: dict, contents: dict) -> dict[str, Any]:
    """Return the fields of the `Sweep`."""
    archive.check_sweep(header, contents)
    values = identities.restored(contents["grid"], header.get("identities"))
    found, state = header.get("divergences"), None
    if "state" in header:
        grid = Grid(dict(zip(header["keys"], values, strict=True)), header["is_list"])
        state = _restored_state(header["state"], contents["state"])
        state = with_origin(state, None, grid, contents["status"])
    return {
        **{name: contents[name] for name in archive.FIELDS},
        **{name: header[name] for name in ("method", "output", "maximize")},
        "history": History(*contents["history"]),
        "state": state,
        "best_steps": contents.get("best_steps"),
        "aggregate": header.get("aggregate", "mean"),
        "_finalists": tuple(header.get("finalists", {}).get("entries", ())),
        "_chooser": header.get("chooser"),
        "_named": tuple((key, tuple(own)) for key, own in header.get("labels", ())),
        "_values": values,
        "_keys": tuple(header["keys"]),
        "_score_name": header["score"],
        "_is_list": header["is_list"],
        "_method_digest": header.get("method_digest"),
        "_faults": None if found is None else Faults({run: Divergence(*own) for run, own in found}),
    }


def paths_of(state: Any) -> dict[str, Any]:
    """Return the arrays of a `sweep`'s state by path."""
    pairs = jax.tree.leaves_with_path(without_origin(state))
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs}


def _as_stored(state: Any) -> StoredState:
    if isinstance(state, StoredState):
        return state
    arrays = paths_of(state)
    return StoredState([*arrays.values()], state.count, tuple(arrays))


def _stored_state(state: Any) -> tuple[dict, dict]:
    """Return its part of the header, and its contents."""
    count = {"count": (state.count.high, state.count.low)}
    if isinstance(state, LoopState):
        contents = {"arrays": [*map(tuple, state.arrays)], "seed_bits": state.seed_bits}
        return {"kind": "sweep_loop", "paths": state._paths}, contents | count
    state = _as_stored(state)
    return {"kind": "sweep", "paths": state._paths}, {"arrays": state.arrays} | count


def _restored_state(header: dict, contents: dict) -> LoopState | StoredState:
    count, paths = Count(*contents["count"]), header["paths"]
    if header["kind"] == "sweep":
        return StoredState(contents["arrays"], count, tuple(paths))
    arrays = [State(*own) for own in contents["arrays"]]
    return LoopState(arrays, count, contents["seed_bits"], None, paths and tuple(map(tuple, paths)))
