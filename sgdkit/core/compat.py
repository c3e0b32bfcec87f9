"""What differs between JAX releases."""

import warnings
from collections.abc import Callable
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


def in_one_kernel(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA:CPU to compile `fn`, a small loop, as one kernel and not one for each operation.

    From 0.12 it does so unasked. The request is experimental, so without it `fn` is left as it is.
    """
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return fn
    if jax.__version_info__ >= (0, 11) or jax.default_backend() != "cpu":
        return fn

    def tagged(*args: Any) -> Any:
        return set_xla_metadata(jax.jit(fn)(*args), xla_cpu_small_call="true", inlineable="false")

    return tagged
