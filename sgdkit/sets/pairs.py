"""Exact projections on the intersection of a ball with a box or a simplex.

Each gives NaN where the two sets do not meet.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import per_parameter, tree
from sgdkit.core.numerics.roots import increasing_root
from sgdkit.core.part import is_a, overrides
from sgdkit.core.tree import Tree
from sgdkit.sets.balls import L2Ball, LinfBall
from sgdkit.sets.base import Set, length, project
from sgdkit.sets.boxes import is_box
from sgdkit.sets.capped_simplex import project_capped
from sgdkit.sets.radial import map_rows, radii
from sgdkit.sets.simplex import L1Ball, Simplex


def exact_pair(sets: tuple) -> tuple[Any, Any] | None:
    """Return the box or the simplex and then the ball, if these are all the sets."""
    for base, ball in (sets, sets[::-1]) if len(sets) == 2 else ():
        is_ball = isinstance(ball, L1Ball | L2Ball | LinfBall) and not overrides(ball, "project")
        if is_ball and (is_box(base) or (is_a(base, Simplex) and base.axis == ball.axis)):
            return base, ball
    return None


def project_on_pair(base: Set, ball: Any, x: Tree, metric: Tree) -> Tree:
    y, center = tree.widen(x), per_parameter.center_of(ball)
    center = tree.map(jnp.add, tree.zeros(y), 0.0 if center is None else center)
    kind = next(kind for kind in _WITH_BOX if isinstance(ball, kind))

    def in_box(v: Array, h: Array | None, c: Array, nearest: Array, inmost: Array) -> Array:
        return _WITH_BOX[kind](v, h, c, radii(ball, v), nearest, inmost)

    def on_simplex(v: Array, h: Array | None, c: Array) -> Array:
        return _WITH_SIMPLEX[kind](v, h, c, radii(ball, v), radii(base, v))  # type: ignore[arg-type]

    if isinstance(base, Simplex):
        return tree.cast_like(map_rows(on_simplex, ball.axis, y, metric, center), x)
    clipped = project(base, y), project(base, center)
    return tree.cast_like(map_rows(in_box, ball.axis, y, metric, center, *clipped), x)


def _if_met(u: Array, room: Array, size: Array) -> Array:
    """`room` is negative if the sets are apart, and was computed from terms of this size."""
    return jnp.where((room >= -16 * tree.eps(u) * size)[..., None], u, jnp.nan)


# In a box each entry of the answer lies between those of `nearest`, the box's point nearest to v,
# and of `inmost`, its point nearest to the center c.


def _between(u: Array, one: Array, other: Array) -> Array:
    low, high = jnp.where(one < other, one, other), jnp.where(one < other, other, one)
    return jnp.where(u < low, low, jnp.where(u > high, high, u))


def _box_and_linf(v: Array, h: Any, c: Array, r: Array, nearest: Array, inmost: Array) -> Array:
    u = _between(_between(nearest, c - r[..., None], c + r[..., None]), nearest, inmost)
    return _if_met(u, r - jnp.abs(inmost - c).max(-1), r + jnp.abs(c).max(-1))


def _box_and_l1(v: Array, h: Any, c: Array, r: Array, nearest: Array, inmost: Array) -> Array:
    """The distances from `inmost` lie on a capped simplex."""
    room, sign = r - jnp.abs(inmost - c).sum(-1), jnp.sign(v - inmost)
    caps = sign * (nearest - inmost)
    is_inside = caps.sum(-1) <= room
    sizes = project_capped(sign * (v - inmost), h, caps, jnp.where(is_inside, 0, room.clip(0)))
    u = jnp.where(is_inside[..., None], nearest, _between(inmost + sign * sizes, nearest, inmost))
    return _if_met(u, room, r + jnp.abs(c).sum(-1))


def _box_and_l2(v: Array, h: Any, c: Array, r: Array, nearest: Array, inmost: Array) -> Array:
    return _on_sphere(lambda u, _: _between(u, nearest, inmost), v, h, c, r, nearest, inmost)


def _on_sphere(
    onto: Callable, v: Array, h: Any, c: Array, r: Array, nearest: Array, inmost: Array
) -> Array:
    """Minimise s‖u − v‖² + (1 − s)‖u − c‖² over the other set, with the s that reaches the sphere.

    `onto(u, metric)` projects on that set.
    """
    h = None if h is None else h / lax.stop_gradient(h.min(-1, keepdims=True))

    def point(share: Array) -> Array:
        share = share[..., None]
        if h is None:
            return onto(c + share * (v - c), None)
        weights = share * h + (1 - share)
        return onto(c + share * h / weights * (v - c), weights)

    is_inside, room = length(nearest - c) <= r, r - length(inmost - c)
    # Rows that need no root get one at the start of the search.
    is_trivial = is_inside | (room <= 0)
    guess = jnp.where(is_trivial, 0, tree.ratio(r, length(v - c)).clip(0, 1))

    def excess(share: Array) -> Array:
        return jnp.where(is_trivial, share, length(point(share) - c) - r)

    share = increasing_root(excess, jnp.zeros_like(r), jnp.ones_like(r), guess)
    return _if_met(jnp.where(is_inside[..., None], nearest, point(share)), room, r + length(c))


def _on_simplex(v: Array, h: Array | None, total: Array) -> Array:
    return Simplex()._project_rows(v, h, total)


def _simplex_and_linf(v: Array, h: Any, c: Array, r: Array, total: Array) -> Array:
    reach = jnp.minimum(r, 2 * (total + jnp.abs(c).max(-1)))[..., None]  # The radius may be ∞.
    low = jnp.maximum(c - reach, 0)
    caps, left = c + reach - low, total - low.sum(-1)
    u = low + project_capped(v - low, h, caps.clip(0), jnp.clip(left, 0, caps.sum(-1)))
    room = jnp.minimum(jnp.minimum(left, caps.sum(-1) - left), caps.min(-1))
    return _if_met(u, room, total + jnp.abs(c).sum(-1))


def _simplex_and_l1(v: Array, h: Any, c: Array, r: Array, total: Array) -> Array:
    """On the ball's edge, the mass that is added to c and the mass that is taken are both known."""
    nearest, base = _on_simplex(v, h, total), jnp.maximum(c, 0)
    is_inside = jnp.abs(nearest - c).sum(-1) <= r
    left, change = jnp.where(is_inside, 0, r - (base - c).sum(-1)), total - base.sum(-1)
    added = _on_simplex(v - base, h, ((left + change) / 2).clip(0))
    taken = project_capped(base - v, h, base, jnp.clip((left - change) / 2, 0, base.sum(-1)))
    u = _if_met(base - taken + added, left - jnp.abs(change), total + jnp.abs(c).sum(-1))
    return jnp.where(is_inside[..., None], nearest, u)


def _simplex_and_l2(v: Array, h: Any, c: Array, r: Array, total: Array) -> Array:
    ends = _on_simplex(v, h, total), _on_simplex(c, None, total)
    # What all the entries share moves nothing, and would only cost precision.
    pull = v if h is None else v * h
    shift = lax.stop_gradient(pull.max(-1, keepdims=True))
    v = v - (shift if h is None else shift / h)
    return _on_sphere(lambda u, metric: _on_simplex(u, metric, total), v, h, c, r, *ends)


_WITH_BOX = {LinfBall: _box_and_linf, L1Ball: _box_and_l1, L2Ball: _box_and_l2}
_WITH_SIMPLEX = {LinfBall: _simplex_and_linf, L1Ball: _simplex_and_l1, L2Ball: _simplex_and_l2}
