"""Make the CPU take another platform's branches, or round products as it would.

These patch JAX, so they suit a test process only. `--imitate gpu,tf32` applies them to a whole run.
"""

import contextlib
import math
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax._src.interpreters import mlir
from jax._src.lax import lax as lax_rules

MANTISSA_BITS = {"tf32": 10, "bf16": 7}


@contextlib.contextmanager
def _fresh_programs():
    jax.clear_caches()
    yield
    jax.clear_caches()


@contextlib.contextmanager
def branches_of(platform):
    def take_branch(*args, default=None, **branches):
        return branches.get(platform, default)(*args)

    with _fresh_programs(), mock.patch.object(lax, "platform_dependent", take_branch):
        yield


def may_be_rounded(shapes, dimension_numbers, precision):
    """Whether a product is of two matrices, at default precision. Vectors are never rounded."""
    summed, batched = dimension_numbers
    free = [
        math.prod(np.delete(shape, [*own_summed, *own_batched]) if shape else ())
        for shape, own_summed, own_batched in zip(shapes, summed, batched, strict=True)
    ]
    return "HIGHEST" not in str(precision) and len(summed[0]) > 0 and min(free) > 1


@contextlib.contextmanager
def rounded_products(arithmetic):
    """TF32 is the default of an A100 or H100, and bfloat16 that of a TPU."""

    def lowering(bits):
        def lower(context, *factors, **params):
            shapes = [array.shape for array in context.avals_in]
            rough = may_be_rounded(shapes, params["dimension_numbers"], params["precision"])
            if bits and rough and context.avals_in[0].dtype == np.float32:
                widths = mlir.i32_attr(8), mlir.i32_attr(bits)
                factors = [mlir.hlo.reduce_precision(factor, *widths) for factor in factors]
            return lax_rules._dot_general_lower(context, *factors, platform="cpu", **params)

        mlir.register_lowering(lax.dot_general_p, lower, platform="cpu")

    with _fresh_programs():
        lowering(MANTISSA_BITS[arithmetic])
        try:
            yield
        finally:
            lowering(None)


def imitate(name):
    return (
        rounded_products(name)
        if name in MANTISSA_BITS
        else branches_of({"gpu": "cuda"}.get(name, name))
    )


@contextlib.contextmanager
def counting_waits():
    """Yields a list with an entry for each test that a GPU's host would have waited for."""
    waits, while_loop, switch, cond = [], lax.while_loop, lax.switch, lax.cond

    def wait():
        jax.debug.callback(lambda: waits.append(1))

    def counted_loop(test, body, start):
        wait()
        return while_loop(test, lambda carry: (wait(), body(carry))[1], start)

    def counted(branch):
        return lambda *args: (wait(), branch(*args))[1]

    patches = {"while_loop": counted_loop, "switch": counted(switch), "cond": counted(cond)}
    with branches_of("cuda"), mock.patch.multiple(lax, **patches):
        yield waits
