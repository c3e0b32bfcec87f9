"""A quadratic plus an elastic net, minimised by coordinate descent and Newton steps on its support.

The sweeps are scalar loops, which XLA:CPU compiles as one kernel. They suit no accelerator.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import entry, with_entry
from sgdkit.core.numerics.cholesky import solve_positive
from sgdkit.core.xla.control import anywhere, least, update_when

_ROUNDS = 40
_STRIDES = np.array(
    [104729, 611953, 1299709, 15485863, 32452843, 49979687, 67867967], np.int32
)  # primes


class Lasso(NamedTuple):
    """⟨g, d⟩ + ⟨d, H d⟩/2 + Σ l1 |x + d| + l2 (x + d)²/2, for an H with a positive diagonal.

    The unknown is the move d, which keeps digits that x + d would lose.
    """

    x: Array
    g: Array
    H: Array
    l1: Array
    l2: Array

    def minimize(self, rtol: float) -> Array:
        """A move that leaves `rtol` of the first violation of the optimality condition."""
        root, eps = jnp.sqrt(jnp.diag(self.H) + self.l2), tree.eps(self.g)

        def violation(d: Array, slope: Array) -> Array:
            noise = 2 * eps * (jnp.abs(self.g) + self.l1 + root * (root * jnp.abs(d)).max())
            return ((jnp.abs(self._least_subgradient(d, slope)) - noise) / root).max()

        d = jnp.zeros_like(self.x)
        first = jnp.maximum(violation(d, self.g), 0)

        def one_round(carry: tuple) -> tuple:
            old, slope, left, slow, count = carry
            going = left > rtol * first
            # Sweeps come last, so that they find which zeros a Newton step has left out.
            d, slope = update_when(going & slow, self._newton_step, (old, slope))
            d, slow = self._sweeps(d, slope, jnp.maximum(left / 32, rtol * first / 2))
            d = jnp.where(going, d, old)
            slope = self.g + self.H @ d
            return d, slope, violation(d, slope), slow | (count >= 8), count + 1

        def going(carry: tuple) -> Array:
            return anywhere(carry[2] > rtol * first) & (carry[4] < _ROUNDS)

        return lax.while_loop(going, one_round, (d, self.g, first, jnp.bool(False), 0))[0]

    def _least_subgradient(self, d: Array, slope: Array) -> Array:
        u = self.x + d
        kink = jnp.where(u == 0, jnp.clip(-slope, -self.l1, self.l1), self.l1 * jnp.sign(u))
        return slope + self.l2 * u + kink

    def _sweeps(self, d: Array, slope: Array, aim: Array) -> tuple[Array, Array]:
        """The move, and whether it missed `aim` in about a Newton step's time.

        Only entries that are or want to be nonzero are visited. Momentum between sweeps saves most
        of them, but only if their order keeps changing.
        """
        size, h = len(d), jnp.diag(self.H)
        active = (self.x + d != 0) | (jnp.abs(slope) > 0.95 * self.l1)
        (order,), count = jnp.nonzero(active, size=size), -least(-active.sum(dtype=jnp.int32))
        table = jnp.stack([self.x, h, self.l1, self.l2, 1 / (h + self.l2)], 1)

        def one(stride: Array, index: Array, carry: tuple) -> tuple:
            d, slope, largest = carry
            j = entry(order, lax.rem(index * stride, count))
            (x, h, l1, l2, inverse), old, own = entry(table, j), entry(d, j), entry(slope, j)
            target = h * (x + old) - own
            move = old - (own + jnp.sign(target) * l1 + l2 * (x + old)) * inverse
            new = jnp.where(jnp.abs(target) <= l1, -x, move)
            largest = jnp.maximum(largest, jnp.square(new - old) * h)
            return with_entry(d, j, new), slope + (new - old) * entry(self.H, j), largest

        def sweep(carry: tuple) -> tuple:
            now, before, streak, _, sweeps = carry
            stride = lax.rem(entry(jnp.asarray(_STRIDES), sweeps % len(_STRIDES)), count.clip(1))
            start = *tree.blend(now, before, -streak / (streak + 3)), jnp.zeros_like(aim)
            d, slope, largest = lax.fori_loop(0, count, functools.partial(one, stride), start)
            streak = jnp.where(self._rise(now, (d, slope)) > 0, 0, streak + 1)
            return (d, slope), now, streak, largest, sweeps + 1

        def going(carry: tuple) -> Array:
            return anywhere(carry[3] > aim * aim) & ((carry[4] - 4) * count < size * size // 12)

        start = (d, slope), (d, slope), jnp.zeros_like(aim), jnp.full_like(aim, jnp.inf), 0 * count
        (d, _), _, _, largest, _ = lax.while_loop(going, sweep, start)
        return d, largest > aim * aim

    def _rise(self, old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
        """The change in the objective between two moves with their slopes. Values would cancel."""
        u, v, move = self.x + old[0], self.x + new[0], new[0] - old[0]
        kink = jnp.where(u * v > 0, jnp.sign(u) * move, jnp.abs(v) - jnp.abs(u))
        return (move * (old[1] + new[1] + self.l2 * (u + v)) / 2 + self.l1 * kink).sum()

    def _newton_step(self, point: tuple[Array, Array]) -> tuple[Array, Array]:
        """With the signs held. An entry that would change its sign stops at 0."""
        d, slope = point
        u, smooth = self.x + d, self.l1 == 0
        free, g = (u != 0) | smooth, self._least_subgradient(d, slope)
        H = jnp.where(free[:, None] & free[None, :], self.H, 0) + jnp.diag(self.l2)
        step = -solve_positive(H, jnp.where(free, g, 0))
        limits = jnp.where((u * step < 0) & ~smooth, -u / step, jnp.inf)
        lengths = jnp.append(
            np.append(0, 0.5 ** np.arange(6)).astype(d.dtype), limits.min().clip(max=1)
        )
        stopped = lengths[:, None] >= limits[None, :]
        moves = jnp.where(stopped, -u[None, :], lengths[:, None] * step[None, :])
        changes = moves @ self.H
        values = (moves * (g[None, :] + (changes + self.l2[None, :] * moves) / 2)).sum(1)
        best = jnp.argmin(jnp.nan_to_num(values, nan=jnp.inf))
        new = jnp.where(stopped[best], -self.x, d + moves[best])
        return tree.where(jnp.isfinite(values[best]), (new, slope + changes[best]), point)
