"""The Fenchel duality gap of a linear model.

For any θ in the domain of the loss's conjugate (with Σ wθ = 0 if there is an intercept),
optimum ≥ −mean(w (loss*(θ) − θ · offset)) − g*(v), where v = −mean(w θ a) and g is penalty and
constraint.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows, weighted
from sgdkit.core.numerics.cholesky import solve_positive
from sgdkit.core.part import defines
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import update_when
from sgdkit.engine.compiling import jit
from sgdkit.losses.base import Loss
from sgdkit.losses.classification import own_class
from sgdkit.penalties.base import Penalty, Structure
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds import certificates
from sgdkit.problems.bounds.certificates import Report
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear import free_directions
from sgdkit.problems.linear.constants import objective_floor
from sgdkit.problems.linear.structure import Linear, coef_shape, is_linear


def has_dual(problem: Problem) -> bool:
    return is_linear(problem) and defines(Linear.of(problem).loss, "conjugate")


def applies(problem: Problem, concrete: bool) -> bool:
    if not has_dual(problem) or certificates.confines(problem, concrete):
        return has_dual(problem)
    structure = Structure(problem.penalty)
    if free_directions.applies(problem):
        strengths = jax.tree.leaves([structure.norm_weights, structure.curvature])
        return not concrete or any(tree.is_traced(s) or np.any(s) for s in strengths)
    if not certificates.positive(structure.norm_weights, concrete):
        return False
    if not concrete or tree.is_traced(problem.penalty):
        return True
    with jax.ensure_compile_time_eval():
        free = structure.free_part(np.ones(coef_shape(problem), np.float32))
        if free is None and structure.norm_weights is math.inf:
            return bool(_is_definite(problem.penalty, np.ones(coef_shape(problem), np.float32)))
        return free is None or not np.any(free)


@jit
def _is_definite(penalty: Penalty, ones: Array) -> Array:
    """Whether a penalty that is known only by its hooks leaves no coefficient free."""
    return jnp.isfinite(penalty.dual_norm(ones))


def report(problem: Problem, x: Tree, dual: Array | None) -> Report:
    linear = Linear.of(problem)
    loss, b, coef, eps = linear.loss, linear.b, Geometry.of(problem).coef(x), tree.eps(x)
    z = linear.scores(x)
    losses, slopes, cost = linear.losses(z), loss.grad(z, b), Geometry.of(problem).penalty_value(x)
    value = linear.mean(losses) + cost
    theta = _dual_point(loss, slopes, b, dual)

    # Rounding moves each vⱼ, and the loss through z, by about eps × |θ| × |column j|.
    spread = jnp.sqrt(linear.mean(jnp.maximum(jnp.square(theta), jnp.square(slopes))))
    columns = along_rows(linear.column_sizes(), coef)
    rounding_in_v = eps * columns * spread[None]
    if linear.is_sparse and tree.dtype(x) == np.float32:
        # That bound is loose for a column of mostly zeros; where it matters, a pass is worth it.
        sizes = weighted(jnp.maximum(jnp.abs(theta), jnp.abs(slopes)), linear.weights) / len(z)
        rounding_in_v = update_when(
            (rounding_in_v * jnp.abs(coef)).sum() > 16 * eps * jnp.abs(value),
            lambda loose: jnp.minimum(loose, 2 * eps * linear.design.absolute().rmatvec(sizes)),
            rounding_in_v,
        )
    resolution = (
        2 * eps * (linear.mean(jnp.abs(losses)) + cost) + (rounding_in_v * jnp.abs(coef)).sum()
    )
    resolution += certificates.function_error(problem, linear.mean(jnp.abs(losses)))
    if linear.intercept:
        resolution += eps * (spread * jnp.abs(x.intercept)).sum()
    if linear.offset is not None:
        resolution += eps * linear.mean(jnp.abs(slopes * linear.offset)).sum()
    if not applies(problem, concrete=False):
        return Report(value, jnp.full_like(value, jnp.inf), resolution)

    free = free_directions.projector(problem, coef) if free_directions.applies(problem) else None
    if free is not None:
        fit = functools.partial(free_directions.fitted, linear, free=free)
        theta = update_when(free(jnp.ones_like(coef)).any(), fit, theta)
    theta = _balanced(problem, theta) if linear.intercept else theta
    v, noise = -_mean_transpose(problem, theta), jnp.broadcast_to(rounding_in_v, coef.shape)
    if free is not None:
        # What is left in the free directions counts as rounding, if it is as small.
        left = jnp.where(jnp.abs(free(v)) <= 8 * free(noise), free(v), 0)
        v, noise = v - left, jnp.where(free(jnp.ones_like(v)) == 0, noise, 0)
        resolution += 2 * jnp.abs(left * coef).sum()
    gaps = []
    for scale, bound, magnitude in certificates.conjugates(problem, coef, v, noise):
        terms = linear.per_row(loss.conjugate(scale * theta, b))
        if linear.offset is not None:
            terms -= (scale * theta * linear.offset).reshape(len(z), -1).sum(1)
        rounding = resolution + 2 * eps * (linear.mean(jnp.abs(terms)) + magnitude)
        rounding += certificates.function_error(problem, linear.mean(jnp.abs(terms)))
        gaps.append(jnp.maximum(value + linear.mean(terms) + bound, 0) + rounding)
    if (floor := objective_floor(problem)) is not None:
        gaps.append(jnp.maximum(value - floor, 0) + resolution + 2 * eps * jnp.abs(floor))
    return Report(value, certificates.least_gap(gaps, value), resolution)


def _dual_point(loss: Loss, slopes: Array, b: Array, dual: Array | None) -> Array:
    """The method's own, if the loss can bring it into the conjugate's domain."""
    return loss.clip_dual(dual, b) if dual is not None and defines(loss, "clip_dual") else slopes


def _mean_transpose(problem: Problem, theta: Array) -> Array:
    linear = Linear.of(problem)
    return linear.design.precise_rmatvec(weighted(theta, linear.weights)) / linear.size


def _balanced(problem: Problem, theta: Array) -> Array:
    """A θ nearby, still in the domain, whose weighted mean is 0."""
    linear = Linear.of(problem)
    if linear.loss.task != "multiclass":
        up, down = linear.mean(jnp.maximum(theta, 0)), linear.mean(jnp.maximum(-theta, 0))
        common = jnp.minimum(up, down)
        return theta * jnp.where(
            theta > 0, tree.ratio(common, up)[None], tree.ratio(common, down)[None]
        )
    # Examples of each class that is predicted too much send some mass to the classes short of it.
    own = own_class(theta, linear.b).astype(theta.dtype)
    mean = linear.mean(theta)
    short = tree.ratio(jnp.maximum(-mean, 0), jnp.maximum(-mean, 0).sum())
    sent = tree.ratio(jnp.maximum(mean, 0), linear.mean(own), jnp.where(mean > 0, jnp.nan, 0))
    sent = jnp.where(short.sum() > 0, sent, 0)
    return (theta + sent[linear.b][:, None] * (short[None, :] - own)) / (1 + sent.max())


def unproven_gap(problem: Problem, x: Tree, dual: Array | None) -> Array:
    """The gap if θ were feasible, plus what its infeasibility is likely to be worth.

    With nothing to confine x, feasibility means v = 0 exactly, which rounding cannot show.
    """
    geometry = Geometry.of(problem)
    linear = Linear.of(problem)
    loss, b, design, coef = linear.loss, linear.b, linear.design, geometry.coef(x)
    z = linear.scores(x)
    theta = _dual_point(loss, loss.grad(z, b), b, dual)
    theta = _balanced(problem, theta) if linear.intercept else theta
    slack = linear.mean(
        linear.per_row(loss(z, b) + loss.conjugate(theta, b))
        - (theta * z).reshape(len(z), -1).sum(1)
    )
    sizes = linear.column_sizes()
    step = tree.ratio(1.0, jnp.square(along_rows(sizes, coef)), 1.0) * jnp.ones_like(coef)
    spread = jnp.sqrt(linear.mean(jnp.square(z).reshape(len(z), -1).sum(1)))
    extent = spread + jnp.abs(problem.value(x))
    step = step * extent if geometry.diagonal else step.min() * extent
    v = -_mean_transpose(problem, theta)
    residual = (geometry.prox_coef(coef + step * v, step) - coef) / step
    if len(sizes) <= certificates.NEWTON_UP_TO:
        weights = jnp.ones_like(z, shape=len(z)) if linear.weights is None else linear.weights
        gram = design.gram(weights / len(z))
        size = tree.vdot(residual, solve_positive(gram, residual))
    else:
        size = jnp.square(tree.ratio(residual, along_rows(sizes, coef))).sum()
    # The residual can only pay off over a move in z about as large as the residuals z − b.
    return jnp.abs(slack) + jnp.sqrt(jnp.abs(size)) * 4 * jnp.abs(problem.value(x))
