"""Estimates of the gap, for where nothing can be proven."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.certificates import NEWTON_UP_TO, Cut
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear import curvature_model
from sgdkit.problems.linear.structure import Linear
from sgdkit.problems.quadratic import minimize_model, reach


def cut_decrease(problem: Problem, x: Tree, cut: Cut) -> Array:
    """An unproven estimate of the gap: how far the cut falls over a move as large as x."""
    extent = tree.max(jnp.abs, x)
    extent = jnp.where(extent > 0, extent, 1)
    step = extent * tree.ratio(1.0, tree.max(jnp.abs, cut.slope), 1.0)

    def after(step: Array) -> Tree:
        return problem.prox(tree.add_scaled(tree.widen(x), -step, cut.slope), step)

    if problem.penalty is not None or problem.constraint is not None:
        # These cancel most of the slope, so what is left needs a longer step to move as far.
        step *= jnp.minimum(4 * extent / tree.max(jnp.abs, tree.sub(after(step), x)), 1000)
    u = after(step)
    return (
        problem.value(x)
        - cut.level
        - tree.vdot(cut.slope, tree.sub(u, x))
        - Geometry.of(problem).penalty_value(u)
    )


class Estimate(NamedTuple):
    gap: Array
    move: Tree = None  # toward where the minimiser is thought to be


def model_decrease(problem: Problem, x: Tree) -> Estimate:
    """An unproven estimate of the gap that no change of units alters: Newton's decrement."""
    x = tree.widen(x)
    if tree.size(x) > NEWTON_UP_TO:
        return _decrease_by_conjugate_gradients(problem, x)
    least = minimize_model(Geometry.of(problem), x, curvature_model.expansion(problem, x), 1e-3)
    return Estimate(2 * jnp.abs(least.decrease), least.move)


def fall_nearby(problem: Problem, x: Tree, move: Tree, wanted: Array) -> Array:
    """How far the objective surely falls along a few rays from x; 0 unless it is `wanted`.

    An estimate trusts the curvature at x, which may be far from that on the way to the minimiser.
    Each stride here gains at least what the slope at its end says, so no values need to cancel.
    """
    geometry, template, start = Geometry.of(problem), tree.widen(x), tree.ravel(x)
    slope = tree.ravel(x, geometry.with_penalty(problem.grad(x), x))
    rays = jnp.stack([tree.ravel(x, move), -slope, -jnp.sign(slope) * jnp.abs(start)])
    rays = tree.ratio(reach(start) * rays, jnp.abs(rays).max(1, keepdims=True))
    lengths = jnp.asarray(4.0 ** np.arange(-15, 5), start.dtype)
    rungs = np.int32(len(lengths))

    def stride(carry: tuple) -> tuple:
        index, point, fall, best = carry
        ray, rung = lax.div(index, rungs), lax.rem(index, rungs)
        point, fall = tree.where(rung == 0, (start, 0), (point, fall))
        u = start + lengths[rung] * rays[ray]
        u = geometry.project(tree.unravel(u, template))
        u, g = tree.ravel(u), tree.ravel(x, geometry.with_penalty(problem.grad(u), u))
        gain = tree.vdot(g, point - u)
        # Once the objective rises the ray is given up, also if it would fall again further on.
        fall = jnp.where(wanted & (gain >= 0), fall + gain, -jnp.inf)
        index = jnp.where(anywhere(fall >= 0), index + 1, index - rung + rungs)
        return index, u, fall, jnp.fmax(best, fall)

    end, zero = jnp.int32(len(rays) * rungs), jnp.zeros((), start.dtype)
    first = jnp.where(anywhere(wanted), 0, end), start, zero, zero
    return lax.while_loop(lambda carry: carry[0] < end, stride, first)[-1]


def _decrease_by_conjugate_gradients(problem: Problem, x: Tree) -> Estimate:
    """The decrement on the face that a prox step picks, without forming the Hessian."""
    start = tree.ravel(x)

    def gradient(u: Array) -> Array:
        return tree.ravel(problem.grad(tree.unravel(u, x)))

    def step_from(v: Array) -> Array:
        return tree.ravel(problem.prox(tree.unravel(v, x), step))

    g, hessian_product = jax.linearize(gradient, start)
    step = tree.ratio(tree.vdot(g, g), jnp.abs(tree.vdot(g, hessian_product(g))), 1.0)
    image, face = jax.linearize(step_from, start - step * g)
    residual = (start - image) / step
    probes = jnp.sign(jnp.sin(jnp.arange(8 * len(g), dtype=g.dtype) ** 1.5)).reshape(8, -1)
    scale = (
        jnp.sqrt(jnp.square(jax.lax.map(hessian_product, probes)).mean(0)) + tree.eps(g) ** 2 / step
    )

    def system(d: Array) -> Array:
        return face(hessian_product(face(d))) + (d - face(d)) / step

    move, _ = jax.scipy.sparse.linalg.cg(system, residual, maxiter=100, M=lambda r: r / scale)
    return Estimate(jnp.abs(tree.vdot(residual, move)), tree.unravel(-move, x))


def misfit(problem: Problem, x: Tree) -> tuple[Array, Array]:
    """A smooth linear model's objective with no constant in it, and the rounding of its decrement.

    The first is about what fitting every example exactly would gain: Pearson's statistic, which
    for least squares is the objective itself.
    """
    linear = Linear.of(problem)
    z = linear.scores(x)
    slopes = linear.loss.grad(z, linear.b)
    curvature = linear.loss.hessian_product(z, linear.b, jnp.sign(slopes)) * jnp.sign(slopes)
    curvature = jnp.abs(linear.mean(curvature).sum())
    gain = tree.ratio(linear.mean(jnp.square(slopes)).sum(), 2 * curvature, jnp.inf)
    rounding = curvature * jnp.square(4 * tree.eps(z) * (1 + jnp.abs(z).max()))
    return gain + jnp.abs(Geometry.of(problem).penalty_value(x)), rounding


def first_order_size(problem: Problem, x: Tree) -> Array:
    """A size of the objective that no constant in the loss alters."""
    terms = tree.sum(lambda g, x: jnp.abs(g * x), tree.widen(problem.grad(x)), x)
    return jnp.nan_to_num(terms) + jnp.abs(Geometry.of(problem).penalty_value(x))
