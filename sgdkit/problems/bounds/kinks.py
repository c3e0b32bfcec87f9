"""Whether a function of the user's may have kinks, read from its traced program."""

import re
from typing import Any

import jax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.compat import scan_layout
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.linear.structure import is_linear

_CONSTANT, _STOPPED, _SMOOTH, _KINKED = range(4)
# A root or a power is how a norm is written, and a comparison is how a branch is.
_KINKING = {
    *("abs", "sign", "max", "min", "clamp", "sqrt", "pow", "gt", "ge", "lt", "le", "sort"),
    *("reduce_max", "reduce_min", "cummax", "cummin", "argmax", "argmin", "top_k"),
    *("reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min", "svd", "eigh"),
}
_ORDERING = {"sort", "top_k", "argmax", "argmin"}
# They use `max` or `abs` only to guard against overflow.
_SMOOTH_FUNCTIONS = re.compile("_?(logaddexp|logsumexp|softplus|isinf)")
_CALLS = {"jit", "checkpoint", "remat2", "shard_map"}


def may_have_kinks(problem: Problem, x: Tree) -> bool:
    """It errs toward yes: Huber's loss, written with `where`, is smooth but has a branch."""
    if is_linear(problem):
        return not Traits.of(problem).smooth
    traced = jax.make_jaxpr(lambda u: problem.full_loss(tree.with_floats(x, u)))(tree.floats(x))
    return _KINKED in _follow(traced.jaxpr, [_SMOOTH] * len(traced.jaxpr.invars))


def _follow(program: Any, inputs: list[int]) -> list[int]:
    """How each output depends on x, given how each input does."""
    # Importing this adds to JAX's options.
    from jax.extend.core import Literal

    known = dict(zip(program.invars, inputs, strict=True))

    def read(variables: list) -> list[int]:
        return [_CONSTANT if isinstance(v, Literal) else known.get(v, _CONSTANT) for v in variables]

    for equation in program.eqns:
        known.update(zip(equation.outvars, _through(equation, read(equation.invars)), strict=True))
    return read(program.outvars)


def _through(equation: Any, inputs: list[int]) -> list[int]:
    # Importing this adds to JAX's options.
    from jax.extend.core import jaxprs_in_params

    name, worst = equation.primitive.name, max(inputs, default=_CONSTANT)
    inner = list(jaxprs_in_params(equation.params))
    if worst == _CONSTANT or name == "stop_gradient":
        worst = min(worst, _STOPPED)
    elif name in _KINKING:
        # With its gradient stopped, a maximum is there for safety, but an order picks the terms.
        worst = _STOPPED if worst == _STOPPED and name not in _ORDERING else _KINKED
    elif inner and _SMOOTH_FUNCTIONS.match(_function_name(equation, inner[0])):
        pass
    elif name in _CALLS:
        return _follow(inner[0], inputs)
    elif name == "scan" and (layout := scan_layout(equation)):  # A sum over many rows is one.
        worst = max([worst, *_follow_loop(inner[0], inputs, slice(layout[0], sum(layout)))])
    else:  # In another loop or a branch, any input may reach any other.
        worst = max([worst, *(v for one in inner for v in _follow(one, [worst] * len(one.invars)))])
    return [worst] * len(equation.outvars)


def _follow_loop(body: Any, inputs: list[int], carried: slice) -> list[int]:
    """Follow a scan's body, whose first outputs come back as the `carried` inputs."""
    outputs, later = _follow(body, inputs), [*inputs]
    later[carried] = map(max, inputs[carried], outputs)
    return outputs if later == inputs else _follow_loop(body, later, carried)


def _function_name(equation: Any, program: Any) -> str:
    return str(equation.params.get("name") or program.debug_info.func_name)
