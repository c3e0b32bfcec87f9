"""A quadratic plus an elastic net, minimised by coordinate descent and Newton steps on its support.

The sweeps are scalar loops, which XLA:CPU compiles as one kernel. They suit no accelerator.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from sgdkit.core import tree
from sgdkit.core.chunks import entry, with_entry
from sgdkit.core.numerics.cholesky import damped_cholesky
from sgdkit.core.xla.control import anywhere, least, update_when

_ROUNDS = 40
_STRIDES = np.array(
    [104729, 611953, 1299709, 15485863, 32452843, 49979687, 67867967], np.int32
)  # primes


class _Descent(NamedTuple):
    move: Array
    step: Array  # what is left of the way to the minimiser with these signs
    signs: Array  # of the entries that may not change theirs, else 0
    correction: Array  # V, such that H⁻¹ − VᵀV is the inverse on the entries that still move
    count: Any
    going: Array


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
            noise = 2 * eps * (jnp.abs(self.g) + self.l1 + root * jnp.linalg.norm(root * d))
            return ((jnp.abs(self._least_subgradient(d, slope)) - noise) / root).max()

        d = jnp.zeros_like(self.x)
        first = jnp.maximum(violation(d, self.g), 0)

        def one_round(carry: tuple) -> tuple:
            old, slope, left, slow, count = carry
            going = left > rtol * first
            # Sweeps come last, so that they find which zeros a Newton step has left out.
            d, slope = update_when(going & slow, self._newton_step, (old, slope))
            d, missed = self._sweeps(d, slope, jnp.maximum(left / 32, rtol * first / 2), slow)
            d = jnp.where(going, d, old)
            slope = self.g + self.H @ d
            return d, slope, violation(d, slope), slow | missed | (count >= 8), count + 1

        def going(carry: tuple) -> Array:
            return anywhere(carry[2] > rtol * first) & (carry[4] < _ROUNDS)

        return lax.while_loop(going, one_round, (d, self.g, first, jnp.bool(False), 0))[0]

    def _least_subgradient(self, d: Array, slope: Array) -> Array:
        u = self.x + d
        kink = jnp.where(u == 0, jnp.clip(-slope, -self.l1, self.l1), self.l1 * jnp.sign(u))
        return slope + self.l2 * u + kink

    def _sweeps(self, d: Array, slope: Array, aim: Array, hurried: Array) -> tuple[Array, Array]:
        """The move, and whether it missed `aim` in a Newton step's time (4 sweeps if `hurried`).

        Only entries that are or want to be nonzero are visited. Momentum between sweeps saves most
        of them, but only if their order keeps changing.
        """
        size, h = len(d), jnp.diag(self.H)
        active = (self.x + d != 0) | (jnp.abs(slope) > 0.95 * self.l1)
        (order,), count = jnp.nonzero(active, size=size), -least(-active.sum(dtype=jnp.int32))
        budget = jnp.where(anywhere(~hurried), size * size // 12, 0)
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
            return anywhere(carry[3] > aim * aim) & ((carry[4] - 4) * count < budget)

        start = (d, slope), (d, slope), jnp.zeros_like(aim), jnp.full_like(aim, jnp.inf), 0 * count
        (d, _), _, _, largest, _ = lax.while_loop(going, sweep, start)
        return d, largest > aim * aim

    def _rise(self, old: tuple[Array, Array], new: tuple[Array, Array]) -> Array:
        """The change in the objective between two moves with their slopes. Values would cancel."""
        u, v, move = self.x + old[0], self.x + new[0], new[0] - old[0]
        kink = jnp.where(u * v > 0, jnp.sign(u) * move, jnp.abs(v) - jnp.abs(u))
        return (move * (old[1] + new[1] + self.l2 * (u + v)) / 2 + self.l1 * kink).sum()

    def _newton_step(self, point: tuple[Array, Array]) -> tuple[Array, Array]:
        """With the signs held. An entry that reaches 0 stays there, and the others go on.

        Holding an entry takes one outer product from H⁻¹, so a single factor serves throughout.
        """
        d, slope = point
        smooth = self.l1 == 0
        free = (self.x + d != 0) | smooth
        H = jnp.where(free[:, None] & free[None, :], self.H, 0) + jnp.diag(self.l2)
        factor, scale = damped_cholesky(H)

        def solve(rhs: Array) -> Array:
            return scale * cho_solve((factor, True), scale * rhs)

        def to_next_zero(now: _Descent) -> _Descent:
            d, step, signs, correction, count, _ = now
            limits = jnp.where(signs * step < 0, -(self.x + d) / step, jnp.inf)
            j, length = jnp.argmin(limits), limits.min().clip(0, 1)
            stops = (jnp.arange(len(d)) == j) & (length < 1)
            d, signs = jnp.where(stops, -self.x, d + length * step), jnp.where(stops, 0, signs)
            column = solve(stops.astype(d.dtype)) - correction[:, j] @ correction
            step = (1 - length) * (step - column * (step[j] / column[j]))
            step = jnp.where((signs != 0) | smooth, step, 0)
            correction = with_entry(correction, count, column * lax.rsqrt(column[j]))
            return _Descent(d, step, signs, correction, count + 1, (length < 1) & (column[j] > 0))

        step = -solve(jnp.where(free, self._least_subgradient(d, slope), 0))
        signs = jnp.where(smooth, 0, jnp.sign(self.x + d))
        start = _Descent(d, step, signs, jnp.zeros_like(H), 0, jnp.bool(True))
        end = lax.while_loop(lambda now: now.going, to_next_zero, start).move
        new = end, slope + self.H @ (end - d)
        return tree.where(self._rise(point, new) < 0, new, point)
