"""Control flow that stays cheap under `vmap`.

A batched predicate makes `cond` run both branches and `while_loop` copy its whole carry. These
helpers reduce the predicate over every enclosing `vmap`, so it stays a scalar.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether `condition` holds in any entry, of any run of any enclosing `vmap`."""
    return jnp.any(condition)


@anywhere.def_vmap
def _anywhere_batched(_size: int, _batched: Any, condition: Array) -> tuple[Array, bool]:
    return anywhere(condition), False


@jax.custom_batching.custom_vmap
def least(value: Array) -> Array:
    """The smallest entry, over every run of any enclosing `vmap`."""
    return jnp.min(value)


@least.def_vmap
def _least_batched(_size: int, _batched: Any, value: Array) -> tuple[Array, bool]:
    return least(value), False


def update_when(condition: Array, update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if `condition` holds, else `value`; skipped when no run needs it.

    It is a loop of one pass or none, because a `cond` would copy `value` either way.
    """

    def once(carry: tuple[Array, Tree]) -> tuple[Array, Tree]:
        return jnp.bool(False), tree.where(condition, update(carry[1]), carry[1])

    return lax.while_loop(lambda carry: carry[0], once, (anywhere(condition), value))[1]


def under_jit() -> bool:
    """Whether operations are being staged, even those on concrete values."""
    return tree.is_traced(jax.device_put(0.0))
