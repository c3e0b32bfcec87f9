"""The ℓ2 and ℓ∞ balls."""

import math

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import per_parameter, tree
from sgdkit.core.numerics.roots import concave_root
from sgdkit.sets.base import length, rescaled
from sgdkit.sets.radial import Ball


class L2Ball(Ball):
    """{x : ‖x − center‖₂ ≤ radius}.

    Args:
        radius, axis: As for `Simplex`.
        center: A point like x; by default 0. With an `axis`, each slice has its own part of it.

    >>> print(sk.sets.L2Ball(5.0).project(jnp.array([6.0, 8.0])))
    [3. 4.]
    """

    @property
    def _takes_complex(self) -> bool:  # type: ignore[override]
        return self.axis is None and not per_parameter.has_center(self)

    def _project_rows(self, v: Array, metric: Array | None, radius: Array) -> Array:
        unit, scale = rescaled(v)
        norm = tree.safe_sqrt(jnp.square(unit).sum(-1))
        inside = norm * scale <= radius
        direction = unit / jnp.where(inside, 1, norm)[..., None]
        radius = jnp.where(inside, 1, radius)
        if metric is not None:
            # Rows inside solve a harmless stand-in, so that no NaN reaches a derivative.
            direction = jnp.where(inside[..., None], 1, direction)
            shrinkage = radius / jnp.where(inside, 2, scale) / jnp.where(inside, 1, norm)
            direction = _weighted_direction(direction, metric, shrinkage)
        return jnp.where(inside[..., None], v, direction * radius[..., None])

    def _contains_rows(self, v: Array, radius: Array, slack: Array) -> Array:
        return length(v) <= radius + slack

    def _unit_minimizer(self, g: Array) -> Array:
        unit, _ = rescaled(g)
        return -tree.ratio(unit, tree.safe_sqrt(jnp.square(unit).sum(-1, keepdims=True)))

    def _farthest_rows(self, v: Array, radius: Array) -> Array:
        return length(v) + radius


def _weighted_direction(u: Array, metric: Array, shrinkage: Array) -> Array:
    """The unit vector h u / (h ρ + m), for unit u and ρ = radius / ‖v‖ < 1.

    The reciprocal of its norm is concave and nearly linear in the multiplier m.
    """
    h = metric / lax.stop_gradient(metric.max(-1, keepdims=True))
    numerator, offset = h * u, h * shrinkage[..., None]

    def point(multiplier: Array) -> Array:
        denominator = offset + multiplier[..., None]
        # The derivative of a quotient squares its denominator, which may underflow unless scaled.
        unit = lax.stop_gradient(tree.ratio(1.0, denominator))
        return tree.ratio(numerator * unit, denominator * unit)

    def inverse_norm(multiplier: Array) -> Array:
        # Near the root no entry is much above 1, so the squares need no rescaling.
        return lax.rsqrt(jnp.square(point(multiplier)).sum(-1))

    low = jnp.maximum((jnp.abs(numerator) - offset).max(-1), 0)
    multiplier = concave_root(lambda m: inverse_norm(m) - 1, low, 2 * length(numerator))
    return point(multiplier) * inverse_norm(multiplier)[..., None]


class LinfBall(Ball):
    """{x : max|x − center| ≤ radius}. The arguments are those of `L2Ball`.

    >>> print(sk.sets.LinfBall(1.0).project(jnp.array([3.0, -0.5])))
    [ 1.  -0.5]
    """

    _takes_l1 = _takes_centered_l1 = True  # It is a box.

    def _project_rows(self, v: Array, metric: Array | None, radius: Array) -> Array:
        radius = radius[..., None]
        return jnp.where(jnp.abs(v) <= radius, v, jnp.sign(v) * radius)

    def _contains_rows(self, v: Array, radius: Array, slack: Array) -> Array:
        return jnp.abs(v).max(-1) <= radius + slack

    def _unit_minimizer(self, g: Array) -> Array:
        return -jnp.sign(g)

    def _unit_diameter(self, d: int) -> float:
        return 2 * math.sqrt(d)

    def _farthest_rows(self, v: Array, radius: Array) -> Array:
        return length(jnp.abs(v) + radius[..., None])
