"""A dense design matrix. `sparse.Sparse` has the same methods."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core.chunks import masked, sum_over_rows, take
from sgdkit.core.module import Module
from sgdkit.core.tree import HIGHEST
from sgdkit.core.xla.compat import COPIES_RIGHT_FACTOR, SLOW_WHEN_NARROW


def transposed_product(A: Array, B: Array, precision: Any = HIGHEST) -> Array:
    """AᵀB."""
    A, B = (B, A) if B.ndim == 1 else (A, B)
    return lax.dot_general(A, B, (((0,), (0,)), ((), ())), precision=precision)


def _in_blocks(A: Array, B: Array, length: int, precision: Any = HIGHEST) -> Array:
    """AᵀB as a batch of products over `length` rows each, which the cores can share."""
    A, B = (v.reshape(-1, length, *v.shape[1:]) for v in ((B, A) if B.ndim == 1 else (A, B)))
    return lax.dot_general(A, B, (((1,), (1,)), ((0,), (0,))), precision=precision).sum(0)


def _block_length(n: int, longest: int) -> int | None:
    """A length that cuts `n` rows into a few equal blocks."""
    return next((n // k for k in range(max(-(-n // longest), 2), 33) if n % k == 0), None)


class Dense(Module):
    matrix: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.matrix.shape

    @property
    def entries(self) -> int:
        return self.matrix.size

    def rows(self, indices: Array) -> "Dense":
        return Dense(take(self.matrix, indices))

    def matvec(self, x: Array, precision: Any = HIGHEST) -> Array:
        if len(self.matrix) == 1:
            # A matrix product would keep XLA from making the whole loop one kernel.
            return transposed_product(x, self.matrix[0], precision)[None]
        if x.ndim == 1 and not (COPIES_RIGHT_FACTOR and self.entries > 2**23):
            # With x first, a sweep's runs stay on the leading axis and nothing is transposed.
            return lax.dot_general(x, self.matrix, (((0,), (1,)), ((), ())), precision=precision)
        return jnp.matmul(self.matrix, x, precision=precision)

    def rmatvec(self, theta: Array, precision: Any = HIGHEST) -> Array:
        if len(self.matrix) == 1:
            return self.matrix[0] * theta[0] if theta.ndim == 1 else self.matrix.T * theta
        if theta.ndim == 2:
            # As (θᵀA)ᵀ, held so by the barriers. Otherwise XLA:CPU transposes A, the large one.
            flipped = lax.optimization_barrier(theta.T)
            return lax.optimization_barrier(jnp.matmul(flipped, self.matrix, precision=precision)).T
        if len(theta) > 1024 and (length := _block_length(len(theta), 1024)):
            return _in_blocks(self.matrix, theta, length, precision)
        return transposed_product(self.matrix, theta, precision)

    def add_to(self, g: Array, theta: Array) -> Array:
        return g + self.rmatvec(theta)

    def mapped_matvec(self, fn: Any, x: Array) -> Array:
        return self.matvec(fn(x))

    def _sum(self, fn: Any, per_row: Array, size: int = 2048) -> Array:
        def part(rows: tuple, fresh: Array | None) -> Array:
            return fn(rows[0], masked(rows[1], fresh))

        return sum_over_rows(part, (self.matrix, per_row), size)

    def precise_rmatvec(self, theta: Array) -> Array:
        if len(theta) > 1024 and (length := _block_length(len(theta), 1024)):
            return _in_blocks(self.matrix, theta, length)
        return self._sum(transposed_product, theta, 1024)

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        """Σ wᵢ aᵢaᵢᵀ; with a centre, of the rows (aᵢ − centre, 1)."""

        def part(rows: Array, weights: Array) -> Array:
            rows = extended(rows, centre)
            if narrow and len(rows) % 512 == 0:
                rows = rows * jnp.sqrt(jnp.maximum(weights, 0))[:, None]
                return _in_blocks(rows, rows, 512)
            return transposed_product(rows * weights[:, None], rows)

        narrow = SLOW_WHEN_NARROW and self.shape[1] <= 64 and self.shape[0] > 8192
        return self._sum(part, weights, 8192 if narrow else 2048)

    def class_gram(self, p: Array, centre: Array | None = None) -> Array:
        """Σ (aᵢ ⊗ pᵢ)(aᵢ ⊗ pᵢ)ᵀ."""

        def part(rows: Array, p: Array) -> Array:
            rows = (extended(rows, centre)[:, :, None] * p[:, None, :]).reshape(len(p), -1)
            return transposed_product(rows, rows)

        return self._sum(part, p, 1024)

    def row_squares(self) -> Array:
        return jnp.square(self.matrix).sum(1)

    def row_peaks(self) -> Array:
        return jnp.abs(self.matrix).max(1)

    def column_squares(self, weights: Array) -> Array:
        return self._sum(lambda rows, w: transposed_product(jnp.square(rows), w), weights, 1024)

    def columns_at(self, indices: Array) -> Array:
        # Entry by entry, the result comes out in rows. A gather of whole columns is transposed.
        entries = self.matrix.at[jnp.arange(len(self.matrix))[:, None], indices[None, :]]
        return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)

    def absolute(self) -> "Dense":
        return Dense(jnp.abs(self.matrix))


def extended(rows: Array, centre: Array | None) -> Array:
    if centre is None:
        return rows
    return jnp.concatenate([rows - centre[None, :], jnp.ones_like(rows[:, :1])], axis=1)
