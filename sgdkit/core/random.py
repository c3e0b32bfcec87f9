"""Counter-based sampling: what step k draws depends on the seed and on k alone.

Results therefore do not depend on how a run is cut into blocks, recorded or resumed. Indices come
from an integer hash, because JAX's threefry costs more per index than a small step does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.count import Count
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import anywhere

_GOLDEN = np.uint32(0x9E3779B9)


def _mix(word: Array) -> Array:
    """MurmurHash3's finaliser: a bijection in which each input bit reaches each output bit."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def _bits(seed_bits: Array, index: Any) -> Array:
    return _mix(_mix(seed_bits[0] + jnp.asarray(index, jnp.uint32) * _GOLDEN) ^ seed_bits[1])


def seed_bits(seed: Any) -> Any:
    """64 bits, as two integers, from an integer or a JAX key."""
    if tree.is_key(seed):
        return jax.random.key_data(seed)[-2:]
    if isinstance(seed, jax.Array | np.ndarray) and seed.shape in ((2,), (4,)):
        return seed[-2:].astype(np.uint32)
    if isinstance(seed, jax.core.Tracer):
        return jnp.stack([jnp.uint32(0), seed.astype(jnp.uint32)])
    seed_bits = Count.of(checks.integer("seed", seed, 0) % 2**64)
    return np.stack([seed_bits.high, seed_bits.low])


def fold(seed_bits: Array, count: Count) -> Array:
    """64 fresh bits for this count. For one seed, no two counts get the same ones."""
    seed_bits = jnp.asarray(seed_bits)
    first = _mix(seed_bits[1] + _GOLDEN)
    second = _mix(seed_bits[0] ^ first)
    left = count.low ^ first
    right = (count.high + second) ^ _mix(left)
    left = left + _mix(right ^ first)
    return jnp.stack([left, right + _mix(left ^ second)])


def step_key(seed_bits: Array, count: Count) -> Array:
    return jax.random.wrap_key_data(fold(seed_bits, count), impl="threefry2x32")


def uniform(seed_bits: Array, dtype: Any) -> Array:
    """A number in (0, 1]."""
    return (_bits(seed_bits, 0).astype(dtype) + 0.5) * 2.0**-32


def indices(key: Array, n: int, size: int) -> Array:
    """`size` independent, uniform integers below `n`."""
    seed_bits = jax.random.key_data(key)[-2:]
    slots = jnp.arange(size, dtype=jnp.uint32)
    bits = _bits(seed_bits, slots)
    # Redrawing the few values that would favour low indices leaves a bias below 2⁻²⁴.
    surplus = 2**32 % n
    redraws = int(np.ceil(24 / (32 - np.log2(surplus)))) - 1 if surplus else 0
    for attempt in range(1, redraws + 1):
        bits = jnp.where(bits < surplus, _bits(seed_bits, slots + attempt * size), bits)
    return lax.rem(bits, np.uint32(n)).astype(jnp.int32)


def permute(seed_bits: Array, positions: Array, n: int) -> Array:
    """Entries of a random permutation of range(n), which is never stored.

    A Feistel network permutes the next power of two; values past `n` go through it again.
    """
    bits = max(4, (n - 1).bit_length())
    round_keys = _bits(seed_bits, np.arange(6))

    def encrypt(value: Array) -> Array:
        for turn, round_key in enumerate(round_keys):
            low = (bits + turn % 2) // 2
            left, right = value >> low, value & np.uint32(2**low - 1)
            mixed = left ^ (_mix(right ^ round_key) & np.uint32(2 ** (bits - low) - 1))
            value = right << (bits - low) | mixed
        return value

    def again(value: Array) -> Array:
        return jnp.where(value >= n, encrypt(value), value)

    # A GPU waits at each test of the loop below, so it first takes enough passes for nearly all.
    passes = min(2**bits - n, int(np.ceil(14 / max(bits - np.log2(2**bits - n or 1), 0.09))))
    first = platforms.on_gpu(
        lambda value: lax.fori_loop(0, passes, lambda _, value: again(value), value),
        lambda value: value,
        encrypt(positions.astype(jnp.uint32)),
    )
    shuffled = lax.while_loop(lambda value: anywhere(value >= n), again, first)
    return shuffled.astype(jnp.int32)


def reshuffled(seed_bits: Array, count: Count, n: int, size: int) -> Array:
    """The batch of this step when each epoch visits the examples in a new order.

    A last batch that would be short is filled from the start of the epoch's order.
    """
    per_epoch = np.uint32(-(-n // size))
    positions = (count.low % per_epoch) * size + jnp.arange(size, dtype=jnp.uint32)
    return permute(fold(seed_bits, Count(count.high, count.low // per_epoch)), positions % n, n)
