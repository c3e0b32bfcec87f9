"""A sliding window as slices of its array."""

from collections.abc import Sequence

import numpy as np
from jax import Array, lax

MOST_SLICES = 64  # Each one adds to the time to compile.


def padded(x: Array, value: float, padding: Sequence, dilation: Sequence[int]) -> Array:
    """Put `value` around and between the entries of `x`, along each axis."""
    widths = [(low, high, gap - 1) for (low, high), gap in zip(padding, dilation, strict=True)]
    return lax.pad(x, np.asarray(value, x.dtype), widths) if np.any(widths) else x


def shifted(
    x: Array,
    shifts: Sequence[int],
    step: Sequence[int],
    shape: Sequence[int],
    strides: Sequence[int],
) -> list[Array]:
    """Return strided slices of one shape, which begin at `shifts` points that are `step` apart.

    With a window's shape as `shifts`, slice k holds the kth entry of every window.
    """
    extent = (np.array(shape) - 1) * strides + 1
    starts = (np.multiply(index, step) for index in np.ndindex(*shifts))
    return [lax.slice(x, start.tolist(), (start + extent).tolist(), strides) for start in starts]
