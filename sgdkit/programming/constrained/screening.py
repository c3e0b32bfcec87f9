"""Refusing functions whose gradients would mislead, before any work is done."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.problems.base import Problem, split_start
from sgdkit.problems.geometry import Geometry
from sgdkit.programming.constrained.task import excess
from sgdkit.programming.constraints import NO_COUNTS, Constraint

_DISTANCES = 1e-10, 1e-6, 1e-3, 1.0, 1e3  # from the start, at which the functions are tried again


def screened(problem: Problem, constraints: list[Constraint], x0: Tree, names: list[str]) -> Tree:
    """Return the start, moved by a hair if a gradient is NaN exactly there, as a norm's is at 0.

    A convex function that has two values has a slope at the higher one. So an entry that varies
    with no slope is a count.
    """
    problem, x = split_start(problem, x0)
    has_model_state = jax.tree.structure(x) != jax.tree.structure(x0)  # type: ignore[operator]
    names = ["the objective", *names]

    def tried(distance: float) -> tuple:
        return jax.device_get(_beside(problem, constraints, x, np.float32(distance)))

    _, values, slopes = tried(0)
    if (slopes[1:] > 0).all() and not np.isnan(slopes[0]):
        return x0
    points, others, steepness = zip(
        *(tried(sign * distance) for distance in _DISTANCES for sign in (1, -1)), strict=True
    )
    is_flat = (slopes == 0) & (np.array(steepness) == 0).all(0)
    is_count = (is_flat & (np.array(others) != values).any(0))[1:]
    if is_count.any():
        raise TypeError(
            f"{names[1 + is_count.argmax()]} changes with x, but its gradient is 0. {NO_COUNTS}"
        )
    is_nan = np.isnan(slopes) & np.isfinite(values)
    if not is_nan.any() or has_model_state:
        return x0
    for point, own in zip(points[:4], steepness, strict=False):
        if not np.isnan(own).any():
            return point
    raise ValueError(
        f"The gradient of {names[is_nan.argmax()]} is NaN at x0 and beside it. A square root, a "
        "norm or a logarithm of 0 does that, also in the unused branch of a jnp.where. Add a small "
        "number inside it, or start elsewhere."
    )


@jit
@full_precision
def _beside(problem: Problem, constraints: list, x: Tree, distance: Array) -> tuple:
    """Return a point near x, and each function's value and largest slope there."""
    start = tree.ravel(x)
    ray = np.random.default_rng(0).uniform(0.5, 1, len(start)).astype(start.dtype)
    least = jnp.where(distance == 0, 0, 4 * tree.coarsest_eps(x) * jnp.abs(start))
    move = jnp.sign(distance) * jnp.maximum(jnp.abs(distance) * (1 + jnp.abs(start)), least)
    x = Geometry.of(problem).project(tree.unravel(start + ray * move, x))

    def entries(floats: list) -> tuple[Array, Array]:
        return (over := excess(tree.with_floats(x, floats), constraints)), over

    slopes, over = jax.jacrev(entries, has_aux=True)(tree.floats(x))
    loss, g = problem.value_and_grad(x, None)
    rows = jnp.concatenate([tree.ravel(g)[None], jax.vmap(tree.ravel)(slopes)])
    return x, jnp.append(loss, over), jnp.where(jnp.isnan(rows).any(1), jnp.nan, abs(rows).max(1))
