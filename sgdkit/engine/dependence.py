"""Which arrays of a state are the same in several runs, or never change.

A step counter is the same in every run, and a random key in the state is the same for every entry
of the grid. Under `vmap` such arrays should stay unbatched. Otherwise a `cond` on the counter takes
both branches, a write at the counter becomes a scatter, and every run draws its own random numbers.
"""

import enum
import functools
import operator
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sgdkit.core.xla.compat import scan_layout
from sgdkit.engine.functions import Traced

_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
_SAME_VALUES = {"copy", "device_put", "name", "reshard", "sharding_constraint", "stop_gradient"}
_ZEROS = object()
_IMPURE = re.compile("callback|ffi_call|rng_uniform")


class Varies(enum.IntEnum):
    """What an array may differ by, from run to run. The bits combine with `|`."""

    NEVER = 0
    BY_ENTRY = 1
    BY_SEED = 2
    ALWAYS = 3


def of_results(fn: Traced, arguments: Sequence[int]) -> list[int]:
    """Return how each array of the result varies, given how each array of the arguments does."""
    key, known = tuple(arguments), fn.code.variants.setdefault("dependence", {})
    if key not in known:
        known[key] = _through(fn.code.jaxpr, [*[Varies.NEVER] * len(fn.constants), *arguments])
    return known[key]


def of_state(step: Traced, state: Sequence[int], others: Sequence[int]) -> tuple[int, ...]:
    """Return how the state varies after any steps. It leads the inputs and the result."""
    while (after := _joined(state, of_results(step, [*state, *others]))) != [*state]:
        state = after
    return tuple(state)


def _through(jaxpr: Any, inputs: Sequence[int]) -> list[int]:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    varies = dict(zip(map(id, jaxpr.invars), inputs, strict=True))
    for eqn in jaxpr.eqns:
        results = _of_equation(eqn, [varies.get(id(v), Varies.NEVER) for v in eqn.invars])
        varies.update(zip(map(id, eqn.outvars), results, strict=True))
    return [varies.get(id(v), Varies.NEVER) for v in jaxpr.outvars]


def _of_equation(eqn: Any, inputs: list[int]) -> list[int]:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        return _through(params.get("jaxpr") or params["call_jaxpr"], inputs)
    if name == "cond":
        branches = (_through(branch, inputs[1:]) for branch in params["branches"])
        return [_any([inputs[0], *own]) for own in zip(*branches, strict=True)]
    if name == "scan" and (layout := scan_layout(eqn)):
        carried = slice(layout[0], sum(layout))
        while True:
            results = _through(params["jaxpr"], inputs)
            if (after := _joined(inputs[carried], results)) == inputs[carried]:
                return after + results[len(after) :]
            inputs[carried] = after
    return [Varies.ALWAYS if _is_impure(eqn) else _any(inputs)] * len(eqn.outvars)


def _is_impure(eqn: Any) -> bool:
    """Return whether equal inputs may give different results."""
    if eqn.effects or _IMPURE.search(eqn.primitive.name):
        return True
    values = (v for own in eqn.params.values() for v in (own if type(own) is tuple else [own]))
    return any(_is_impure(inner) for value in values for inner in getattr(value, "eqns", ()))


def _joined(carried: Sequence[int], results: Sequence[int]) -> list[int]:
    return [*map(operator.or_, carried, results)]


def _any(flags: Iterable[int]) -> int:
    return functools.reduce(operator.or_, flags, Varies.NEVER)


def handed_on(fn: Traced) -> list[int | None]:
    """Return, for each array of the result, the position of the input that it surely equals.

    The constants count as the first inputs. Adding zeros changes nothing, as when optax freezes.
    """
    jaxpr, known = fn.code.jaxpr, fn.code.variants
    if "handed on" not in known:
        found = _origins(jaxpr, range(len(jaxpr.invars)))
        known["handed on"] = [None if own is _ZEROS else own for own in found]
    return known["handed on"]


def _origins(jaxpr: Any, inputs: Iterable) -> list:
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    origins = dict(zip(map(id, jaxpr.invars), inputs, strict=True))

    def read(variable: Any) -> Any:
        is_zero = hasattr(variable, "val") and not np.any(variable.val)
        return _ZEROS if is_zero else origins.get(id(variable))

    for eqn in jaxpr.eqns:
        sources = [*map(read, eqn.invars)]
        if any(own is not None for own in sources):
            origins.update(zip(map(id, eqn.outvars), _origins_in(eqn, sources), strict=False))
    return [*map(read, jaxpr.outvars)]


def _origins_in(eqn: Any, inputs: list) -> list:
    name, params = eqn.primitive.name, eqn.params
    if name in _CALLS:
        return _origins(params.get("jaxpr") or params["call_jaxpr"], inputs)
    if name == "cond":
        branches = zip(*(_origins(own, inputs[1:]) for own in params["branches"]), strict=True)
        return [own[0] if len({*own}) == 1 else None for own in branches]
    if name == "scan" and (layout := scan_layout(eqn)):
        after = _origins(params["jaxpr"], range(len(inputs)))[: layout[1]]
        return [inputs[own] if own == i else None for i, own in enumerate(after, layout[0])]
    if name in _SAME_VALUES:
        return inputs
    if name not in ("add", "broadcast_in_dim", "convert_element_type"):
        return []
    terms = [(own, v.aval) for own, v in zip(inputs, eqn.invars, strict=True) if own is not _ZEROS]
    result = eqn.outvars[0].aval
    alike = [own for own, v in terms if (v.shape, v.dtype) == (result.shape, result.dtype)]
    return [_ZEROS] if not terms else alike if len(terms) == 1 else []


def untouched(step: Traced, count: int) -> list[int]:
    """Return the positions of those of its first so many arguments that a step only hands on."""
    return [i for i, own in enumerate(handed_on(step)[:count]) if own == len(step.constants) + i]
