"""Having XLA:CPU compile a small loop as one kernel, where it would not by itself.

JAX 0.10.1 does that only for loops of under a kilobyte, and runs the others an operation at a time.
A tag on a call overrules it. XLA aborts if a tagged call holds what it cannot put in a kernel (a
scatter, a sort, a collective, a library's product or sum), so only known operations are let in.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from sgdkit.core.tree import Tree

_CALLS = {"jit", "while", "custom_jvp_call", "custom_vmap_call"}
_READS = {"dynamic_slice", "gather"}
_SUMS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_or", "reduce_and"}
_ELEMENTWISE = {
    *("abs", "add", "and", "clamp", "div", "eq", "exp", "ge", "gt", "integer_pow", "is_finite"),
    *("le", "log", "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or"),
    *("pow", "rem", "rsqrt", "select_n", "sign", "sqrt", "square", "sub"),
    *("broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze"),
    *("add_any", "stop_gradient"),
}
_DTYPES = {"bool", "int32", "int64", "uint32", "float32", "float64"}
_LONGEST, _LONGEST_SUM = 4096, 1024  # well short of where XLA turns to libraries or threads


def while_loop(going: Callable, step: Callable, carry: tuple) -> Tree:
    """`lax.while_loop`, for a carry that ends in a counter. It must not be vmapped or sharded."""
    loop = jax.make_jaxpr(lambda carry: lax.while_loop(going, step, carry))(carry)

    def run(inputs: tuple[list, list]) -> list:
        return jax.core.eval_jaxpr(loop.jaxpr, inputs[0], *inputs[1])

    inputs = list(loop.consts), jax.tree.leaves(carry)
    if not _fits(loop.jaxpr):
        return jax.tree.unflatten(jax.tree.structure(carry), run(inputs))
    # XLA also aborts if the call has an argument that nothing reads, so all of them are returned.
    # The barriers keep JAX from dropping them again.
    call = jax.jit(lambda inputs: (run(inputs), lax.optimization_barrier(inputs)))
    (*rest, counter), returned = call(inputs)
    counter = set_xla_metadata(counter, xla_cpu_small_call="true", inlineable="false")
    results, _ = lax.optimization_barrier(([*rest, counter], returned))
    return jax.tree.unflatten(jax.tree.structure(carry), results)


def _fits(jaxpr: Any) -> bool:
    return all(map(_allowed, jaxpr.eqns))


def _allowed(operation: Any) -> bool:
    name = operation.primitive.name
    if name in _CALLS:
        from jax.extend.core import jaxprs_in_params  # Importing it adds to JAX's options.

        return all(map(_fits, jaxprs_in_params(operation.params)))
    inputs, outputs = ([v.aval for v in side] for side in (operation.invars, operation.outvars))
    if not all(str(array.dtype) in _DTYPES for array in inputs + outputs):
        return False
    if name in _READS:
        return outputs[0].size <= _LONGEST
    if name == "dynamic_update_slice":
        return inputs[1].size <= _LONGEST
    if name == "dot_general":
        return inputs[0].ndim == inputs[1].ndim == 1 and inputs[0].size <= _LONGEST
    longest = _LONGEST_SUM if name in _SUMS else _LONGEST
    return name in _SUMS | _ELEMENTWISE and all(a.size <= longest for a in inputs + outputs)
