"""A lower bound on the optimum, from a plane below a Lagrangian or a penalised loss."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem, evaluate
from sgdkit.problems.bounds import certificates
from sgdkit.problems.bounds.certificates import Cut
from sgdkit.problems.geometry import Geometry
from sgdkit.programming.constrained.task import excess


def priced(x: Tree, args: tuple) -> tuple[Array, None]:
    """Return the Lagrangian's term. `args` has the constraints and their multipliers."""
    return args[1] @ excess(x, args[0]), None


def is_boundable(relaxed: Problem) -> bool:
    """Return whether its set or its penalty can give `proven_floor` something to go on."""
    if Geometry.of(relaxed).has_intercept:
        return certificates.confines(relaxed, concrete=False)
    return relaxed.has_exact_gradient and certificates.is_strongly_convex_or_bounded(relaxed, False)


def proven_floor(relaxed: Problem, x: Tree, cut: Cut | None = None) -> Array:
    """`relaxed` must be convex, and at most the objective wherever the constraints hold."""
    nothing = jnp.full((), -jnp.inf, tree.dtype(x))
    if not is_boundable(relaxed):
        return nothing
    if not Geometry.of(relaxed).has_intercept:
        report = certificates.from_gradient(relaxed, x, cut)
        return report.value - report.gap
    if x.intercept.size > 1:
        return nothing
    cut = cut or Cut(*evaluate(relaxed, x, None)[::-1])
    shifts = (1 + jnp.abs(x.intercept).sum()) * jnp.array([1e-3, 1e-2, 0.1, 1, 10], nothing.dtype)
    return jnp.nanmax(
        jax.vmap(lambda shift: _levelled(relaxed, x, cut, shift))(shifts), initial=-jnp.inf
    )


def _levelled(relaxed: Problem, x: Tree, cut: Cut, shift: Array) -> Array:
    """Nothing confines an intercept, so the cut is mixed with one that slopes the other way."""
    tilt = cut.slope.intercept.sum()
    move = -jnp.sign(tilt) * shift
    loss, g = evaluate(relaxed, x._replace(intercept=x.intercept + move), None)
    other = g.intercept.sum()
    share = jnp.where(tilt * other <= 0, tree.ratio(tilt, tilt - other), jnp.nan)
    slope = tree.blend(cut.slope.coef, g.coef, share)
    level = cut.level + share * (loss - other * move - cut.level)
    size = jnp.abs(level) + jnp.abs(slope * x.coef).sum() + jnp.abs(tilt * move)
    falls = [
        tree.vdot(slope, x.coef) + found.bound + 4 * tree.eps(x) * (size + found.magnitude)
        for found in certificates.conjugates(relaxed, x.coef, -slope)
    ]
    return level - certificates.least_gap(falls, level) - certificates.function_error(relaxed, size)


def is_not_convex(problem: Problem, x: Tree, x0: Tree, rounding: Array) -> Array:
    """Return whether a tangent plane lies above the loss, at some points around x, x0 and 0."""
    end, start = tree.ravel(x), tree.ravel(x0)
    halves = end.at[::2].set(0)
    ray = np.random.default_rng(0).normal(size=len(end)).astype(end.dtype)
    move = ray * jnp.where(end == 0, 1, end / 2)
    between = [end, start, 0 * end, (end + start) / 2, end / 2, halves, end - halves]
    points = jnp.stack([*between, end + move, end - move, end + abs(move), end - abs(move)])

    def plane(point: Array) -> tuple[Array, Array, Array]:
        u = problem.project(tree.unravel(point, x))
        loss, g = evaluate(problem, u, None)
        return tree.ravel(u), loss, tree.ravel(x, g)

    def rises_above(u: Array, loss: Array, g: Array) -> Array:
        terms = jnp.abs(loss) + jnp.abs(losses) + (jnp.abs(points) + jnp.abs(u)[None]) @ jnp.abs(g)
        noise = 64 * tree.coarsest_eps(x) * (terms + jnp.abs(points * slopes).sum(1))
        return loss + (points - u[None]) @ g - losses > noise + 8 * rounding

    points, losses, slopes = lax.map(plane, points)
    return jax.vmap(rises_above)(points, losses, slopes).any()
