"""Proven constants of a linear model: exact where that is cheap, and safe bounds elsewhere."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import HIGHEST
from sgdkit.losses import Squared
from sgdkit.problems.constants import Facts
from sgdkit.problems.dense import Dense
from sgdkit.problems.estimates import structural_bound
from sgdkit.sets import L1Ball, Simplex

_EXACT_UP_TO = 2048


def bound(name: str, facts: Facts) -> Array | None:
    problem = facts.problem
    if name in ("smoothness", "example_smoothness"):
        curvature = problem.loss._curvature(_reach(facts))
        if curvature is None:
            return None
        if name == "example_smoothness":
            return (curvature * _weights(problem) * _row_squares(facts)).max()
        return jnp.max(jnp.asarray(curvature, facts.dtype)) * _spectrum(facts)[1]
    if name in ("lipschitz", "noise") and facts.given("lipschitz") is None:
        slope = problem.loss._slope(problem.b, _reach(facts))
        return None if slope is None else _gradient_size(facts, slope, name == "noise")
    if name == "strong_convexity" and isinstance(problem.loss, Squared):
        return _spectrum(facts)[0] + facts.penalty_curvature()
    known = structural_bound(name, facts)
    if name == "distance" and known is None and isinstance(problem.loss, Squared):
        slope = tree.norm(problem._with_penalty(problem.grad(facts.x0), facts.x0))
        return tree.ratio(slope, facts.need("strong_convexity"), jnp.inf)
    return known


def largest_gradient(facts: Facts) -> Array | None:
    """A bound on ‖g‖ that holds for every example, and not only in mean square."""
    problem = facts.problem
    slope = problem.loss._slope(problem.b, _reach(facts))
    if slope is None:
        return None
    return (slope * _weights(problem) * jnp.sqrt(_row_squares(facts))).max()


def _weights(problem: Any) -> Array:
    return jnp.ones(problem.size, problem.A.dtype) if problem.weights is None else problem.weights


def _row_squares(facts: Facts) -> Array:
    problem = facts.problem
    return facts.once("rows", lambda: problem._design.row_squares() + float(problem.intercept))


def _reach(facts: Facts) -> Array | None:
    """For each row, a bound on the size of its prediction over the set."""
    if not facts.bounded:
        return None
    constraint = facts.problem.constraint
    if isinstance(constraint, Simplex | L1Ball) and facts.x0.ndim == 1:
        return facts.problem._design.row_peaks() * constraint.radius
    return jnp.sqrt(_row_squares(facts)) * constraint._reach(tree.zeros(facts.x0))


def _gradient_size(facts: Facts, slope: Array, noise: bool) -> Array:
    problem = facts.problem
    weights = _weights(problem)
    if facts.mirror is not None:
        peaks = jnp.maximum(problem._design.row_peaks(), float(problem.intercept))
        # Each class's derivative is at most 1, whatever their Euclidean norm.
        sizes = weights * peaks * (1.0 if problem.loss._task == "multiclass" else slope)
        return jnp.sqrt(jnp.square(sizes).mean())
    sizes = weights * slope * jnp.sqrt(_row_squares(facts))
    single = jnp.square(sizes).mean()
    if noise or facts.share == 1:
        return jnp.sqrt(single * facts.share)
    exact = jnp.minimum(sizes.mean() ** 2, (weights * slope**2).mean() * _spectrum(facts)[1])
    return jnp.sqrt(single * facts.share + exact * (1 - facts.share))


def _spectrum(facts: Facts) -> tuple[Array, Array]:
    """Bounds on the least and the largest eigenvalue of the mean of wᵢ aᵢaᵢᵀ."""
    return facts.once("spectrum", lambda: _find_spectrum(facts.problem))


def _find_spectrum(problem: Any) -> tuple[Array, Array]:
    design, weights = problem._design, _weights(problem) / problem.size
    (n, d), zero = design.shape, jnp.zeros((), weights.dtype)
    if d <= min(n, _EXACT_UP_TO):
        gram = design.gram(weights, jnp.zeros(d, weights.dtype) if problem.intercept else None)
    elif n <= _EXACT_UP_TO and isinstance(design, Dense):
        gram = jnp.matmul(design.matrix, design.matrix.T, precision=HIGHEST)
        gram = (gram + float(problem.intercept)) * jnp.sqrt(weights[:, None] * weights[None, :])
    else:
        return zero, _largest_by_positive_vector(problem, weights)
    margin = 32 * tree.eps(weights)
    largest = _largest_by_squaring(gram) * (1 + margin)
    if d > n:
        return zero, largest
    return jnp.maximum(jnp.linalg.eigvalsh(gram)[0] - margin * largest, 0), largest


def _largest_by_squaring(gram: Array) -> Array:
    """λmax from above, as ‖G^m‖_F^(1/m). For a large G that is cheaper than its eigenvalues."""
    if len(gram) <= 256:
        return jnp.linalg.eigvalsh(gram)[-1]

    def square(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, largest = carry
        power = jnp.matmul(power, power, precision=HIGHEST)
        size = tree.norm(power)
        return tree.ratio(power, size), largest * size ** (0.5 ** (index.astype(size.dtype) + 1))

    unit = tree.ratio(gram, jnp.trace(gram))
    start = tree.ratio(unit, tree.norm(unit)), tree.norm(unit) * jnp.trace(gram)
    return lax.fori_loop(0, 7, square, start)[1]


def _largest_by_positive_vector(problem: Any, weights: Array) -> Array:
    """Collatz and Wielandt's bound for |A|ᵀW|A|, which is tight when no entry is negative."""
    design = problem._design.absolute()

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v, best = carry
        image = design.rmatvec(weights * design.matvec(v, HIGHEST))
        return tree.ratio(image, image.max()) + 1e-12, jnp.minimum(best, (image / v).max())

    start = jnp.ones(design.shape[1], weights.dtype), (weights * design.row_squares()).sum()
    return lax.fori_loop(0, 12, improve, start)[1] * 1.001 + float(problem.intercept)


def coordinate_sizes(facts: Facts) -> Array | None:
    """For each coefficient, a bound on the root mean square of its stochastic gradient."""
    problem = facts.problem
    slope = problem.loss._slope(problem.b, _reach(facts))
    if slope is None:
        return None
    sizes = jnp.sqrt(
        problem._design.column_squares((slope * _weights(problem)) ** 2 / problem.size)
    )
    # The classes share the slope, so Cauchy and Schwarz bound their sum.
    return sizes * (facts.coef.size / len(sizes)) ** 0.5
