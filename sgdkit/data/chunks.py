"""Cutting data that is too large for memory into chunks of one shape."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core.checks import unmasked
from sgdkit.core.tree import Tree
from sgdkit.data.sparse import is_sparse

_CHUNK_BYTES = 2**24
_MOST_STEPS = 2**16


class Chunk(NamedTuple):
    rows: Tree
    weights: np.ndarray  # 0 for filling; each batch's mean is that of its real rows
    batches: np.ndarray  # the rows of each step
    steps: int
    first_row: int


def _length(rows: Tree) -> int:
    lengths = {leaf.shape[0] for leaf in jax.tree.leaves(rows)}
    if len(lengths) != 1:
        raise ValueError(f"data has arrays with different numbers of rows: {sorted(lengths)}.")
    return lengths.pop()


def _capacity(rows: Tree, batch_size: int, chunk_bytes: int | None) -> int:
    per_row = sum(map(_row_bytes, jax.tree.leaves(rows))) + 8
    return int(np.clip((chunk_bytes or _CHUNK_BYTES) // (per_row * batch_size), 1, _MOST_STEPS))


def _filled(rows: Tree, length: int) -> Tree:
    """With the first row repeated, on which any loss is finite."""
    order = np.pad(np.arange(_length(rows)), (0, length - _length(rows)))
    return rows if _length(rows) == length else jax.tree.map(lambda leaf: leaf[order], rows)


def by_rows(leaf: Any) -> Any:
    """A SciPy matrix in the format whose rows can be sliced."""
    return leaf.tocsr() if is_sparse(leaf) else leaf


def _in_memory(leaf: Any, copy: bool | None = None) -> Any:
    return (
        leaf.tocsr(copy=bool(copy))
        if is_sparse(leaf)
        else np.array(unmasked("data", leaf), copy=copy)
    )


def _row_bytes(leaf: Any) -> int:
    # A sparse row is padded to whole pieces, and an entry has a column too.
    return 8 * (16 + leaf.nnz // leaf.shape[0]) if is_sparse(leaf) else np.asarray(leaf[:1]).nbytes


def _joined(*leaves: Any) -> Any:
    if not is_sparse(leaves[0]):
        return np.concatenate(leaves)
    import scipy.sparse  # Importing it takes longer than all of sgdkit.

    return scipy.sparse.vstack(leaves, "csr")


def from_arrays(
    data: Tree, batch_size: int, epochs: int, seed: int | None, chunk_bytes: int | None
) -> Iterator[Chunk]:
    """Contiguous chunks, which a disk reads fastest. A seed shuffles them, and the rows of each."""
    n, rng = _length(data), None if seed is None else np.random.default_rng(seed)
    size = batch_size * min(_capacity(data, batch_size, chunk_bytes), -(-n // batch_size))
    for _ in range(epochs):
        starts = np.arange(0, n, size)
        for start in (starts if rng is None else rng.permutation(starts)).tolist():
            real = min(size, n - start)
            rows = jax.tree.map(
                lambda leaf, rows=slice(start, start + real): _in_memory(leaf[rows]), data
            )
            order, weights = np.arange(size, dtype=np.int32), (np.arange(size) < real).astype(float)
            if rng is not None:
                rng.shuffle(order[:real])
            if left := real % batch_size:
                weights[order[real - left : real]] = batch_size / left
            yield Chunk(
                _filled(rows, size),
                weights,
                order.reshape(-1, batch_size),
                -(-real // batch_size),
                int(start),
            )


def from_batches(
    source: Iterable, batch_size: int | None, chunk_bytes: int | None
) -> Iterator[Chunk]:
    """One step for each batch. If the source raises, the batches before that still arrive."""
    batches = (jax.tree.map(lambda leaf: _in_memory(leaf, True), batch) for batch in source)
    first = next(batches, None)
    if first is None or not _length(first):
        raise ValueError("data has no rows. An iterator can be used only once.")
    size = max(_length(first), batch_size or 1)
    capacity, seen = _capacity(first, size, chunk_bytes), 0
    held: list[Tree] = []

    def chunk() -> Chunk:
        lengths: np.ndarray = np.array(
            [_length(batch) for batch in held] + [0] * (capacity - len(held))
        )[:, None]
        rows = jax.tree.map(_joined, *(_filled(batch, size) for batch in held))
        weights = (np.arange(size) < lengths) * size / np.maximum(lengths, 1)
        order = np.arange(capacity * size, dtype=np.int32).reshape(-1, size)
        return Chunk(_filled(rows, capacity * size), weights.ravel(), order, len(held), seen)

    try:
        for batch in itertools.chain([first], batches):
            if _length(batch) > size:
                raise ValueError(
                    f"data gave a batch of {_length(batch)} rows after one of {size}. "
                    "Give the method the largest as its batch_size."
                )
            held += [batch] * bool(_length(batch))
            if len(held) == capacity:
                yield chunk()
                held, seen = [], seen + sum(map(_length, held))
    except Exception:
        if held:
            yield chunk()
        raise
    if held:
        yield chunk()
