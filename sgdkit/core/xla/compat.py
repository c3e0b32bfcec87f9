"""What differs between JAX releases."""

import warnings
from typing import Any

import jax
import jaxlib

# Whether XLA:CPU is slow on tall arrays of a few columns. It then forms AᵀA faster as a batch
# of short products.
SLOW_WHEN_NARROW = jax.__version_info__ >= (0, 11)

# Whether each of XLA:CPU's threads copies all of B to form ABᵀ, so that large data belongs in A.
COPIES_RIGHT_FACTOR = jax.__version_info__ < (0, 11)

# Whether XLA:CPU needs `one_kernel` to run small loops quickly. It is tied to this release.
SPLITS_SMALL_LOOPS = jax.__version__ == jaxlib.__version__ == "0.10.1"

_FAULTS = {
    "0.10.2": "silently computes wrong values on the CPU for some vmapped matrix products",
    "0.11.1": "takes quadratic time in a scan that stacks small outputs",
}

# Each saves about a fifth of the time to compile, and slows work on small arrays very little.
# The second selects an older code generator, which later releases have dropped.
QUICK_COMPILATION = {"xla_backend_optimization_level": 1} | (
    {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
)


def scan_layout(eqn: Any) -> tuple[int, int] | None:
    """Return how many constants and carried arrays a `scan` has, if that can be told."""
    params, body = eqn.params, getattr(eqn.params["jaxpr"], "jaxpr", eqn.params["jaxpr"])
    if (len(body.invars), len(body.outvars)) != (len(eqn.invars), len(eqn.outvars)):
        return None
    if "num_carry" in params:
        return params["num_consts"], params["num_carry"]
    if "ft_in" not in params:
        return None
    constants, carried, _ = map(len, params["ft_in"].unpack())
    return constants, carried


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
