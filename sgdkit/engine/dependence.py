"""Which arrays of a state are the same in several runs, as the traced functions show.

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

from sgdkit.core.xla.compat import scan_layout
from sgdkit.engine.functions import Traced

_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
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
