"""The values along a path, and the problem at each."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.tree import Tree
from sgdkit.engine.compiling import jit
from sgdkit.methods.base import Method
from sgdkit.penalties.base import Penalty, Structure
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.sets.base import project
from sgdkit.solving import settings

STRENGTH = "problem.penalty.strength"


def at_value(problem: Problem, key: str, value: Any) -> Problem:
    """A number scales the array that it would replace."""
    old = settings.current(problem, None, key)
    if tree.is_scalar(value) and settings.is_array(old):
        value = jax.tree.map(lambda leaf: leaf * value, old)
    return settings.configure(problem, Method(), {key: value})[0]


def regularises(key: str) -> int:
    """1 if a larger value at `key` gives a simpler fit, −1 if a smaller one does, and else 0."""
    return {"strength": 1, "radius": -1}.get(key.split(".")[-1], 0)


def simplest_first(key: str, values: np.ndarray) -> np.ndarray:
    """The positions of the values from the most regularised on, or failing that the largest."""
    return np.argsort(-(regularises(key) or 1) * values.astype(float), kind="stable")


def default_values(problem: Problem, key: str, x: Tree, count: int, fit: Callable) -> np.ndarray:
    """Strengths from one that leaves next to nothing, to one that hardly matters.

    `fit(strength, x0)` is the minimiser at a strength.
    """
    structure, ends = Structure(problem.penalty), (0.0, 0.0)
    if key == STRENGTH and problem.penalty is not None:
        unit = at_value(problem, key, 1.0)
        if problem.penalty.smooth and structure.curvature is not None and is_linear(problem):
            ends = _for_ridge(unit, _null_fit(problem, x, fit))
        elif structure.norm_weights is not None:
            # It is 0 for a constant target. Every strength then gives the same fit.
            largest = float(_vanishing_strength(unit, _null_fit(problem, x, fit))) or 1.0
            ends = largest, 1e-3 * largest
    if not 0 < ends[0] < np.inf:
        raise ValueError(
            f"values must be a list for {key} here: only a penalty that holds a norm has a "
            "strength at which the coefficients vanish."
        )
    return np.geomspace(*ends, count)


def _null_fit(problem: Problem, x: Tree, fit: Callable) -> Tree:
    """The minimiser among the points that the penalty leaves free."""
    unit, geometry = at_value(problem, STRENGTH, 1.0).penalty, Geometry.of(problem)
    x = jax.tree.map(lambda leaf: np.zeros_like(leaf) if tree.is_float(leaf) else leaf, x)
    if (center := Structure(unit).center) is not None:
        x = geometry.on_coef(lambda zeros: tree.map(jnp.add, zeros, center), x)
    if geometry.has_intercept or jax.eval_shape(Structure(unit).free_part, x) is not None:
        return fit(_overwhelming(problem, unit, x), x)
    return x


def _overwhelming(problem: Problem, unit: Penalty, x: Tree) -> float:
    """A strength that leaves only the free directions to be fitted."""
    sizes = jax.tree.leaves([Structure(unit).norm_weights, Structure(unit).curvature])
    factors = np.hstack([np.ravel(size) for size in sizes])
    least = factors[(factors > 0) & np.isfinite(factors)].min(initial=1.0)
    return 1e3 * (float(_gradient_norm(problem, x)) + 1) / float(least)


_gradient_norm = jit(lambda problem, x: tree.norm(problem.grad(x)))


@jit
def _vanishing_strength(unit: Problem, x: Tree) -> Array:
    """The least at which all that the penalty acts on is zero."""
    geometry = Geometry.of(unit)
    coef, v = geometry.coef(x), tree.map(jnp.negative, geometry.coef(unit.grad(x)))
    if unit.constraint is not None:
        # Only the part of v that points into the set can move a coefficient.
        step = tree.ratio(1e-6, tree.max(jnp.abs, v))
        moved = project(unit.constraint, tree.add_scaled(coef, step, v))
        inside = geometry.contains(x)
        v = tree.map(lambda v, new, old: jnp.where(inside & (new == old), 0, v), v, moved, coef)
    free = geometry.structure.free_part(v)
    return unit.penalty.dual_norm(v if free is None else tree.sub(v, free))


def _for_ridge(unit: Problem, x: Tree) -> tuple[float, float]:
    """Well above the loss's largest curvature, and far below that of a typical column."""
    curvatures = np.asarray(_relative_curvatures(unit, x), float)
    curvatures = curvatures[curvatures > 0]
    return (10 * curvatures.sum(), 1e-5 * np.median(curvatures)) if curvatures.size else (1, 1e-5)


@jit
def _relative_curvatures(unit: Problem, x: Tree) -> Array:
    """Roughly, the loss's curvature along each coefficient over the penalty's."""
    linear = Linear.of(unit)
    z, centre, squares = linear.scores(x), linear.centre(), jnp.square(linear.column_sizes())
    squares = squares if centre is None else squares - centre**2
    signs = jnp.sign(linear.loss.grad(z, linear.b))
    if linear.loss.has_kinks:  # A kink is felt over about the size of the loss.
        curvature = tree.ratio(1.0, linear.mean(linear.losses(z)), 1.0)
    else:
        curvature = linear.mean(signs * linear.loss.hessian_product(z, linear.b, signs)).mean()
    coef = linear.coef(x)
    return tree.map(
        lambda _, h, q: tree.ratio(h * curvature, q),
        coef,
        along_rows(squares, coef),
        Structure(unit.penalty).curvature,
    )
