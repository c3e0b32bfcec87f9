"""The support of a simplex projection, found with no loop, as a GPU needs.

The mass above an entry uⱼ is Σ wᵢ max(uᵢ − uⱼ, 0). The support ends at the smallest entry whose
mass is within the radius. Every term of a mass is a positive difference, so nothing cancels.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Comparing all pairs takes fewer kernels than a sort, but d² operations for each row. On an H200
# the two take the same time at this many pairs.
_MOST_PAIRS, _LONGEST_ROW = 2**24, 1024


@jax.custom_batching.custom_vmap
def last_in_support(u: Array, w: Array | None, radius: Array) -> tuple[Array, Array, Array]:
    """Each row's last entry in the support, the mass above it, and the weight down to it."""
    few = u.size * u.shape[-1] <= _MOST_PAIRS and u.shape[-1] <= _LONGEST_ROW
    u, mass, weight = _from_pairs(u, w) if few else _from_sorting(u, w)
    entry = jnp.where((mass <= radius[..., None]) & (u > -jnp.inf), u, jnp.inf)
    entry = jnp.where(u < jnp.inf, entry, jnp.nan)

    def lower(a: tuple, b: tuple) -> tuple:
        # Of tied entries the last has all their weight. A NaN wins, and so spoils the row.
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[2] > b[2])) | (a[0] != a[0])
        return tuple(lax.select(first, *pair) for pair in zip(a, b, strict=True))

    start = tuple(np.array([np.inf, np.nan, 0], u.dtype))
    return lax.reduce((entry, mass, weight), start, lower, (u.ndim - 1,))


@last_in_support.def_vmap
def _for_all_runs(size: int, batched: Any, *arrays: Any) -> tuple:
    """The choice between pairs and a sort must see the rows of every run."""
    arrays = jax.tree.map(
        lambda array, has_axis: array if has_axis else lax.broadcast(array, (size,)),
        arrays,
        tuple(batched),
    )
    return last_in_support(*arrays), (True,) * 3


def _from_pairs(u: Array, w: Array | None) -> tuple[Array, Array, Array]:
    u = lax.optimization_barrier(u)  # XLA would take seconds to fold a constant start.
    above = u[..., None, :] - u[..., :, None]
    weight = jnp.where(above >= 0, jnp.ones_like(above) if w is None else w[..., None, :], 0)
    # A comparison, and not a maximum, so that an entry of −inf adds 0 to a finite entry's mass.
    mass = jnp.where(above > 0, above if w is None else above * w[..., None, :], 0)
    zero = np.zeros((), u.dtype)
    mass, weight = lax.reduce((mass, weight), (zero, zero), _add_pairs, (u.ndim,))
    return u, mass, weight


def _add_pairs(a: tuple, b: tuple) -> tuple:
    return a[0] + b[0], a[1] + b[1]


def _from_sorting(u: Array, w: Array | None) -> tuple[Array, Array, Array]:
    if w is None:
        u = -lax.sort(lax.optimization_barrier(-u), is_stable=False)
        weight = (lax.broadcasted_iota(jnp.int32, u.shape, u.ndim - 1) + 1).astype(u.dtype)
    else:
        negated, w = lax.sort(lax.optimization_barrier((-u, w)), is_stable=False, num_keys=1)
        u, weight = -negated, jnp.cumsum(w, -1)
    gains = (u[..., :-1] - u[..., 1:]) * weight[..., :-1]
    return u, jnp.cumsum(jnp.pad(gains, [(0, 0)] * (u.ndim - 1) + [(1, 0)]), -1), weight
