"""How much of an averaged run's error is left over from its start.

Near the minimiser, the steps shrink the error along a direction of curvature λ by exp(−λΣα). The
mean of the iterates keeps the mean φ(λ) of those factors, so with H the Hessian

    x̄ − x* = φ(H)(x₀ − x*) = φ(H)(1 − φ(H))⁻¹(x₀ − x̄),

apart from noise. A few products with H, from x₀ − x̄ on, give that vector in O(d) memory.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit import schedules
from sgdkit.core import checks, tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry

_PRODUCTS = 16
_ROWS, _BATCH = 4096, 256


def warn_if_large(
    problem: Problem, schedule: schedules.Power, steps: int, x0: Tree, mean: Tree, upper: Tree
) -> None:
    """Warn if the drift is more than half the distance from `mean` to `upper`."""
    half = np.asarray(tree.ravel(tree.sub(upper, mean)), float)
    left = np.abs(drift(problem, schedule, steps, x0, mean, float(np.linalg.norm(half))))
    if (late := (left > half / 2) & (half > 0)).any():
        worst = int(np.argmax(np.where(late, left / np.where(late, half, 1), 0)))
        checks.warn(
            f"The run is still drifting from its start, so the intervals may miss: entry {worst} "
            f"of the flattened x has about {left[worst]:.2g} to go, and an interval of "
            f"±{half[worst]:.2g}. Standardise the columns, or give the schedule a larger initial "
            "step, or take more steps."
        )


def drift(
    problem: Problem, schedule: schedules.Power, steps: int, x0: Tree, mean: Tree, reach: float
) -> np.ndarray:
    """The error that the start leaves in each entry of `mean`, along the slow directions.

    Curvature is measured by differences of gradients `reach` apart, and not by differentiating
    them: a smooth expectation may have samples with kinks, or only an oracle.
    """
    way_back = np.asarray(tree.ravel(tree.sub(x0, mean)), float)
    if not (distance := np.linalg.norm(way_back)) > 0:
        return way_back
    reach = max(reach, tree.eps(mean) ** 0.5 * float(tree.norm(mean)))

    def product(v: np.ndarray) -> np.ndarray:
        move = (reach * v).astype(tree.dtype(mean))
        return np.asarray(_gradient_change(problem, mean, move), float) / (2 * reach)

    basis, hessian = _lanczos(product, way_back / distance)
    if not (np.isfinite(hessian).all() and hessian.any()):  # The samples tell nothing.
        return np.zeros_like(way_back)
    curvatures, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    kept = _share_kept(schedule, steps, curvatures)
    # A start that is forgotten early widens the intervals by more than the error that it leaves.
    kept = np.where(kept > 0.05, kept, 0)
    return distance * (vectors @ (kept / (1 - kept) * vectors[0])) @ basis


def _lanczos(product: Callable, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span `first` and its repeated products, and the operator on them."""
    basis, images = first[None], [product(first)]
    while len(basis) < min(_PRODUCTS, len(first)):
        new = images[-1]
        for _ in range(2):
            new = new - (basis @ new) @ basis
        if not np.linalg.norm(new) > 1e-6 * np.linalg.norm(images[-1]):
            break
        basis = np.vstack([basis, new / np.linalg.norm(new)])
        images.append(product(basis[-1]))
    return basis, basis @ np.transpose(images)


def _share_kept(schedule: schedules.Power, steps: int, curvatures: np.ndarray) -> np.ndarray:
    """φ at each curvature, with the sums taken as integrals. It stays below 1, even where flat."""
    k, rise = np.geomspace(1, steps + 1, 512), 1 - float(schedule.power)
    total_step = float(schedule.initial) * (k**rise - 1) / rise
    factors = np.exp(-np.outer(curvatures.clip(0), total_step))
    return (np.trapezoid(factors, k) / steps).clip(max=0.999)


@jit
@full_precision
def _gradient_change(problem: Problem, x: Tree, move: Array) -> Array:
    """From x − move to x + move, on the same samples."""

    def gradient(batch: Tree, point: Array) -> Array:
        at = tree.unravel(point, x)
        return tree.ravel(Geometry.of(problem).with_penalty(problem.grad(at, batch), at))

    def change(batch: Tree) -> Array:
        ends = jnp.stack([tree.ravel(x) + move, tree.ravel(x) - move])
        return jnp.subtract(*lax.map(functools.partial(gradient, batch), ends))

    if problem.has_exact_gradient:
        return change(None)
    keys = jax.random.split(jax.random.key(0), max(_ROWS, 8 * len(move)) // _BATCH)
    total = lax.scan(
        lambda total, key: (total + change(problem.sample(key, _BATCH)), None), 0 * move, keys
    )[0]
    return total / len(keys)
