"""Proven constants of a linear model: exact where that is cheap, and safe bounds elsewhere."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.part import is_a
from sgdkit.core.tree import HIGHEST
from sgdkit.data.dense import Dense
from sgdkit.losses import Squared
from sgdkit.penalties.base import Structure
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.estimates import structural_bound
from sgdkit.problems.bounds.known import KnownConstants
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.sets import L1Ball, Simplex
from sgdkit.sets.base import farthest_distance

_EXACT_UP_TO = 2048


def bound(name: str, known: KnownConstants) -> Array | None:
    problem = known.problem
    linear = Linear.of(known.problem)
    if name in ("smoothness", "example_smoothness"):
        curvature = linear.loss.max_curvature(linear.b, _max_scores(known))
        if curvature is None:
            return None
        if name == "example_smoothness":
            curvature = curvature.max(1) if jnp.ndim(curvature) == 2 else curvature
            return (curvature * _weights(problem) * _row_squares(known)).max()
        return jnp.max(jnp.asarray(curvature, known.dtype)) * _spectrum(known)[1]
    if name in ("lipschitz", "noise") and known.given("lipschitz") is None:
        slope = _max_slope(known)
        return None if slope is None else _gradient_size(known, slope, name == "noise")
    if name == "strong_convexity" and is_a(linear.loss, Squared):
        return _spectrum(known)[0] + known.penalty_curvature()
    found = structural_bound(name, known)
    if name == "distance" and found is None and is_a(linear.loss, Squared):
        slope = tree.norm(Geometry.of(problem).with_penalty(problem.grad(known.x0), known.x0))
        return tree.ratio(slope, known.need("strong_convexity"), jnp.inf)
    return found


def objective_floor(problem: Problem) -> Array | None:
    """A lower bound on the objective."""
    if not (is_linear(problem) and Structure(problem.penalty).is_nonnegative):
        return None
    linear = Linear.of(problem)
    least = linear.loss.infimum(linear.b)
    return None if least is None else linear.mean(least.astype(tree.dtype(linear.design))).sum()


def largest_gradient(known: KnownConstants) -> Array | None:
    """A bound on ‖g‖ that holds for every example, and not only in mean square."""
    slope = _max_slope(known)
    return None if slope is None else _example_gradients(known, slope).max()


def _example_gradients(known: KnownConstants, slope: Array) -> Array:
    """A bound on the size of each: in ℓ∞ under a mirror map, and else in the Euclidean norm."""
    linear, weights = Linear.of(known.problem), _weights(known.problem)
    if known.mirror is None:
        return weights * slope * jnp.sqrt(_row_squares(known))
    peaks = jnp.maximum(linear.design.row_peaks(), float(linear.intercept))
    # Each class's derivative is at most 1, whatever their Euclidean norm.
    return weights * peaks * (1.0 if linear.loss.task == "multiclass" else slope)


def largest_slope(known: KnownConstants) -> Array | None:
    """A bound on the loss's derivative in a score, on every row and all over the set."""
    slope = _max_slope(known)
    return None if slope is None else jnp.max(jnp.asarray(slope, known.dtype))


def _weights(problem: Problem) -> Array:
    linear = Linear.of(problem)
    return (
        jnp.ones(linear.size, tree.dtype(linear.design))
        if linear.weights is None
        else linear.weights
    )


def _row_squares(known: KnownConstants) -> Array:
    problem = known.problem
    return known._once(
        "rows",
        lambda: Linear.of(problem).design.row_squares() + float(Linear.of(problem).intercept),
    )


def _max_scores(known: KnownConstants) -> Array | None:
    """For each target, a bound on the size of its prediction over the set."""
    if not known.bounded:
        return None
    constraint, linear = known.problem.constraint, Linear.of(known.problem)
    if is_a(constraint, Simplex | L1Ball) and known.x0.ndim == 1:
        sizes = linear.design.row_peaks() * constraint.radius
    else:
        sizes = jnp.sqrt(_row_squares(known)) * farthest_distance(constraint, tree.zeros(known.x0))
    sizes = jnp.broadcast_to(along_rows(sizes, linear.b), linear.b.shape)
    if linear.offset is None:
        return sizes
    return sizes + jnp.linalg.norm(linear.offset.reshape(*sizes.shape, -1), axis=-1)


def _max_slope(known: KnownConstants) -> Any:
    """For each row, a bound on the norm of the loss's derivative."""
    linear = Linear.of(known.problem)
    slope = linear.loss.max_slope(linear.b, _max_scores(known))
    if slope is None or linear.b.ndim == 1:
        return slope
    return jnp.linalg.norm(
        jnp.broadcast_to(jnp.asarray(slope, known.dtype), linear.b.shape), axis=1
    )


def _gradient_size(known: KnownConstants, slope: Array, noise: bool) -> Array:
    sizes, weights = _example_gradients(known, slope), _weights(known.problem)
    if known.mirror is not None:
        return jnp.sqrt(jnp.square(sizes).mean())
    single = jnp.square(sizes).mean()
    if noise or known.share == 1:
        return jnp.sqrt(single * known.share)
    exact = jnp.minimum(sizes.mean() ** 2, (weights * slope**2).mean() * _spectrum(known)[1])
    return jnp.sqrt(single * known.share + exact * (1 - known.share))


def _spectrum(known: KnownConstants) -> tuple[Array, Array]:
    """Bounds on the least and the largest eigenvalue of the mean of wᵢ aᵢaᵢᵀ."""
    return known._once("spectrum", lambda: _find_spectrum(known.problem))


def _find_spectrum(problem: Problem) -> tuple[Array, Array]:
    linear = Linear.of(problem)
    design, weights = linear.design, _weights(problem) / linear.size
    (n, d), zero = design.shape, jnp.zeros((), weights.dtype)
    if d <= min(n, _EXACT_UP_TO):
        gram = design.gram(weights, jnp.zeros(d, weights.dtype) if linear.intercept else None)
    elif n <= _EXACT_UP_TO and isinstance(design, Dense):
        gram = jnp.matmul(design.matrix, design.matrix.T, precision=HIGHEST)
        gram = (gram + float(linear.intercept)) * jnp.sqrt(weights[:, None] * weights[None, :])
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


def _largest_by_positive_vector(problem: Problem, weights: Array) -> Array:
    """Collatz and Wielandt's bound for |A|ᵀW|A|, which is tight when no entry is negative."""
    design = Linear.of(problem).design.absolute()

    def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        v, best = carry
        image = design.rmatvec(weights * design.matvec(v, HIGHEST))
        return tree.ratio(image, image.max()) + 1e-12, jnp.minimum(best, (image / v).max())

    start = jnp.ones(design.shape[1], weights.dtype), (weights * design.row_squares()).sum()
    return lax.fori_loop(0, 12, improve, start)[1] * 1.001 + float(Linear.of(problem).intercept)


def coordinate_sizes(known: KnownConstants) -> Array | None:
    """For each coefficient, a bound on the root mean square of its stochastic gradient."""
    problem = known.problem
    linear = Linear.of(known.problem)
    slope = _max_slope(known)
    if slope is None:
        return None
    sizes = jnp.sqrt(linear.design.column_squares((slope * _weights(problem)) ** 2 / linear.size))
    # The classes share the slope, so Cauchy and Schwarz bound their sum.
    return sizes * (known.coef.size / len(sizes)) ** 0.5
