"""What differs between a CPU, a GPU and a TPU.

A GPU's loops are driven by the host, which waits for the device at each test of a loop whose length
the compiler cannot see. A TPU runs its own loops. Both round the factors of a matrix product unless
told not to.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere

P = ParamSpec("P")
T = TypeVar("T")

# The error of `log` that JAX's own tests allow on a TPU, in units of the last place.
TPU_FUNCTION_ERROR = 4096.0


def on_gpu(gpu: Callable, elsewhere: Callable, *args: Any) -> Any:
    """`gpu(*args)` in a program compiled for a GPU, and `elsewhere(*args)` in any other."""
    return lax.platform_dependent(*args, cuda=gpu, rocm=gpu, default=elsewhere)


def on_cpu(cpu: Callable, elsewhere: Callable, *args: Any) -> Any:
    """`cpu(*args)` in a program compiled for the CPU, and `elsewhere(*args)` in any other."""
    return lax.platform_dependent(*args, cpu=cpu, default=elsewhere)


def takes_gpu_forms(*trees: Tree) -> bool:
    """Which branch of `on_gpu` the arrays' device takes. Knowing it saves tracing the other."""
    with jax.default_device(device_of(*trees)):
        return bool(_is_gpu())


@jax.jit
def _is_gpu() -> Array:
    return on_gpu(lambda: jnp.bool(True), lambda: jnp.bool(False))


def repeat_while(needed: Callable, update: Callable, value: Tree, most: int, on_a_gpu: int) -> Tree:
    """Apply `update` while `needed(value)`, at most `most` times; on a GPU, `on_a_gpu` times.

    `update` must leave alone a value that does not need it.
    """

    def until_done(value: Tree) -> Tree:
        return lax.while_loop(
            lambda carry: anywhere(needed(carry[0])) & (carry[1] < most),
            lambda carry: (update(carry[0]), carry[1] + 1),
            (value, 0),
        )[0]

    def fixed(value: Tree) -> Tree:
        return lax.fori_loop(0, on_a_gpu, lambda _, value: update(value), value)

    return on_gpu(fixed, until_done, value)


def full_precision(fn: Callable[P, T]) -> Callable[P, T]:
    """`fn` with exact float32 matrix products, also in any function of the user's that it calls."""

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*args, **kwargs)

    return wrapped


def function_error(dtype: Any) -> Array:
    """How many roundings `log` and `exp` may be off by, beyond the few that any platform allows."""
    return lax.platform_dependent(
        tpu=lambda: jnp.asarray(TPU_FUNCTION_ERROR, dtype), default=lambda: jnp.zeros((), dtype)
    )


def device_of(*trees: Tree) -> Any:
    """The device that the arrays are committed to, or else the user's default; or `None`."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and not tree.is_traced(leaf) and leaf.committed:
            return min(leaf.sharding.addressable_devices, key=operator.attrgetter("id"))
    default = jax.config.jax_default_device
    return jax.local_devices(backend=default)[0] if isinstance(default, str) else default


def is_on_one_device(arrays: Tree) -> bool:
    """Whether the user has chosen a device for these arrays, and spread none of them."""
    leaves = (leaf for leaf in jax.tree.leaves(arrays) if hasattr(leaf, "sharding"))
    several = any(len(leaf.sharding.device_set) > 1 for leaf in leaves)
    return device_of(arrays) is not None and not several


def platform_of(*trees: Tree) -> str:
    """Where work on these arrays will run: "cpu", "gpu" or "tpu"."""
    device = device_of(*trees)
    return jax.default_backend() if device is None else device.platform
