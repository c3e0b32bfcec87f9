"""A linear program in saddle form: its scaling, its step and its tests."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree


class Program(NamedTuple):
    """min over the box of max over y of cᵀx + yᵀ(Kx − q), with y ≥ 0 where `signed`."""

    c: Array
    K: Array
    q: Array
    signed: Array
    lower: Array
    upper: Array

    def _cone(self, y: Array) -> Array:
        return jnp.where(self.signed, jnp.maximum(y, 0), y)

    def step(self, x: Array, y: Array, weight: Array) -> tuple[Array, Array]:
        """Valid once `scaled` has made ‖K‖ ≤ 1."""
        new = jnp.clip(x - 0.99 / weight * (self.c + y @ self.K), self.lower, self.upper)
        return new, self._cone(y + 0.99 * weight * (self.K @ (2 * new - x) - self.q))

    def _least_over_box(self, costs: Array) -> tuple[Array, Array]:
        """The least of costsᵀx over the finite bounds, and the costs that no bound stops."""
        corner = jnp.where(costs > 0, self.lower, self.upper)
        finite = jnp.isfinite(corner)
        return costs @ jnp.where(finite, corner, 0), jnp.where(finite, 0, jnp.abs(costs))

    def residuals(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        broken = jnp.abs(self._cone(self.K @ x - self.q))
        least, loose = self._least_over_box(self.c + y @ self.K)
        # A thousandth of the scaled sizes stands in where all of a row's terms vanish.
        primal = broken / (jnp.abs(self.K) @ jnp.abs(x) + jnp.abs(self.q) + 1e-3)
        dual = loose / (jnp.abs(y) @ jnp.abs(self.K) + jnp.abs(self.c) + 1e-3)
        gap = jnp.abs(self.c @ x - least + self.q @ y) + jnp.abs(y) @ broken + jnp.abs(x) @ loose
        return primal.max(initial=0), dual.max(), gap

    def _rounding(self, x: Array, y: Array) -> Array:
        terms = jnp.abs(self.c) @ jnp.abs(x) + jnp.abs(y) @ (
            jnp.abs(self.K) @ jnp.abs(x) + jnp.abs(self.q)
        )
        return 8 * tree.eps(x) * terms

    def solved(self, x: Array, y: Array, tol: Array) -> Array:
        primal, dual, gap = self.residuals(x, y)
        allowed = tol * (jnp.abs(self.c @ x) + 1e-4) + self._rounding(x, y)
        return (primal <= tol) & (dual <= tol) & (gap <= allowed)

    def proven_gap(self, x: Array, y: Array) -> Array:
        least, loose = self._least_over_box(self.c + y @ self.K)
        gap = jnp.maximum(self.c @ x - least + self.q @ y, 0) + self._rounding(x, y)
        return jnp.where((loose > 0).any() | jnp.isnan(gap), jnp.inf, gap)

    def refutes(self, x: Array, ray: Array) -> Array:
        """Farkas: whether no point within a thousand times the iterate's size is feasible."""
        ray = self._cone(ray)
        least, loose = self._least_over_box(ray @ self.K)
        margin = least - self.q @ ray - self._replace(c=0 * self.c)._rounding(x, ray)
        return margin > 1e3 * loose @ (1 + jnp.abs(x))

    def descends(self, ray: Array, y: Array) -> Array:
        """The same test of the dual: whether the objective falls forever along `ray`."""
        ray = jnp.clip(
            ray,
            jnp.where(jnp.isinf(self.lower), self.lower, 0),
            jnp.where(jnp.isinf(self.upper), self.upper, 0),
        )
        margin = -self.c @ ray - 8 * tree.eps(ray) * jnp.abs(self.c) @ jnp.abs(ray)
        return margin > 1e3 * jnp.abs(self._cone(self.K @ ray)) @ (1 + jnp.abs(y))


def scaled(program: Program) -> tuple[Program, Array, Array]:
    """An equal program with balanced rows and columns, and what its x and y are multiplied by.

    Geometric means remove any units; Ruiz's passes then even out the largest entries; and Pock and
    Chambolle's scaling brings ‖K‖ under 1.
    """
    sizes = jnp.abs(program.K)

    def balance(measure: Callable, passes: int, scales: tuple) -> tuple:
        def one(_: Array, scales: tuple) -> tuple:
            now = sizes * scales[0][:, None] * scales[1][None, :]
            found = (measure(now, axis) for axis in (1, 0))
            return tuple(
                s * lax.rsqrt(jnp.where(m > 0, m, 1)) for s, m in zip(scales, found, strict=True)
            )

        return lax.fori_loop(0, passes, one, scales)

    def geometric(now: Array, axis: int) -> Array:
        logs = jnp.log(jnp.where(now > 0, now, 1)).sum(axis)
        return jnp.exp(logs / (now > 0).sum(axis).astype(now.dtype).clip(1))

    scales = balance(geometric, 8, (jnp.ones_like(program.q), jnp.ones_like(program.c)))
    scales = balance(lambda now, axis: now.max(axis, initial=0), 6, scales)
    rows, columns = balance(jnp.sum, 1, scales)
    c, q, bounds = program.c * columns, program.q * rows, jnp.stack(program[4:]) / columns[None, :]
    x_size = _typical(jnp.concatenate([q, jnp.where(jnp.isinf(bounds), 0, bounds).ravel()]))
    y_size, K = _typical(c), program.K * rows[:, None] * columns[None, :]
    return (
        Program(c / y_size, K, q / x_size, program.signed, *(bounds / x_size)),
        columns * x_size,
        rows * y_size,
    )


def _typical(values: Array) -> Array:
    """A median of the sizes that are not 0, which one loose bound cannot inflate."""
    ordered = jnp.sort(jnp.where(values == 0, jnp.inf, jnp.abs(values)))
    middle = ordered[jnp.maximum((values != 0).sum() - 1, 0) // 2]
    return jnp.where(jnp.isinf(middle), 1, middle)
