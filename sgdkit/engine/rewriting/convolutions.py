"""Convolutions for a CPU. A gradient is a convolution too, with its axes in other roles.

XLA hands a convolution to its quick library only if the channels come last. It arranges that at the
top of a program, but not inside a loop. The library is also slow when a group has few channels, so
there the convolution is written out as shifted slices.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.engine.rewriting.windows import MOST_SLICES, padded, shifted

_SMALL_PATCH = 36  # entries in a window, over all its channels
_WIDE = 32  # channels on one side, with which three on the other keep the library busy
_FEW_POSITIONS = 9
_ADDED_BY_HAND = 16


def convolve(x: Array, kernel: Array, shape: tuple[int, ...], **params: Any) -> Array:
    """Compute a `lax.conv_general_dilated` whose result has this shape."""
    (batch, channel, *space), (outputs, inputs, *taps), result = params["dimension_numbers"]
    x = x.transpose(batch, *space, channel).astype(tree.wide(x))
    kernel = kernel.transpose(*taps, inputs, outputs).astype(x.dtype)
    groups = params["feature_group_count"] * params["batch_group_count"]
    if params["batch_group_count"] > 1:
        x = jnp.moveaxis(x.reshape(groups, -1, *x.shape[1:]), 0, -2)
    else:
        x = x.reshape(*x.shape[:-1], groups, -1)
    kernel = kernel.reshape(*kernel.shape[:-1], groups, -1)
    y = _Convolution(x, kernel, [shape[axis] for axis in result[2:]], params).quickest()
    order = result[0], *result[2:], result[1]
    return y.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))


class _Convolution(NamedTuple):
    """Each form returns the entries in the order [batch, *positions, groups, outputs]."""

    x: Array  # [batch, *space, groups, inputs]
    kernel: Array  # [*taps, inputs, groups, outputs]
    positions: list[int]  # the result's shape in space
    params: dict[str, Any]

    @property
    def taps(self) -> tuple[int, ...]:
        return self.kernel.shape[:-3]

    def quickest(self) -> Array:
        *_, inputs, groups, outputs = self.kernel.shape
        taps, positions = math.prod(self.taps), math.prod(self.positions)
        is_dilated = max(self.params["lhs_dilation"], default=1) > 1
        if taps > positions:  # So it is in the gradient of a kernel.
            if groups == 1 and positions == 1:
                return self.as_product_for_one_position()
            if groups > 1 and len(self.x) == 1 and positions <= _FEW_POSITIONS:
                return self.as_sum_for_each_position()
            if is_dilated:
                return self.with_its_padding_written_out().by_library()
        if groups > 1 and inputs == 1 and taps <= MOST_SLICES:
            return self.as_sum_of_shifts()
        if groups == 1 and not is_dilated:
            if taps == 1 or _is_thin(taps, inputs, outputs):
                return self.as_product_of_patches()
            is_strided = max(self.params["window_strides"]) > 1
            if _is_thin(taps, outputs, inputs) and not is_strided:
                return self.as_shifts_of_products()
        return self.by_library()

    def with_its_padding_written_out(self) -> "_Convolution":
        none = {"padding": ((0, 0),) * len(self.taps), "lhs_dilation": (1,) * len(self.taps)}
        return self._replace(x=self._padded(self.x), params=self.params | none)

    def by_library(self) -> Array:
        rank = len(self.taps)
        last = 0, rank + 1, *range(1, rank + 1)
        return lax.conv_general_dilated(
            self.x.reshape(*self.x.shape[:-2], -1),
            self.kernel.reshape(*self.kernel.shape[:-2], -1),
            self.params["window_strides"],
            self.params["padding"],
            self.params["lhs_dilation"],
            self.params["rhs_dilation"],
            lax.ConvDimensionNumbers(last, (rank + 1, rank, *range(rank)), last),
            feature_group_count=self.x.shape[-2],
            precision=self.params["precision"],
        )

    def as_sum_of_shifts(self) -> Array:
        weights = self.kernel.reshape(-1, *self.kernel.shape[-2:])
        return _total(own * weights[k] for k, own in enumerate(self._under_each_tap(self.x)))

    def as_product_of_patches(self) -> Array:
        patches = jnp.concatenate(self._under_each_tap(self.x), -1)
        return self._product(patches, self.kernel.reshape(patches.shape[-1], -1))

    def as_shifts_of_products(self) -> Array:
        weights = self.kernel.reshape(-1, self.x.shape[-1], self.kernel.shape[-1])
        products = jnp.einsum(
            "...i,kio->k...o", self.x, weights, precision=self.params["precision"]
        )
        return _total(self._under_each_tap(own)[k] for k, own in enumerate(products))

    def as_sum_for_each_position(self) -> Array:
        weights = jnp.moveaxis(self.kernel, -3, 0)
        # XLA sums a product along leading axes slowly, so some of the adding is written out.
        lengths = enumerate(weights.shape[:-2])
        pieces, axis = max(
            (k, i) for i, n in lengths for k in range(1, _ADDED_BY_HAND + 1) if n % k == 0
        )
        windows = self._under_each_position()
        sums = [_total(jnp.split(own * weights, pieces, axis)) for own in windows]
        return jnp.stack(sums).reshape(len(sums), -1, *weights.shape[-2:]).sum(1)

    def as_product_for_one_position(self) -> Array:
        (window,), weights = self._under_each_position(), jnp.moveaxis(self.kernel, -3, 0)
        return self._product(
            window.reshape(-1, len(self.x)).T, weights.reshape(-1, weights.shape[-1])
        )

    def _product(self, a: Array, b: Array) -> Array:
        return jnp.matmul(a, b, precision=self.params["precision"])

    def _under_each_tap(self, x: Array) -> list[Array]:
        """Return, for each tap of the kernel, the entries that it multiplies at all positions."""
        spacings = self.params["rhs_dilation"], self.params["window_strides"]
        return self._slices(x, self.taps, self.positions, *spacings)

    def _under_each_position(self) -> list[Array]:
        """Return, for each position, its window as [inputs, *taps, groups, batch].

        In a kernel's gradient the examples are the inputs, so that is how they lie in memory.
        """
        spacings = self.params["window_strides"], self.params["rhs_dilation"]
        return self._slices(jnp.swapaxes(self.x, 0, -1), self.positions, self.taps, *spacings)

    def _slices(self, x: Array, shifts: Any, shape: Any, step: Any, strides: Any) -> list[Array]:
        shape = len(x), *shape, *x.shape[-2:]
        return shifted(
            self._padded(x), _in_space(shifts), _in_space(step), shape, _in_space(strides)
        )

    def _padded(self, x: Array) -> Array:
        edges, dilation = self.params["padding"], self.params["lhs_dilation"]
        return padded(x, 0, _in_space(edges, (0, 0)), _in_space(dilation))


def _is_thin(taps: int, few: int, many: int) -> bool:
    """Return whether one side has too few channels for the library to be quick."""
    return taps * few <= _SMALL_PATCH and 2 * few <= many and (few <= 2 or many < _WIDE)


def _in_space(values: Any, otherwise: Any = 1) -> list:
    """Extend values for the spatial axes to all the axes of an input."""
    return [otherwise, *values, otherwise, otherwise]


def _total(terms: Any) -> Array:
    return functools.reduce(operator.add, terms)
