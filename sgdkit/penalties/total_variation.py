"""Total variation in one dimension."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.penalties.base import largest_ratio, penalty_value
from sgdkit.penalties.norms import Homogeneous
from sgdkit.sets import Box, L2Ball, LinfBall, Set, Simplex


class TotalVariation(Homogeneous):
    """strength · Σ|x_{i+1} − xᵢ| along the first axis of each leaf. Its prox is exact.

    On an image it penalises only the differences between rows, and not those between columns.

    >>> print(sk.penalties.TotalVariation(1.0).prox(jnp.array([0.0, 1.0, 5.0]), 1.0))
    [1. 1. 4.]
    """

    @penalty_value
    def value(self, x: Tree) -> Array:
        jumps = [jnp.diff(jnp.atleast_1d(leaf), axis=0) for leaf in tree.floats(tree.widen(x))]
        return self._strength(x) * tree.sum(lambda jump: jump * jnp.sign(jump), jumps)

    def _alone(self, x: Tree, step: Array) -> Tree:
        def flatten(leaf: Array, amount: Array) -> Array:
            columns = jnp.atleast_1d(leaf).reshape(len(jnp.atleast_1d(leaf)), -1)
            return jax.vmap(_denoise, (1, None), 1)(columns, amount).reshape(leaf.shape)

        return tree.map(flatten, x, step * self._strength(x))

    def _projects_last(self, constraint: Set) -> bool:
        """These projections keep the order of the entries, and so the signs of the jumps."""
        if is_a(constraint, Box):
            return tree.is_scalar(constraint.lower) and tree.is_scalar(constraint.upper)
        return is_a(constraint, L2Ball | LinfBall | Simplex) and constraint.axis is None

    def dual_norm(self, v: Tree) -> Array:
        def of_leaf(leaf: Array) -> Array:
            sums = jnp.abs(jnp.cumsum(jnp.atleast_1d(leaf), 0))
            balanced = sums[-1] <= 8 * tree.eps(v) * jnp.abs(jnp.atleast_1d(leaf)).sum(0)
            return jnp.where(balanced, sums[:-1].max(0, initial=0), jnp.inf)

        return largest_ratio(tree.max(of_leaf, v), self._strength(v))

    def _norm_weights(self) -> Tree:
        return self.strength

    def _free_part(self, v: Tree) -> Tree:
        return tree.map(lambda v: jnp.broadcast_to(v.mean(0), v.shape) if v.ndim else v, v)


def _denoise(y: Array, amount: Array) -> Array:
    """Given the jumps, each flat stretch is its mean, moved toward its two neighbours."""
    after = _jumps(*lax.stop_gradient((y, amount)))
    before = jnp.concatenate([jnp.zeros_like(after[:1]), after[:-1]])
    stretch = jnp.cumsum(before != 0, dtype=jnp.int32)
    parts = jnp.stack([y + amount * (after - before), jnp.ones_like(y)], axis=1)
    totals = jax.ops.segment_sum(parts, stretch, len(y), indices_are_sorted=True)[stretch]
    return totals[:, 0] / totals[:, 1]


class _Stretch(NamedTuple):
    """The levels from `low` to `high` can stay flat from `start` up to the entry before `next`."""

    start: Array
    next: Array
    total: Array  # of the entries so far, less the first, with the dual of the last jump
    low: Array
    high: Array
    low_at: Array
    high_at: Array


def _jumps(y: Array, amount: Array) -> Array:
    """The sign of the jump after each entry, by the taut string (Davies and Kovac, 2001)."""
    n, infinity = len(y), jnp.asarray(jnp.inf, y.dtype)

    def begin(start: Array, dual: Array) -> _Stretch:
        return _Stretch(start, start, dual, -infinity, infinity, start, start)

    def extend(carry: tuple[_Stretch, Array]) -> tuple[_Stretch, Array]:
        now, signs = carry
        total, count = (
            now.total + (y[now.next] - y[now.start]),
            (now.next - now.start + 1).astype(y.dtype),
        )
        slack = jnp.where(now.next == n - 1, 0, amount)
        low, high = (total - slack) / count, (total + slack) / count
        falls, rises = (high < now.low) & (now.next < n), (low > now.high) & (now.next < n)
        longer = _Stretch(
            now.start,
            jnp.minimum(now.next + 1, n),
            total,
            jnp.maximum(low, now.low),
            jnp.minimum(high, now.high),
            jnp.where(low >= now.low, now.next, now.low_at),
            jnp.where(high <= now.high, now.next, now.high_at),
        )
        end, sign = (
            jnp.where(falls, now.low_at, now.high_at),
            rises.astype(y.dtype) - falls.astype(y.dtype),
        )
        return tree.where(falls | rises, begin(end + 1, -sign * amount), longer), signs.at[end].set(
            sign
        )

    start = begin(jnp.int32(0), jnp.zeros_like(amount)), jnp.zeros_like(y)
    return lax.while_loop(lambda carry: anywhere(carry[0].next < n), extend, start)[1]
