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


def when(condition: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`compute()` if `condition` holds, else `otherwise`; skipped when no run needs it."""
    return lax.cond(
        anywhere(condition), lambda: tree.where(condition, compute(), otherwise), lambda: otherwise
    )
