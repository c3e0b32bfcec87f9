"""The Fenchel duality gap of a linear model.

For any θ in the domain of the loss's conjugate (with Σ wθ = 0 if there is an intercept),
optimum ≥ −mean(w loss*(θ)) − g*(v), where v = −mean(w θ a) and g is penalty and constraint.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows, weighted
from sgdkit.core.tree import HIGHEST, Tree
from sgdkit.losses.classification import own_class
from sgdkit.problems import certificates
from sgdkit.problems.certificates import Report
from sgdkit.problems.quadratic import solve_positive


def applies(problem: Any, x: Tree, concrete: bool) -> bool:
    penalty = problem.penalty
    normed = penalty is not None and certificates.positive(penalty._norm_weights(), concrete)
    return problem.loss._has_conjugate and (normed or certificates.confines(problem, concrete))


def report(problem: Any, x: Tree, dual: Array | None) -> Report:
    loss, b, coef, eps = problem.loss, problem.b, problem._coef(x), tree.eps(x)
    z = problem._scores(x, problem._design, HIGHEST)
    losses, slopes, cost = loss._value(z, b), loss._grad(z, b), problem._penalty_value(x)
    value = problem._mean(losses) + cost
    theta = slopes if dual is None else loss._feasible(dual, b)

    # Rounding moves each vⱼ, and the loss through z, by about eps × |θ| × |column j|.
    spread = jnp.sqrt(problem._mean(jnp.maximum(jnp.square(theta), jnp.square(slopes))))
    columns = along_rows(problem._column_sizes(), coef)
    wobble = eps * columns * spread[None]
    resolution = 2 * eps * (problem._mean(jnp.abs(losses)) + cost) + (wobble * jnp.abs(coef)).sum()
    resolution += certificates.function_error(problem, problem._mean(jnp.abs(losses)))
    if problem.intercept:
        resolution += eps * (spread * jnp.abs(x.intercept)).sum()
    if not applies(problem, x, concrete=False):
        return Report(value, jnp.full_like(value, jnp.inf), resolution)

    theta = _balanced(problem, theta) if problem.intercept else theta
    v = -_pull(problem, theta)
    gaps = []
    for scale, bound, magnitude in certificates.conjugates(
        problem, coef, v, jnp.broadcast_to(wobble, v.shape)
    ):
        terms = loss._conjugate(scale * theta, b)
        rounding = resolution + 2 * eps * (problem._mean(jnp.abs(terms)) + magnitude)
        rounding += certificates.function_error(problem, problem._mean(jnp.abs(terms)))
        gaps.append(jnp.maximum(value + problem._mean(terms) + bound, 0) + rounding)
    if (floor := problem._floor()) is not None:
        gaps.append(jnp.maximum(value - floor, 0) + resolution + 2 * eps * jnp.abs(floor))
    return Report(value, certificates.least_gap(gaps, value), resolution)


def _pull(problem: Any, theta: Array) -> Array:
    return problem._design.precise_rmatvec(weighted(theta, problem.weights)) / problem.size


def _balanced(problem: Any, theta: Array) -> Array:
    """A θ nearby, still in the domain, whose weighted mean is 0."""
    if theta.ndim == 1:
        up, down = problem._mean(jnp.maximum(theta, 0)), problem._mean(jnp.maximum(-theta, 0))
        common = jnp.minimum(up, down)
        return theta * jnp.where(theta > 0, tree.ratio(common, up), tree.ratio(common, down))
    # Examples of each class that is predicted too much send some mass to the classes short of it.
    own = own_class(theta, problem.b).astype(theta.dtype)
    mean = problem._mean(theta)
    short = tree.ratio(jnp.maximum(-mean, 0), jnp.maximum(-mean, 0).sum())
    sent = tree.ratio(jnp.maximum(mean, 0), problem._mean(own), jnp.where(mean > 0, jnp.nan, 0))
    sent = jnp.where(short.sum() > 0, sent, 0)
    return (theta + sent[problem.b][:, None] * (short[None, :] - own)) / (1 + sent.max())


def unproven_gap(problem: Any, x: Tree, dual: Array | None) -> Array:
    """The gap if θ were feasible, plus what its infeasibility is likely to be worth.

    With nothing to confine x, feasibility means v = 0 exactly, which rounding cannot show.
    """
    loss, b, design, coef = problem.loss, problem.b, problem._design, problem._coef(x)
    z = problem._scores(x, design, HIGHEST)
    theta = loss._grad(z, b) if dual is None else loss._feasible(dual, b)
    theta = _balanced(problem, theta) if problem.intercept else theta
    slack = problem._mean(
        loss._value(z, b) + loss._conjugate(theta, b) - (theta * z).reshape(len(z), -1).sum(1)
    )
    sizes = problem._column_sizes()
    step = tree.ratio(1.0, jnp.square(along_rows(sizes, coef)), 1.0) * jnp.ones_like(coef)
    spread = jnp.sqrt(problem._mean(jnp.square(z).reshape(len(z), -1).sum(1)))
    reach = spread + jnp.abs(problem.value(x))
    step = step * reach if problem._diagonal_prox else step.min() * reach
    v = -_pull(problem, theta)
    residual = (problem._prox_coef(coef + step * v, step) - coef) / step
    if len(sizes) <= certificates.NEWTON_UP_TO:
        weights = jnp.ones_like(z, shape=len(z)) if problem.weights is None else problem.weights
        gram = design.gram(weights / len(z))
        size = tree.vdot(residual, solve_positive(gram, residual))
    else:
        size = jnp.square(tree.ratio(residual, along_rows(sizes, coef))).sum()
    # The residual can only pay off over a move in z about as large as the residuals z − b.
    return jnp.abs(slack) + jnp.sqrt(jnp.abs(size)) * 4 * jnp.abs(problem.value(x))
