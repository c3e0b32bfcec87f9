"""Constants that follow from a problem's structure, and estimates of the rest near the start."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.tree import Tree
from sgdkit.penalties.base import Structure
from sgdkit.problems.base import Problem, Traits, evaluate
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.rounds import Rounds
from sgdkit.problems.training import Training
from sgdkit.sets.base import farthest_distance

if TYPE_CHECKING:
    from sgdkit.problems.bounds.known import KnownConstants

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


def objective_floor(problem: Problem) -> Array | None:
    """A lower bound on the objective."""
    if not (is_linear(problem) and Structure(problem.penalty).is_nonnegative):
        return None
    linear = Linear.of(problem)
    least = linear.loss.infimum(linear.b)
    return None if least is None else linear.mean(least.astype(tree.dtype(linear.design))).sum()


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
    if problem.penalty is not None and (floor := objective_floor(problem)) is not None:
        excess = jnp.maximum(problem.value(x0) - floor, 0)
        if known.strongly_convex:
            bounds.append(jnp.sqrt(tree.ratio(2 * excess, known.declared_convexity(), jnp.inf)))
        if (least := Structure(problem.penalty).norm_floor(x0)) is not None:
            bounds.append(tree.norm(x0) + tree.ratio(excess, least, jnp.inf))
    return jnp.stack(bounds).min() if bounds else None


def estimate(name: str, known: KnownConstants) -> Array | None:
    if isinstance(known.problem, Rounds | Training):  # Neither has single examples to try.
        return known.given("smoothness") if name == "example_smoothness" else None
    if name == "distance":
        return guess_distance(known)
    if name not in ("smoothness", "example_smoothness", "noise", "lipschitz"):
        return None
    problem, x0 = known.problem, tree.widen(known.x0)
    batch = None
    if (
        name == "example_smoothness"
        and isinstance(problem, FiniteSum)
        and not mesh_of_rows(problem)
    ):
        # One example that a sample missed is enough to make SAGA diverge.
        batch = np.linspace(0, problem.size - 1, min(problem.size, 2**14)).round().astype(np.int32)
    elif not Traits.of(problem).deterministic:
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
    value, g = evaluate(problem, x0, batch)
    floor = objective_floor(problem)
    guess = 4 * tree.ratio(jnp.abs(value if floor is None else value - floor), tree.norm(g))
    guess = jnp.maximum(guess, tree.norm(x0))
    return jnp.where(guess > 0, guess, 1)


def _largest_curvature(problem: Problem, x: Tree, batch: Any, iterations: int) -> Array:
    """The power method on the Hessian at `x`, which approaches its norm from below."""

    def gradient(flat: Array) -> Array:
        return tree.ravel(problem.grad(tree.unravel(flat, x), batch))

    _, hessian_product = jax.linearize(gradient, tree.ravel(x))
    start = jnp.sin(jnp.arange(1, tree.size(x) + 1, dtype=tree.dtype(x)) ** 1.5)
    v = lax.fori_loop(
        0, iterations, lambda _, v: hessian_product(tree.ratio(v, tree.norm(v))), start
    )
    return tree.norm(v)


def coordinate_steps(problem: Problem, x: Tree) -> Tree:
    """Roughly the reciprocal of f's curvature in each coordinate.

    In general that is 1/√(diag H²) after balancing, from products with random signs.
    """
    if is_linear(problem):
        linear = Linear.of(problem)
        steps = along_rows(tree.ratio(1.0, linear.column_sizes() ** 2, 1.0), linear.coef(x))
        return tree.map(lambda x, step: jnp.ones_like(x) * step, x, linear.join(steps, 1.0))
    x, v = tree.widen(x), tree.ravel(x)
    _, hessian_product = jax.linearize(lambda u: tree.ravel(problem.grad(tree.unravel(u, x))), v)
    probes = jax.random.rademacher(jax.random.key(0), (8, len(v)), v.dtype)

    def balance(_: Array, root: Array) -> Array:
        sizes = jnp.sqrt(
            jnp.square(lax.map(lambda probe: root * hessian_product(root * probe), probes)).mean(0)
        )
        return root * lax.rsqrt(jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, 1))

    return tree.unravel(lax.fori_loop(0, 4, balance, jnp.ones_like(v)) ** 2, x)
