"""The updates that a method and its optax form share. None knows of problems or of states."""

import functools

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.part import is_a
from sgdkit.core.tree import Number, Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import update_when
from sgdkit.mirrors import Euclidean, Mirror, MirrorOnSet, PNorm
from sgdkit.penalties import L1, Penalty
from sgdkit.penalties.base import prox
from sgdkit.sets import Set, Simplex
from sgdkit.sets.base import SetTraits, check_complex, project
from sgdkit.sets.boxes import is_box

METRIC_FLOOR = 1e-6


def adagrad_steps(squares: Tree, rate: Number, epsilon: Number, constraint: Set | None) -> Tree:
    """α/(√Σg² + ε), the step in each coordinate.

    A set that couples coordinates needs a metric whose range float32 can resolve, so there each
    root is at least a millionth of the largest.
    """
    roots = tree.map(lambda s, epsilon: jnp.sqrt(s) + epsilon, squares, epsilon)
    if not (constraint is None or is_box(constraint)):
        roots = tree.map(jnp.maximum, roots, METRIC_FLOOR * tree.max(jnp.abs, roots))
    # A rate of exactly 0, as in a warm-up, would leave no metric to project in.
    least = float(jnp.finfo(tree.dtype(squares)).tiny) ** 0.5
    return tree.map(lambda root, rate: jnp.maximum(rate, least) / root, roots, rate)


def adam_moments(moments: tuple, g: Tree, count: Count, b1: Number, b2: Number) -> tuple:
    """The new means of g and of g²; and the same without the bias of their start at 0."""
    first = tree.map(lambda m, g, b: b * m + (1 - b) * g, moments[0], g, b1)
    second = tree.map(lambda v, g, b: b * v + (1 - b) * g * g, moments[1], g, b2)
    k = count.to_float(tree.dtype(first)) + 1
    unbiased = [
        tree.map(jnp.multiply, moment, 1 / (1 - jnp.asarray(b, k.dtype) ** k))
        for moment, b in ((first, b1), (second, b2))
    ]
    return (first, second), unbiased


def dual_averaging_point(
    mirror: MirrorOnSet,
    penalty: Penalty | None,
    origin: Tree,
    total: Tree,
    rate: Array,
    weight: Array,
) -> Tree:
    """argmin over the set of ⟨total, u⟩ + weight · r(u) + D_h(u, x₀)/α, for origin = ∇h(x₀)."""
    theta = tree.add_scaled(origin, -rate, total)
    if mirror.is_euclidean:
        return prox(penalty, mirror.constraint, theta, rate * weight)
    return mirror.next_point(prox(penalty, None, theta, rate * weight))[0]


def check_dual_averaging(mirror: Mirror, penalty: Penalty | None, constraint: Set | None) -> None:
    """Under the p-norm, ℓ1 is a soft threshold of the dual point; nothing else is as simple."""
    from_threshold = is_a(mirror, PNorm) and is_a(penalty, L1)
    from_threshold &= not is_a(constraint, Simplex)
    if not (penalty is None or is_a(mirror, Euclidean) or from_threshold):
        raise ValueError(
            f"Dual averaging has no exact step for the penalty {penalty} under {mirror}. "
            "Use the Euclidean map, or mirror descent, which takes the penalty's subgradient."
        )


def frank_wolfe_step(constraint: Set, x: Tree, rate: Array, g: Tree, count: Count) -> Tree:
    check_complex(constraint, x)
    # 0 × g passes on a NaN, which picking a corner would hide.
    corner = tree.add_scaled(constraint.linear_minimizer(g), 0.0, g)
    x = tree.map(lambda x, s, rate: (1 - rate) * x + rate * s, x, corner, rate.clip(max=1))
    # Each step shrinks the drift by 1 − α, so only short steps let it build up.
    return without_drift(constraint, x, drift_is_due(count) & (rate < 0.01))


def contraction(curvatures: tuple[Array, Array], rate: Array) -> Array:
    """1 − μα, where the prox of an ℓ2 penalty shortens α as if the penalty were part of L."""
    mu, in_prox = curvatures
    return jnp.maximum(1 - mu * rate / (1 + rate * in_prox), 0)


def without_drift(constraint: Set | None, x: Tree, due: Array) -> Tree:
    """A running mixture of feasible points, projected when `due`: its rounding errors add up."""
    if constraint is None:
        return x
    nearest = functools.partial(project, constraint)
    if SetTraits.of(constraint).iterative:
        return update_when(due, nearest, x)
    # A GPU projects sooner than it waits to learn whether it should.
    return platforms.on_gpu(
        lambda x: tree.where(due, nearest(x), x), lambda x: update_when(due, nearest, x), x
    )


def drift_is_due(count: Count) -> Array:
    """Every 64 steps, which keeps the drift within the rounding that `contains` allows."""
    return count.low % 64 == 63
