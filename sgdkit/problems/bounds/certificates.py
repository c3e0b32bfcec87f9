"""Proven bounds on value − optimum, from a gradient and the conjugate of penalty and constraint.

With g the penalty plus the set's indicator, convexity gives gap ≤ ⟨∇f, x⟩ + g(x) + g*(−∇f).
On a bounded set that is the Frank–Wolfe gap; with an ℓ2 penalty, the strong-convexity bound.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.penalties.base import Structure, prox
from sgdkit.problems.base import Problem, Traits, evaluate, given_constants
from sgdkit.problems.bounds.known import KnownConstants
from sgdkit.problems.geometry import Geometry
from sgdkit.sets.base import soft_threshold
from sgdkit.sets.boxes import Box

NEWTON_UP_TO = 1024


class Report(NamedTuple):
    value: Array
    gap: Array
    resolution: Array  # how far rounding may move the value; the gap includes it


class Cut(NamedTuple):
    """A plane that lies below the loss everywhere, and is `level` high at x."""

    slope: Tree
    level: Array


class Conjugate(NamedTuple):
    """g*(scale · v) ≤ bound, computed from terms of about this magnitude."""

    scale: Array
    bound: Array
    magnitude: Array


def positive(numbers: Tree, concrete: bool) -> bool:
    """Whether they exist and, as far as can be seen now, are all above 0."""
    leaves = jax.tree.leaves(numbers)
    seen = (leaf for leaf in leaves if concrete and not tree.is_traced(leaf))
    return bool(leaves) and all(np.all(np.asarray(leaf) > 0) for leaf in seen)


def confines(problem: Problem, concrete: bool) -> bool:
    """Whether the set or an ℓ2 part makes g* finite everywhere."""
    constraint, penalty = problem.constraint, problem.penalty
    bounded = constraint is not None and constraint.bounded
    return bounded or positive(Structure(penalty).curvature, concrete)


def is_strongly_convex_or_bounded(problem: Problem, concrete: bool) -> bool:
    constants = given_constants(problem)
    declared = "strong_convexity" not in constants.estimated
    declared &= positive(constants.strong_convexity, concrete)
    return declared or (confines(problem, concrete) and not Geometry.of(problem).has_intercept)


def conjugates(problem: Problem, x: Tree, v: Tree, noise: Tree = None) -> list[Conjugate]:
    """Bounds on g* at `v`. `x` only guides the search.

    A caller that gives `noise`, the rounding in each entry of `v`, can scale `v` and pays for
    moving it that far. Otherwise one noisy entry would be charged at the size of the whole set.
    """
    penalty, constraint = problem.penalty, problem.constraint
    one, found = jnp.ones((), tree.dtype(x)), []

    def attained(slope: Tree, u: Tree) -> tuple[Array, Array]:
        cost = 0 if penalty is None else penalty.value(u)
        return tree.vdot(slope, u) - cost, tree.sum(lambda s, u: jnp.abs(s * u), slope, u) + cost

    def support(slope: Tree) -> tuple[Array, Array]:
        corner = constraint.linear_minimizer(tree.map(jnp.negative, slope))
        return tree.vdot(slope, corner), tree.sum(lambda s, u: jnp.abs(s * u), slope, corner)

    def at_center(scale: Array, slope: Tree) -> tuple[Any, Any]:
        """What moving a norm to its center adds to its conjugate at scale · slope, and the size."""
        if (center := Structure(penalty).center) is None:
            return 0 * one, 0 * one
        size = tree.sum(lambda s, c: jnp.abs(s * c), slope, center)
        return scale * tree.vdot(slope, center), scale * size

    bounded = constraint is not None and constraint.bounded
    weights = None if noise is None else Structure(penalty).norm_weights
    if noise is not None:
        limit = tree.max(jnp.abs, v) / 2 if weights is None or weights is math.inf else weights
        slack = tree.map(jnp.minimum, noise, limit)
    if penalty is None and bounded:
        found.append(Conjugate(one, *support(v)))
    if (curvature := Structure(penalty).curvature) is not None:
        u, usable = _maximiser(problem, curvature, x, v)
        bound, magnitude = attained(v, u)
        found.append(Conjugate(one, jnp.where(usable, bound, jnp.inf), magnitude))
    if constraint is None and weights is not None:
        shrunk = tree.map(soft_threshold, v, slack)
        scale = 1 / jnp.maximum(penalty.dual_norm(shrunk), 1)
        found.append(Conjugate(scale, *at_center(scale, shrunk)))
    uneven = not Structure(penalty).is_quadratic or Structure(penalty).free_part(v) is not None
    if constraint is not None and (uneven or (penalty is None and noise is not None)):
        # A prox step splits v into a subgradient of g at u, where g* is known, and a remainder.
        step = _splitting_step(x, v, noise if Geometry.of(problem).diagonal else None)
        u = prox(penalty, constraint, tree.add_scaled(x, step, v), step)
        rest = tree.map(lambda u, x, step: (u - x) / step, u, x, step)
        bound, magnitude = attained(tree.sub(v, rest), u)
        rest = rest if noise is None else tree.map(soft_threshold, rest, slack)
        if bounded:
            extra, size = support(rest)
            found.append(Conjugate(one, bound + extra, magnitude + size))
        if weights is not None:
            scale = 1 / (1 + penalty.dual_norm(rest))
            extra, size = at_center(scale, rest)
            found.append(Conjugate(scale, scale * bound + extra, magnitude + size))
    return found


def _maximiser(problem: Problem, curvature: Tree, x: Tree, v: Tree) -> tuple[Tree, Array]:
    """The u at which g*(v) is attained, for a penalty with an ℓ2 part; and whether it is."""
    rest, constraint = Structure(problem.penalty).without_curvature, problem.constraint
    curvature = tree.astype(curvature, tree.dtype(x))
    step = jax.tree.map(lambda q: 1 / jnp.where(q > 0, q, 1), curvature)
    point = tree.map(lambda x, v, q, step: jnp.where(q > 0, v * step, x + v), x, v, curvature, step)
    if (center := Structure(problem.penalty).center) is not None:
        point = tree.map(lambda p, c, q: jnp.where(q > 0, p + c, p), point, center, curvature)
    u = prox(rest, constraint, point, step)
    if not (is_a(constraint, Box | None) and problem.penalty.separable):
        return u, tree.min(lambda _, q: q, x, curvature) > 0

    def attains(x: Array, u: Array, v: Array, q: Array) -> Array:
        """Where there is no curvature, v must be a subgradient at x."""
        return (q > 0) | ((u == x) & ((v == 0) | (x + v != x)))

    return u, tree.all(attains, x, u, v, curvature)


def _splitting_step(x: Tree, v: Tree, noise: Array | None) -> Tree:
    """Long enough that rounding x does not blur v, and shorter where v is noisy."""
    if noise is None:
        step = tree.ratio(tree.max(jnp.abs, x), tree.max(jnp.abs, v))
        return jnp.where(step > 0, step, 1)
    noise = jnp.broadcast_to(jnp.maximum(tree.ratio(noise, noise.max(), 1.0), 1e-6), x.shape)
    return _splitting_step(x, v, None) / noise


def function_error(problem: Problem, size: Array) -> Any:
    """What the platform's `log` and `exp` may add to the error of terms of this size."""
    return (
        0
        if Traits.of(problem).elementary
        else platforms.function_error(size.dtype) * tree.eps(size) * size
    )


def least_gap(gaps: list[Array], template: Array) -> Array:
    """The best of the bounds, of which any that is NaN proves nothing."""
    stacked = jnp.stack([jnp.full_like(template, jnp.inf), *gaps])
    return jnp.where(jnp.isnan(stacked), jnp.inf, stacked).min()


def from_gradient(problem: Problem, x: Tree, cut: Cut | None = None) -> Report:
    """From the tangent plane at x, or at a kink from a better `cut`."""
    x, eps = tree.widen(x), tree.coarsest_eps(x)
    if not problem.has_exact_gradient:
        value = problem.value(x)
        return Report(value, jnp.full_like(value, jnp.inf), eps * jnp.abs(value))
    with jax.default_matmul_precision("highest"):
        loss, g = evaluate(problem, x, None)
    cost = Geometry.of(problem).penalty_value(x)
    resolution = 4 * eps * (jnp.abs(loss) + cost + tree.sum(lambda g, x: jnp.abs(g * x), g, x))
    resolution += function_error(
        problem, jnp.abs(loss) + tree.sum(lambda g, x: jnp.abs(g * x), g, x)
    )
    gaps = []
    if not Geometry.of(problem).has_intercept:
        slope, level = cut or (g, loss)
        for found in conjugates(problem, x, tree.map(jnp.negative, slope)):
            fall = tree.vdot(slope, x) + cost + found.bound
            gaps.append(loss - level + fall + 4 * eps * found.magnitude)
    if "strong_convexity" not in given_constants(problem).estimated:
        known = KnownConstants.of(problem, x)
        if (declared := known.given("strong_convexity")) is not None:
            gaps.append(
                _strongly_convex(problem, x, g, declared - known.penalty_curvature(tree.max))
            )
    gap = jnp.maximum(least_gap(gaps, loss), 0) + resolution
    return Report(loss + cost, jnp.where(jnp.isnan(gap), jnp.inf, gap), resolution)


def _strongly_convex(problem: Problem, x: Tree, g: Tree, mu: Array) -> Array:
    """How far the quadratic lower model of a μ-strongly convex loss falls."""
    step = 1 / jnp.where(mu > 0, mu, 1)
    u = problem.prox(tree.add_scaled(x, -step, g), step)
    move = tree.sub(u, x)
    fall = -tree.vdot(g, move) - mu / 2 * tree.vdot(move, move)
    # x − g/μ is rounded to x's precision, which hides a move smaller than that.
    hidden = mu * (tree.eps(x) * tree.norm(x)) ** 2
    fall += Geometry.of(problem).penalty_value(x) - Geometry.of(problem).penalty_value(u) + hidden
    return jnp.where(mu > 0, fall * (1 + 8 * tree.eps(x)), jnp.inf)
