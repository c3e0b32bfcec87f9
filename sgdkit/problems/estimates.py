"""Constants that follow from a problem's structure, and estimates of the rest near the start."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.problems.constants import Facts

_SAMPLES = 256


def structural_bound(name: str, facts: Facts) -> Array | None:
    if name == "strong_convexity":
        return facts.declared_convexity() if facts.strongly_convex else None
    if name == "noise":
        lipschitz = facts.proven("lipschitz")
        return None if lipschitz is None else lipschitz * facts.share**0.5
    if name == "example_smoothness":
        return facts.proven("smoothness")
    return _distance(facts) if name == "distance" else None


def _distance(facts: Facts) -> Array | None:
    """The least of the bounds from the set, from strong convexity and from a norm penalty."""
    problem, x0, bounds = facts.problem, facts.x0, []
    if problem._has_free_part:
        return None
    if facts.bounded:
        return problem.constraint._reach(x0)
    if facts.strongly_convex and problem._finite:
        slope = tree.norm(problem._with_penalty(problem.grad(x0), x0))
        bounds.append(tree.ratio(slope, facts.declared_convexity(), jnp.inf))
    if problem.penalty is not None and (floor := problem._floor()) is not None:
        excess = jnp.maximum(problem.value(x0) - floor, 0)
        if facts.strongly_convex:
            bounds.append(jnp.sqrt(tree.ratio(2 * excess, facts.declared_convexity(), jnp.inf)))
        if (least := problem.penalty._norm_floor(x0)) is not None:
            bounds.append(tree.norm(x0) + tree.ratio(excess, least, jnp.inf))
    return jnp.stack(bounds).min() if bounds else None


def estimate(name: str, facts: Facts) -> Array | None:
    if name == "distance":
        return guess_distance(facts)
    if name == "strong_convexity":
        return None
    problem, x0 = facts.problem, tree.widen(facts.x0)
    batch = None if problem._exact else problem.sample(jax.random.key(0), _SAMPLES)

    def each(fn: Callable[[Any], Array]) -> Array:
        if batch is None:
            return fn(None)
        return lax.map(fn, jax.tree.map(lambda leaf: leaf[:, None], batch), batch_size=16)

    def size(g: Tree) -> Array:
        return tree.norm(g) if facts.mirror is None else tree.max(jnp.abs, g)

    if name == "smoothness":
        return _largest_curvature(problem, x0, None if problem._finite else batch, 24)
    if name == "example_smoothness":
        return each(lambda one: _largest_curvature(problem, x0, one, 6)).max()
    mean = problem.grad(x0, batch)
    if name == "noise":
        squares = each(lambda one: size(tree.sub(problem.grad(x0, one), mean)) ** 2)
        return jnp.sqrt(squares.mean() * facts.share)
    squares = each(lambda one: size(problem.grad(x0, one)) ** 2)
    return jnp.sqrt(squares.mean() * facts.share + size(mean) ** 2 * (1 - facts.share))


def guess_distance(facts: Facts) -> Array | None:
    """A few times the distance at which the tangent plane at the start reaches the floor."""
    problem, x0 = facts.problem, facts.x0
    if not problem._has_value:
        return None
    batch = None if problem._finite else problem.sample(jax.random.key(0), _SAMPLES)
    value, g = problem._value_and_grad(x0, batch)
    floor = problem._floor()
    guess = 4 * tree.ratio(jnp.abs(value if floor is None else value - floor), tree.norm(g))
    guess = jnp.maximum(guess, tree.norm(x0))
    return jnp.where(guess > 0, guess, 1)


def _largest_curvature(problem: Any, x: Tree, batch: Any, iterations: int) -> Array:
    """The power method on the Hessian at `x`, which approaches its norm from below."""

    def gradient(flat: Array) -> Array:
        return tree.ravel(problem.grad(tree.unravel(flat, x), batch))

    _, bend = jax.linearize(gradient, tree.ravel(x))
    start = jnp.sin(jnp.arange(1, tree.size(x) + 1, dtype=tree.dtype(x)) ** 1.5)
    v = lax.fori_loop(0, iterations, lambda _, v: bend(tree.ratio(v, tree.norm(v))), start)
    return tree.norm(v)


def coordinate_steps(problem: Any, x: Tree) -> Tree:
    """1/√(diag H²) after balancing rows and columns, from products with random signs."""
    x, v = tree.widen(x), tree.ravel(x)
    _, bend = jax.linearize(lambda u: tree.ravel(problem.grad(tree.unravel(u, x))), v)
    probes = jax.random.rademacher(jax.random.key(0), (8, len(v)), v.dtype)

    def balance(_: Array, root: Array) -> Array:
        sizes = jnp.sqrt(
            jnp.square(lax.map(lambda probe: root * bend(root * probe), probes)).mean(0)
        )
        return root * lax.rsqrt(jnp.where((sizes > 0) & jnp.isfinite(sizes), sizes, 1))

    return tree.unravel(lax.fori_loop(0, 4, balance, jnp.ones_like(v)) ** 2, x)
