"""The arrays that the runs of `sweep_loop` go on from, with the new settings in them."""

from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks
from sgdkit.core.stacks import same_bits
from sgdkit.core.xla import devices
from sgdkit.engine.dependence import Varies, of_results, untouched
from sgdkit.engine.functions import Traced, part_of
from sgdkit.sweeps import resuming
from sgdkit.sweeps.grid import entry
from sgdkit.sweeps.identities import identity
from sgdkit.sweeps.resuming import LoopState
from sgdkit.sweeps.user_code import UserCode
from sgdkit.sweeps.user_loop import State

INJECTED = "hyperparams"  # `optax.inject_hyperparams` keeps its settings under this name.


def checked(state: LoopState, number: int, code: UserCode, by_name: bool) -> State:
    """Return the arrays of the compiled program with this number, if they are those of `init`."""
    leaves = [v for own in state.arrays[number : number + 1] for v in own.leaves]
    stored = [jax.ShapeDtypeStruct(v.shape[1:], v.dtype) for v in leaves]
    paths = state._paths[number] if by_name and state._paths else None
    wanted = dict(zip(code.paths, code.start.shapes, strict=True))
    resuming.check_arrays(paths, stored, wanted, "init")
    return state.arrays[number]


def with_settings(
    starts: State,
    code: UserCode,
    step: Traced,
    values: dict,
    changed: dict[str, np.ndarray],
    parents: list[dict],
) -> State:
    """Set the arrays that only hold a setting to what `init` now gives them.

    `values` has the entries' traced values, and `parents` the settings that each goes on from.
    `changed` flags, for each key that this call sets, the entries whose value is new.
    """
    entries = len(parents)
    stale = _stale(code, step, sorted(values), changed, entries)
    for i, flags in _remade(code, step, values, changed, parents).items():
        stale[i] = stale.get(i, False) | flags
    if not stale:
        return starts

    def settings(values: dict) -> dict:
        leaves = code.start(np.zeros(2, np.uint32), values)
        return {i: leaves[i] for i in stale}

    leaves = [*starts.leaves]
    for i, new in jax.jit(jax.vmap(settings, axis_size=entries))(values).items():
        seeds, leaves[i] = len(leaves[i]) // entries, np.array(leaves[i])
        runs = stale[i].repeat(seeds)
        leaves[i][runs] = np.asarray(new).repeat(seeds, 0)[runs]
    return starts._replace(leaves=leaves)


def _stale(
    code: UserCode, step: Traced, keys: list[str], changed: dict[str, np.ndarray], entries: int
) -> dict[int, np.ndarray]:
    """Return the positions of those arrays, each with a flag for the entries in which to set it."""

    def reads(fn: Traced, key: str) -> np.ndarray:
        """Flag the results that depend on the key. A function's last inputs are the values."""
        others = [Varies.NEVER] * (len(fn.code.jaxpr.invars) - len(fn.constants) - len(keys))
        return (
            np.array(of_results(fn, [*others, *(Varies.BY_ENTRY * (k == key) for k in keys)])) > 0
        )

    is_random = of_results(code.start, [Varies.BY_SEED, *[Varies.NEVER] * len(keys)])
    kept = untouched(step, len(code.paths))
    sources = {key: reads(code.start, key) for key in changed if key in keys}
    never: Any = np.zeros(entries, bool)
    by_static = np.any([never, *(own for key, own in changed.items() if key not in keys)], 0)
    found = {}
    for i, path in enumerate(code.paths):
        by_value = np.any([never, *(changed[key] for key, own in sources.items() if own[i])], 0)
        if i in kept:
            flags = ~never if INJECTED in path else by_value
        else:  # The step may have changed it on purpose, so only a new value overrules it.
            flags = by_value | by_static if INJECTED in path else never
        if flags.any() and not is_random[i]:
            found[i] = flags
    for key, own in sources.items():
        if changed[key].any() and own.any() and not (own[[*found]].any() or reads(step, key).any()):
            checks.warn(
                f"The new values of {key!r} have no effect. Only init reads it, to make "
                f"state{code.paths[own.argmax()]}, which carries over. Have step read it from hp."
            )
    return found


def _remade(
    code: UserCode, step: Traced, values: dict, changed: dict[str, np.ndarray], parents: list[dict]
) -> dict[int, np.ndarray]:
    """Return the same for static keys. A traced program does not show what reads those.

    So `init` is traced with each parent's static values too, and the arrays are compared.
    """
    is_random = of_results(code.start, [Varies.BY_SEED, *[Varies.NEVER] * len(values)])
    kept = {i: code.paths[i] for i in untouched(step, len(code.paths)) if not is_random[i]}
    found: dict[int, np.ndarray] = {}
    differing: dict[tuple, list[int]] = {}
    for number, parent in enumerate(parents if kept else ()):
        keys = [key for key, flags in changed.items() if flags[number] and key not in values]
        old = {key: parent[key] for key in keys if key in parent}
        if (name := (*keys, *map(identity, old.values()))) not in differing:
            inputs = np.zeros(2, np.uint32), entry(values, number)
            differing[name] = _differing(code, kept, keys, old, inputs) if keys else []
        for i in differing[name]:
            found.setdefault(i, np.zeros(len(parents), bool))[number] = True
    return found


def _differing(code: UserCode, kept: dict, keys: list[str], old: dict, inputs: tuple) -> list[int]:
    try:
        before = code.start_by_path(keys, old)
    except Exception:
        checks.warn(
            f"init cannot be called with the earlier sweep's values of {keys}, so all the arrays "
            "of the state carry over, also any that init makes from those keys."
        )
        return []

    def differs(i: int, path: str) -> bool:
        pair = part_of(before, itemgetter(path)), part_of(code.start, itemgetter(i))
        if pair[0].equals(pair[1]):
            return False
        return not same_bits(*(devices.fetch(jnp.asarray(fn(*inputs))) for fn in pair))

    return [i for i, path in kept.items() if path in before.shapes and differs(i, path)]
