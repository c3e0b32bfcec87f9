"""Applying the rules to a traced program."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sgdkit.core.xla import platforms
from sgdkit.engine.functions import Code, Traced, trace
from sgdkit.engine.rewriting import convolutions, pooling

# A rule takes an operation's inputs and parameters. It returns `None` to leave the operation alone.
_RULES: dict[str, Callable] = {
    "conv_general_dilated": convolutions.convolve,
    "reduce_window_max": functools.partial(pooling.pool, jnp.maximum, -jnp.inf),
    "reduce_window_min": functools.partial(pooling.pool, jnp.minimum, jnp.inf),
    "reduce_window_sum": functools.partial(pooling.pool, jnp.add, 0),
    "select_and_scatter_add": pooling.unpool,
}
# The operations that call an ordinary program. A Pallas kernel, for one, must stay as it is.
_CALLS = {
    *("jit", "closed_call", "core_call", "checkpoint", "remat2", "scan", "while", "cond"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
}


def is_enabled() -> bool:
    """Read the one switch for the rewrites, which also covers the options that XLA is given."""
    return os.environ.get("SGDKIT_REWRITE", "1") != "0"


def as_written(fn: Traced, *args: Any) -> Traced:
    return fn


def for_cpu(fn: Traced, *args: Any) -> Traced:
    """Return the function with every rule applied. Its custom derivatives stay as they are."""
    code = fn.code
    if "for the CPU" not in code.variants:
        jaxpr = replaced(code.jaxpr, _quicker)
        code.variants["for the CPU"] = None if jaxpr is code.jaxpr else Code(jaxpr, code.digest)
    return fn._replace(code=code.variants["for the CPU"] or code)


def for_any_platform(fn: Traced, *args: Any) -> Traced:
    """Return a function that is rewritten if a caller's `jit` compiles it for a CPU."""
    if (quicker := for_cpu(fn)).code is fn.code:
        return fn
    return trace(functools.partial(platforms.on_cpu, quicker, fn), *args)


def replaced(jaxpr: Any, rule: Callable) -> Any:
    """Put each equation of a program through the rule. With no change, it is the same object."""
    if (inner := getattr(jaxpr, "jaxpr", jaxpr)) is not jaxpr:
        return jaxpr if (new := replaced(inner, rule)) is inner else jaxpr.replace(jaxpr=new)
    eqns = [
        _in_call(eqn, rule) if eqn.primitive.name in _CALLS else rule(eqn) for eqn in jaxpr.eqns
    ]
    return jaxpr if _are_same(eqns, jaxpr.eqns) else jaxpr.replace(eqns=eqns)


def _in_call(eqn: Any, rule: Callable) -> Any:
    params = {key: _in_parameter(value, rule) for key, value in eqn.params.items()}
    return eqn if _are_same(params.values(), eqn.params.values()) else eqn.replace(params=params)


def _quicker(eqn: Any) -> Any:
    name = eqn.primitive.name
    arrays = [variable.aval for variable in (*eqn.invars, *eqn.outvars)]
    if name not in _RULES or not all(map(_is_plain, arrays)):
        return eqn

    def rewritten(*inputs: Any) -> Any:
        result = _RULES[name](*inputs, arrays[-1].shape, **eqn.params)
        return None if result is None else result.astype(arrays[-1].dtype)

    # The `jit` makes the whole rule one equation, which can take the old one's variables.
    with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision(None):
        call = jax.make_jaxpr(jax.jit(rewritten))(*arrays[:-1])
    if not call.out_avals:
        return eqn
    return call.eqns[0].replace(invars=eqn.invars, outvars=eqn.outvars)


def _in_parameter(value: Any, rule: Callable) -> Any:
    if type(value) is tuple:
        items = tuple(_in_parameter(item, rule) for item in value)
        return value if _are_same(items, value) else items
    return replaced(value, rule) if hasattr(value, "eqns") else value


def _is_plain(array: Any) -> bool:
    """Return whether the array holds real floats, is not empty, and is on no mesh."""
    return jnp.issubdtype(array.dtype, jnp.floating) and array.size and array.sharding.mesh.empty


def _are_same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
