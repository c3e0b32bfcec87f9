"""A sparse design matrix, held as equal pieces of rows.

XLA needs fixed shapes. Padding every row to the longest could multiply the memory by a thousand,
so each row is cut into pieces of one width, and only its last piece is padded, with zeros.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.arrays import float_type
from sgdkit.core.chunks import along_rows, map_over_rows, masked, sum_over_rows, take, weighted
from sgdkit.core.module import Module, static
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import least
from sgdkit.data.dense import Dense

_MOST_PADDED = 2**20  # entries in a batch


def add_at(table: Array, indices: Array, values: Array) -> Array:
    return table.at[indices].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def set_at(table: Array, indices: Array, values: Any) -> Array:
    if indices.shape == (1,):  # A scatter would keep a small loop from becoming one kernel.
        return lax.dynamic_update_slice_in_dim(
            table, values, indices[0], 0, allow_negative_indices=False
        )
    return table.at[indices].set(values, mode="promise_in_bounds", wrap_negative_indices=False)


class Pieces(Module):
    """Some pieces of rows. `owners` gives the row of each, or is `None` if piece i is row i."""

    columns: Any
    values: Any
    owners: Any

    def dot(self, gathered: Array, z: Array) -> Array:
        """Add to `z` the products with the parameters gathered at `columns`."""
        return self._add(z, weighted(gathered, self.values).sum(1))

    def _add(self, z: Array, sums: Any) -> Array:
        return z + sums if self.owners is None else add_at(z, self.owners, sums)

    def outer(self, theta: Array) -> Array:
        """Each entry times its row's θ."""
        theta = (theta if self.owners is None else take(theta, self.owners))[:, None]
        return along_rows(self.values, theta) * theta


class Rows(Module):
    """Some rows of a `Sparse`, whose products cost time in proportion to their entries."""

    source: "Sparse"
    indices: Array

    def fold(self, fn: Callable[[Tree, Pieces], Tree], carry: Tree) -> Tree:
        """Pass the rows' pieces through `fn`, as many at a time as there are rows."""
        source, size = self.source, len(self.indices)
        if source.starts is None:
            columns, values = take(source.columns, self.indices), take(source.values, self.indices)
            return fn(carry, Pieces(columns, values, None))
        in_groups = functools.partial(self._fold_in_groups, fn)
        if size * source._most_pieces * source.values.shape[1] > _MOST_PADDED:
            return in_groups(carry)
        return platforms.on_gpu(lambda carry: fn(carry, self._padded()), in_groups, carry)

    def _padded(self) -> Pieces:
        """Every row as long as the longest. A GPU does that sooner than it waits for a loop."""
        source, rows = self.source, jnp.arange(len(self.indices), dtype=jnp.int32)
        starts, stops = (take(source.starts, self.indices + end)[:, None] for end in (0, 1))
        slots = starts + jnp.arange(source._most_pieces, dtype=starts.dtype)[None, :]
        pieces = jnp.maximum(jnp.minimum(slots, stops - 1), 0).ravel()
        values = masked(take(source.values, pieces), (slots < stops).ravel())
        return Pieces(take(source.columns, pieces), values, rows.repeat(source._most_pieces))

    def _fold_in_groups(self, fn: Callable[[Tree, Pieces], Tree], carry: Tree) -> Tree:
        source, size = self.source, len(self.indices)
        stops = take(source.starts, self.indices + 1)
        ends = jnp.cumsum(stops - take(source.starts, self.indices))

        def group(index: Array, carry: Tree) -> Tree:
            slots = index * size + jnp.arange(size, dtype=ends.dtype)
            last = jnp.minimum(slots, ends[-1] - 1)
            search = "compare_all" if size <= 128 else "scan"
            owners = jnp.searchsorted(ends, last, side="right", method=search)
            pieces = jnp.maximum(take(stops - ends, owners) + last, 0)
            values = masked(take(source.values, pieces), slots == last)
            return fn(carry, Pieces(take(source.columns, pieces), values, owners))

        return lax.fori_loop(jnp.int32(0), -least(-ends[-1] // size), group, carry)

    def matvec(self, x: Array, precision: Any = None) -> Array:
        return self.mapped_matvec(lambda x: x, x)

    def rmatvec(self, theta: Array, precision: Any = None) -> Array:
        return self.add_to(jnp.zeros((self.source.shape[1], *theta.shape[1:]), theta.dtype), theta)

    def add_to(self, g: Array, theta: Array) -> Array:
        return self.fold(lambda g, pieces: add_at(g, pieces.columns, pieces.outer(theta)), g)

    def mapped_matvec(self, fn: Callable[[Array], Array], x: Array) -> Array:
        """The product with `fn(x)`, for an elementwise `fn` that is applied only where needed."""
        z = jnp.zeros((len(self.indices), *x.shape[1:]), x.dtype)
        return self.fold(lambda z, pieces: pieces.dot(fn(take(x, pieces.columns)), z), z)


class Sparse(Pieces):
    """A whole matrix. Row i has the pieces from `starts[i]` up to `starts[i + 1]`."""

    starts: Any  # `None` if every row is one piece
    shape: tuple[int, int] = static()
    _most_pieces: int = static(default=_MOST_PADDED)  # at least as many as the longest row has

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def entries(self) -> int:
        return self.values.size

    def rows(self, indices: Array) -> Rows:
        return Rows(self, indices)

    def matvec(self, x: Array, precision: Any = None) -> Array:
        def terms(columns: Array, values: Array) -> Array:
            return weighted(take(x, columns), values)

        width, pieces = self.values.shape[1], (self.columns, self.values)
        if width <= 16:
            # Written out, the sum is one kernel. The barriers keep other work from being repeated
            # in it for each entry, and it from being repeated in each reader.
            x = lax.optimization_barrier(x)
            each = [terms(self.columns[:, j], self.values[:, j]) for j in range(width)]
            sums: Any = lax.optimization_barrier(sum(each))
        else:
            sums = map_over_rows(lambda rows: terms(*rows).sum(1), pieces, -(-(2**17) // width))
        return self._add(jnp.zeros((self.shape[0], *x.shape[1:]), x.dtype), sums)

    def rmatvec(self, theta: Array, precision: Any = None) -> Array:
        def part(rows: tuple, fresh: Array | None) -> Array:
            pieces = Pieces(rows[0], rows[1], None)
            g = jnp.zeros((self.shape[1], *theta.shape[1:]), theta.dtype)
            return add_at(g, pieces.columns, pieces.outer(masked(rows[2], fresh)))

        per_piece = theta if self.owners is None else take(theta, self.owners)
        size = max(1024, 4 * self.shape[1] // self.values.shape[1])
        return sum_over_rows(part, (self.columns, self.values, per_piece), size)

    precise_rmatvec = rmatvec

    def _densely(self, name: str, per_row: Array, centre: Array | None) -> Array:
        """A `Dense` sum over the rows, with a few hundred of them written out at a time."""

        def part(rows: tuple, fresh: Array | None) -> Array:
            def write(block: Array, pieces: Pieces) -> Array:
                owners = jnp.arange(len(block)) if pieces.owners is None else pieces.owners
                return block.at[owners[:, None], pieces.columns].add(pieces.values)

            block = jnp.zeros((len(rows[0]), self.shape[1]), self.dtype)
            dense = Dense(self.rows(rows[0]).fold(write, block))
            return getattr(dense, name)(masked(rows[1], fresh), centre)

        return sum_over_rows(part, (jnp.arange(self.shape[0], dtype=jnp.int32), per_row), 512)

    def gram(self, weights: Array, centre: Array | None = None) -> Array:
        return self._densely("gram", weights, centre)

    def class_gram(self, p: Array, centre: Array | None = None) -> Array:
        return self._densely("class_gram", p, centre)

    def row_squares(self) -> Array:
        return self.dot(self.values, jnp.zeros(self.shape[0], self.dtype))

    def row_peaks(self) -> Array:
        peaks = jnp.abs(self.values).max(1)
        if self.owners is None:
            return peaks
        return jnp.zeros(self.shape[0], self.dtype).at[self.owners].max(peaks)

    def column_squares(self, weights: Array) -> Array:
        return self._replace(values=jnp.square(self.values)).rmatvec(weights)

    def columns_at(self, indices: Array) -> Array:
        """A few columns, written out."""
        slots = jnp.full(self.shape[1], len(indices), jnp.int32)
        slots = set_at(slots, indices, jnp.arange(len(indices), dtype=jnp.int32))
        owners = jnp.arange(self.shape[0], dtype=jnp.int32) if self.owners is None else self.owners
        block = jnp.zeros((self.shape[0], len(indices)), self.dtype)
        return block.at[owners[:, None], take(slots, self.columns)].add(self.values, mode="drop")

    def absolute(self) -> "Sparse":
        return self._replace(values=jnp.abs(self.values))

    def __repr__(self) -> str:
        return f"sparse {self.dtype}{list(self.shape)}"


def is_sparse(A: Any) -> bool:
    return _is_from_jax(A) or hasattr(type(A), "tocsr") or isinstance(A, Sparse)


def _is_from_jax(A: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return module is not None and isinstance(A, module.JAXSparse)


def as_sparse(A: Any, width: int | None = None) -> Sparse:
    """Convert a SciPy matrix or array, a BCOO or a BCSR. The original is left as it was."""
    if isinstance(A, Sparse):
        return A
    if _is_from_jax(A):
        A = A.to_bcoo() if hasattr(A, "indptr") else A
        A = A.update_layout(n_batch=0, n_dense=0) if A.n_batch or A.n_dense else A
        if tree.is_traced(A):
            return _from_traced(A)
        import scipy.sparse  # Importing it takes longer than all of sgdkit.

        where = np.asarray(A.indices)
        real = (where < A.shape).all(1)
        values = np.asarray(A.data).astype(float_type(A.dtype))
        A = scipy.sparse.coo_array((values[real], tuple(where[real].T)), A.shape)
    if A.dtype.kind == "c":
        raise ValueError("A is complex. Split it into real and imaginary parts.")
    with np.errstate(over="ignore"):
        A = A.astype(float_type(A.dtype), copy=False).tocsr()
    if not A.has_canonical_format:
        A = A.copy()
        A.sum_duplicates()
    if not np.isfinite(A.data).all():
        entry = np.argmin(np.isfinite(A.data))
        checks.refuse_row("A", np.searchsorted(A.indptr, entry, "right") - 1, A.data[entry])
    return _from_csr(A, width)


def in_standard_shape(A: Any) -> Sparse:
    """Padded to one of a few shapes, so that the chunks of a stream share compiled programs."""
    A = as_sparse(A, 16)
    return with_piece_count(A, 1 << (len(A.values) - 1).bit_length())


def with_piece_count(A: Sparse, count: int) -> Sparse:
    """With pieces of zeros at the end, which belong to no row's range."""
    rows, extra = np.arange(A.shape[0] + 1, dtype=np.int32), (0, count - len(A.values))
    owners, starts = (rows[:-1], rows) if A.starts is None else (A.owners, A.starts)
    columns, values = (np.pad(array, [extra, (0, 0)]) for array in (A.columns, A.values))
    return Sparse(columns, values, np.pad(owners, extra), starts, A.shape, A._most_pieces)


def _width(lengths: np.ndarray) -> int:
    """The width of least cost, counting an entry as 1 and a further piece as 8."""
    counts = np.bincount(lengths)
    sizes = np.flatnonzero(counts)
    longest = max(1, int(sizes[-1]))
    if longest * len(lengths) <= 2 * lengths.sum() + 4 * len(lengths):
        return longest
    widths = 2 ** np.arange(longest.bit_length())
    pieces = np.maximum(-(-sizes // widths[:, None]), 1) @ counts[sizes]
    return int(widths[np.argmin(pieces * (widths + 8))])


def _from_csr(A: Any, width: int | None) -> Sparse:
    lengths = np.diff(A.indptr)
    width = width or _width(lengths)
    counts = np.maximum(-(-lengths // width), 1)
    starts = np.concatenate([[0], np.cumsum(counts)])
    columns, values = A.indices[: A.nnz].astype(np.int32, copy=False), A.data[: A.nnz]
    if starts[-1] * width != A.nnz:
        # Each row is a run of entries, and then a run of padding.
        runs = np.stack([lengths, counts * width - lengths], 1).ravel()
        real = np.repeat(np.tile([True, False], len(lengths)), runs)
        padded = np.zeros(len(real), np.int32), np.zeros(len(real), A.dtype)
        padded[0][real], padded[1][real] = columns, values
        columns, values = padded
    ragged = starts[-1] > len(lengths)
    return Sparse(
        columns.reshape(-1, width),
        values.reshape(-1, width),
        np.repeat(np.arange(len(lengths), dtype=np.int32), counts) if ragged else None,
        starts.astype(np.int32) if ragged else None,
        tuple(A.shape),
        1 << int(counts.max() - 1).bit_length(),
    )


def _from_traced(A: Any) -> Sparse:
    """Row lengths are unknown under a trace, so each entry is a piece of its own."""
    A = A.astype(float_type(A.dtype)).sum_duplicates(nse=A.nse).sort_indices()
    rows, columns = A.indices.astype(jnp.int32).T
    real = (rows < A.shape[0]) & (columns < A.shape[1])
    starts = jnp.searchsorted(rows, jnp.arange(A.shape[0] + 1, dtype=jnp.int32))
    rows, columns, values = jax.tree.map(lambda v: jnp.where(real, v, 0), (rows, columns, A.data))
    return Sparse(columns[:, None], values[:, None], rows, starts, tuple(A.shape), A.shape[1])
