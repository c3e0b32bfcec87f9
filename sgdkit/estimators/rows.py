"""An estimator's training data, padded so that similar numbers of rows share one compilation."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.utils.validation import check_array

from sgdkit.core.checks import unmasked
from sgdkit.data.sparse import as_sparse, with_piece_count

_SMALL = 2**15  # entries, at which four times the rows cost no time to speak of
_LARGE = 2**26  # entries, at which a copy costs more than a compilation


class Rows(NamedTuple):
    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    offset: np.ndarray | None

    @property
    def total_weight(self) -> float:
        return max(len(self.y) if self.weights is None else self.weights.sum(), 1e-300)

    def padded(self) -> "Rows":
        """With rows of weight 0 at the end, up to a standard size."""
        (n, d), sparse = self.X.shape, scipy.sparse.issparse(self.X)
        if (entries := self.X.nnz if sparse else n * d) > _LARGE:
            return self
        extra = standard_size(n, entries <= _SMALL) - n

        def pad(rows: Any, mode: Any) -> Any:
            return (
                None
                if rows is None
                else np.pad(rows, [(0, extra)] + [(0, 0)] * (rows.ndim - 1), mode)
            )

        if sparse:
            X = as_sparse(
                scipy.sparse.vstack([self.X, type(self.X)((extra, d), dtype=self.X.dtype)])
            )
            X = (
                X
                if X.owners is None
                else with_piece_count(X, standard_size(len(X.values), entries <= _SMALL))
            )
        else:
            X = pad(self.X, "constant")
        weights = np.ones(n) if self.weights is None else self.weights
        return Rows(X, pad(self.y, "edge"), pad(weights, "constant"), pad(self.offset, "edge"))


def standard_size(n: int, coarse: bool) -> int:
    """The next of eight sizes to a doubling, or if `coarse` of one to two doublings.

    They are odd multiples of a power of two, and so lie between the round numbers of rows that data
    sets often have.
    """
    sizes = (
        [68 * 4**k for k in range(16)]
        if coarse
        else [m * 2**k for m in range(17, 33, 2) for k in range(32)]
    )
    return min(size for size in sizes if size >= n)


def checked_weights(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    sample_weight = unmasked("sample_weight", sample_weight)
    weights = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), but has {weights.shape}.")
    return weights


def checked_offset(offset: Any, shape: tuple[int, ...], shared: bool = True) -> np.ndarray | None:
    """Shaped like the scores. If `shared`, one number for each row serves all its outputs."""
    if offset is None:
        return None
    offset = np.full(shape, offset) if np.isscalar(offset) else unmasked("offset", offset)
    offset = check_array(offset, ensure_2d=False, dtype=np.float64, input_name="offset")
    if offset.shape in (shape[:1], (shape[0], 1)) and (shared or len(shape) == 1):
        offset = np.broadcast_to(offset.reshape(-1, *[1] * (len(shape) - 1)), shape)
    if offset.shape != shape:
        raise ValueError(f"offset must have shape {shape}, but has {offset.shape}.")
    return offset
