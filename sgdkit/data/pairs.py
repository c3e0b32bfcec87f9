"""A sparse Gram matrix from the pairs of entries in each row, in a scalar loop for the CPU."""

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core.chunks import entry, masked, sum_over_rows, with_entry
from sgdkit.core.xla.control import update_when
from sgdkit.data.sparse import Sparse

_PAIR_COST = 60  # in the multiplications that a dense matrix product does in the same time


def cost(A: Sparse) -> float:
    """Roughly, and in those multiplications."""
    return _PAIR_COST * A.entries**2 / A.shape[0]


def are_few(A: Sparse) -> bool:
    """Whether this is quicker than writing the rows out, which also costs about 200 an entry."""
    n, d = A.shape
    return cost(A) < n * d * (d + 200)


def gram(A: Sparse, weights: Array, centre: Array | None) -> Array:
    """As `Sparse.gram`."""
    (n, d), width = A.shape, A.values.shape[1]
    columns, values = A.columns.ravel(), A.values.ravel()
    starts = width * (jnp.arange(n + 1, dtype=jnp.int32) if A.starts is None else A.starts)

    def part(rows: tuple, fresh: Array | None) -> Array:
        firsts, stops, weights = *rows[:2], masked(rows[2], fresh)

        def add_row(row: Array, total: Array) -> Array:
            first, weight = entry(firsts, row), entry(weights, row)

            def add_entry(j: Array, total: Array) -> Array:
                line, factor = d * entry(columns, j), weight * entry(values, j)

                def add_pair(k: Array, total: Array) -> Array:
                    slot = line + entry(columns, k)
                    return with_entry(total, slot, entry(total, slot) + factor * entry(values, k))

                # Padding, and rows of weight 0, are skipped.
                return lax.fori_loop(first, jnp.where(factor == 0, first, j + 1), add_pair, total)

            return lax.fori_loop(first, entry(stops, row), add_entry, total)

        return lax.fori_loop(0, len(firsts), add_row, jnp.zeros(d * d, A.dtype))

    half = sum_over_rows(part, (starts[:-1], starts[1:], weights), max(4096, d * d // 64)).reshape(
        d, d
    )
    plain = half + half.T - jnp.diag(jnp.diag(half))
    if centre is None:
        return plain
    total = weights.sum()
    side = A.rmatvec(weights) - total * centre
    inner = plain - jnp.outer(centre, side) - jnp.outer(side + total * centre, centre)
    centred = jnp.block([[inner, side[:, None]], [side[None, :], total]])
    # Centring afterwards cancels in a column whose mean is far above its spread.
    cancels = (jnp.diag(inner) < 0.01 * jnp.diag(plain)).any()
    return update_when(cancels, lambda _: A.gram(weights, centre), centred)
