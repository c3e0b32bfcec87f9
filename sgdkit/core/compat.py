"""What differs between JAX releases."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jaxlib

_FAULTS = {
    "0.10.2": "silently computes wrong values on the CPU for some vmapped matrix products",
    "0.11.1": "takes quadratic time in a scan that stacks small outputs",
}


def warn_of_faulty_jax() -> None:
    """Warn once if the installed JAX is a release that sgdkit's requirements exclude."""
    for version in (jax.__version__, jaxlib.__version__):
        if version in _FAULTS:
            warnings.warn(
                f"JAX {version} {_FAULTS[version]}. Install jax and jaxlib 0.10.1, "
                "or 0.12 or later (which need Python 3.12).",
                RuntimeWarning,
                stacklevel=3,
            )
            return


# What XLA:CPU 0.10 can emit inside one kernel. Anything else there fails to compile.
_EMITTABLE = frozenset(
    """abs add and argmax broadcast_in_dim clamp convert_element_type custom_jvp_call
    custom_vmap_call div dot_general dynamic_slice dynamic_update_slice eq exp floor gather ge gt
    integer_pow iota jit le log log1p logistic lt max min mul ne neg not or pow reduce_max
    reduce_or reduce_sum reshape select_n sign slice sqrt square squeeze stop_gradient sub
    transpose while""".split()  # noqa: SIM905
)


def _operations(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in equation.params.values():
            if hasattr(inner, "eqns"):
                yield from _operations(inner)


def in_one_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA:CPU 0.10 to compile `fn`, a small loop, as one kernel and not one an operation.

    Later releases do so unasked. The request is experimental, so `fn` is left as it is wherever
    it might not be understood.
    """
    if jax.__version_info__ >= (0, 11) or jax.default_backend() != "cpu":
        return fn
    from jax.experimental.xla_metadata import set_xla_metadata

    def tagged(*args: Any) -> Any:
        inner = jax.jit(fn)
        if not _EMITTABLE.issuperset(_operations(inner.trace(*args).jaxpr)):
            return inner(*args)
        return set_xla_metadata(inner(*args), xla_cpu_small_call="true", inlineable="false")

    return tagged
