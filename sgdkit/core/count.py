"""A step counter that neither stalls at 2²⁴ nor wraps at 2³¹, with x64 on or off."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import Module

INT32_MAX = 2**31 - 1


class Count(Module):
    """An unsigned 64-bit integer held in two 32-bit words."""

    high: Any
    low: Any

    @staticmethod
    def of(value: Any) -> "Count":
        value = np.asarray(value, np.uint64)
        return Count(np.asarray(value >> 32, np.uint32), np.asarray(value & 0xFFFFFFFF, np.uint32))

    def __add__(self, steps: Any) -> "Count":
        low = self.low + jnp.asarray(steps).astype(jnp.uint32)
        return Count(self.high + (low < self.low).astype(jnp.uint32), low)

    def __lt__(self, other: "Count") -> Array:
        return (self.high < other.high) | ((self.high == other.high) & (self.low < other.low))

    def until(self, later: "Count") -> Array:
        """The steps from here to `later`, as an int32 that saturates."""
        borrow = (later.low < self.low).astype(jnp.uint32)
        return Count(later.high - self.high - borrow, later.low - self.low).to_int32()

    def to_int32(self) -> Array:
        return jnp.where(self.high > 0, INT32_MAX, jnp.minimum(self.low, INT32_MAX)).astype("int32")

    def to_float(self, dtype: Any) -> Array:
        return jnp.asarray(self.high, dtype) * 2.0**32 + jnp.asarray(self.low, dtype)

    def read(self) -> Any:
        """An exact integer or int64 array; under a JAX transformation, a saturating int32."""
        if tree.is_traced(self):
            return self.to_int32()
        value = np.asarray(self.high, np.int64) << 32 | np.asarray(self.low, np.int64)
        return value if value.ndim else int(value)

    def __int__(self) -> int:
        return int(self.read())

    def __repr__(self) -> str:
        return f"Count({self.read()})"
