"""Constants that follow from a problem's structure, and estimates of the rest near the start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.penalties.base import Structure
from sgdkit.problems.bounds.known import KnownConstants
from sgdkit.problems.bounds.subject import Subject, Traits
from sgdkit.problems.geometry import Geometry
from sgdkit.sets.base import farthest_distance

_SAMPLES = 256


def structural_bound(name: str, known: KnownConstants) -> Array | None:
    if name == "strong_convexity":
        return known.declared_convexity() if known.strongly_convex else None
    if name == "noise":
        lipschitz = known.proven("lipschitz")
        return None if lipschitz is None else lipschitz * known.share**0.5
    if name == "example_smoothness" and Traits.of(known.problem).deterministic:
        return known.proven("smoothness")
    return _distance(known) if name == "distance" else None


def _distance(known: KnownConstants) -> Array | None:
    """The least of the bounds from the set, from strong convexity and from a norm penalty."""
    problem, x0, bounds = known.problem, known.x0, []
    if Geometry.of(problem).has_intercept:
        return None
    if known.bounded:
        return farthest_distance(problem.constraint, x0)
    if known.strongly_convex and problem.has_exact_gradient:
        slope = tree.norm(Geometry.of(problem).with_penalty(problem.grad(x0), x0))
        bounds.append(tree.ratio(slope, known.declared_convexity(), jnp.inf))
    if problem.penalty is not None and (floor := problem._objective_floor()) is not None:
        excess = jnp.maximum(problem.value(x0) - floor, 0)
        if known.strongly_convex:
            bounds.append(jnp.sqrt(tree.ratio(2 * excess, known.declared_convexity(), jnp.inf)))
        if (least := Structure(problem.penalty).norm_floor(x0)) is not None:
            bounds.append(tree.norm(x0) + tree.ratio(excess, least, jnp.inf))
    return jnp.stack(bounds).min() if bounds else None


def estimate(name: str, known: KnownConstants) -> Array | None:
    if not known.problem._has_single_examples:
        return known.given("smoothness") if name == "example_smoothness" else None
    if name == "distance":
        return guess_distance(known)
    if name not in ("smoothness", "example_smoothness", "noise", "lipschitz"):
        return None
    problem, x0 = known.problem, tree.widen(known.x0)
    # One example that a sample missed is enough to make SAGA diverge.
    batch = problem._every_example() if name == "example_smoothness" else None
    if batch is None and not Traits.of(problem).deterministic:
        batch = problem.sample(jax.random.key(0), _SAMPLES)

    def each(fn: Callable[[Any], Array]) -> Array:
        if batch is None:
            return fn(None)
        return lax.map(fn, jax.tree.map(lambda leaf: leaf[:, None], batch), batch_size=16)

    def size(g: Tree) -> Array:
        return tree.norm(g) if known.mirror is None else tree.max(jnp.abs, g)

    if name == "smoothness":
        return _largest_curvature(problem, x0, None if problem.has_exact_gradient else batch, 24)
    if name == "example_smoothness":
        largest = each(lambda one: _largest_curvature(problem, x0, one, 6)).max()
        mean_loss = known.given("smoothness")
        return largest if mean_loss is None else jnp.fmax(largest, mean_loss)
    mean = problem.grad(x0, batch)
    if name == "noise":
        squares = each(lambda one: size(tree.sub(problem.grad(x0, one), mean)) ** 2)
        return jnp.sqrt(squares.mean() * known.share)
    squares = each(lambda one: size(problem.grad(x0, one)) ** 2)
    return jnp.sqrt(squares.mean() * known.share + size(mean) ** 2 * (1 - known.share))


def guess_distance(known: KnownConstants) -> Array | None:
    """A few times the distance at which the tangent plane at the start reaches the floor."""
    problem, x0 = known.problem, known.x0
    if not Traits.of(problem).has_value:
        return None
    batch = None if problem.has_exact_gradient else problem.sample(jax.random.key(0), _SAMPLES)
    value, g = problem._loss_and_slope(x0, batch)
    floor = problem._objective_floor()
    guess = 4 * tree.ratio(jnp.abs(value if floor is None else value - floor), tree.norm(g))
    guess = jnp.maximum(guess, tree.norm(x0))
    return jnp.where(guess > 0, guess, 1)


def _largest_curvature(problem: Subject, x: Tree, batch: Any, iterations: int) -> Array:
    """The power method on the Hessian at `x`, which approaches its norm from below."""

    def gradient(flat: Array) -> Array:
        return tree.ravel(problem.grad(tree.unravel(flat, x), batch))

    _, hessian_product = jax.linearize(gradient, tree.ravel(x))
    start = jnp.sin(jnp.arange(1, tree.size(x) + 1, dtype=tree.dtype(x)) ** 1.5)
    v = lax.fori_loop(
        0, iterations, lambda _, v: hessian_product(tree.ratio(v, tree.norm(v))), start
    )
    return tree.norm(v)
