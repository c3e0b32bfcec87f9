"""A linear model's second-order expansion, from each example's derivatives."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows, weighted
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.data import pairs
from sgdkit.data.dense import Dense, extended
from sgdkit.losses import Squared
from sgdkit.losses.classification import Softmax, own_class
from sgdkit.problems.base import Problem
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.quadratic import Model

_MOST_COPIED = 2**24  # entries of the data


def gradient(linear: Linear, theta: Array, centre: Array | None) -> Array:
    theta = weighted(theta, linear.weights) / linear.size
    g = linear.design.precise_rmatvec(theta)
    if centre is not None:
        total = theta.sum(0)[None]
        g = jnp.concatenate([g - along_rows(centre, g) * total, total])
    return g.ravel()


def model(linear: Linear, theta: Array, curvature: Array) -> Model:
    """`curvature` is each second derivative; for classes, a p that gives (Σp)diag(p) − ppᵀ."""
    found = _model(linear, theta, curvature)
    if found.centre is None:
        return found
    kept = ~_is_constant(found, jnp.abs(weighted(theta, linear.weights)).mean(0).ravel())
    hessian = jnp.where(kept[:, None] & kept[None, :], found.hessian, 0)
    return found._replace(gradient=jnp.where(kept, found.gradient, 0), hessian=hessian)


def _is_constant(found: Model, slope_sizes: Array) -> Array:
    """Whether centring left only rounding of a coefficient's column. Newton would chase that."""
    centre, outputs = jnp.append(jnp.abs(jnp.asarray(found.centre)), 0), len(slope_sizes)
    rounding = 64 * tree.eps(centre) * jnp.repeat(centre, outputs)
    own = np.arange(len(rounding))
    intercept = len(own) - outputs + own % outputs
    H = found.hessian
    curvature, shared, whole = H[own, own], H[own, intercept], H[intercept, intercept]
    return (
        (curvature <= rounding**2 * whole)
        & (jnp.abs(shared) >= 0.9999 * jnp.sqrt(curvature) * jnp.sqrt(whole))
        & (jnp.abs(found.gradient) < rounding * slope_sizes[own % outputs])
    )


def _model(linear: Linear, theta: Array, curvature: Array) -> Model:
    design, centre, weights = linear.design, linear.centre(), linear.weights
    g = gradient(linear, theta, centre)
    if curvature.ndim == 1:
        even, curvature = curvature.min() > 1e-3 * curvature.max(), weighted(curvature, weights)

        def root() -> Array:
            dense = isinstance(design, Dense)
            rows = design.matrix if dense else design.columns_at(jnp.arange(linear.columns))
            return extended(rows, centre) * jnp.sqrt(curvature.clip(0) / linear.size)[:, None]

        fits = linear.mesh is None and linear.size * linear.columns <= _MOST_COPIED
        fits &= linear.loss.task == "regression"  # A classifier's curvature is seldom even.
        hessian = _hessian(linear, curvature, centre) if linear.gram is None else linear.gram
        return Model(g, hessian, centre, root if fits else None, even)
    if linear.b.ndim == 2:  # Several targets have a block each, and nothing between them.
        blocks = lax.map(lambda h: _hessian(linear, h, centre), weighted(curvature, weights).T)
        same = jnp.eye(len(blocks), dtype=bool)[None, :, None, :]
        hessian = jnp.where(same, blocks.transpose(1, 0, 2)[..., None], 0)
        return Model(g, hessian.reshape(len(g), len(g)), centre)
    pairs = design.class_gram(
        weighted(curvature, None if weights is None else weights**0.5), centre
    )
    # A class's own block is the sum of its blocks with the others, which does not cancel.
    same = jnp.eye(curvature.shape[1], dtype=bool)[None, :, None, :]
    pairs = jnp.where(
        same, 0, pairs.reshape((len(g) // curvature.shape[1], curvature.shape[1]) * 2)
    )
    hessian = jnp.where(same, pairs.sum(3, keepdims=True), -pairs) / linear.size
    return Model(g, hessian.reshape(len(g), len(g)), centre, shift_free=True)


def _hessian(linear: Linear, curvature: Array, centre: Array | None) -> Array:
    if linear.is_sparse and pairs.are_few(linear.design):
        forms = functools.partial(pairs.gram, linear.design), linear.design.gram
        return platforms.on_cpu(*forms, curvature, centre) / linear.size
    return linear.design.gram(curvature, centre) / linear.size


def has_constant_hessian(problem: Problem) -> bool:
    linear = Linear.of(problem) if is_linear(problem) else None
    return linear is not None and is_a(linear.loss, Squared) and linear.b.ndim == 1


def with_hessian(problem: Problem) -> Problem:
    """Least squares with its Hessian worked out once, for many solves on the same rows."""
    linear = Linear.of(problem)
    return problem._replace(_gram=at(linear, jnp.zeros_like(linear.b)).hessian)


def at(linear: Linear, z: Array) -> Model:
    """The expansion where the predictions are z, for a scalar loss or the softmax."""
    curvature = (
        jax.nn.softmax(z)
        if linear.loss.task == "multiclass"
        else linear.loss.hessian_product(z, linear.b, jnp.ones_like(z))
    )
    return model(linear, linear.loss.grad(z, linear.b), curvature)


def along_line(linear: Linear, z: Array, dz: Array) -> Callable[[Array], tuple[Array, Array]]:
    """The mean loss's first two derivatives in t, where the predictions are z + t dz."""
    loss, b = linear.loss, linear.b

    def mean(values: Array) -> Array:
        return weighted(values, linear.weights).sum() / len(z)

    if not is_a(loss, Softmax):
        return lambda t: (
            mean(loss.grad(z + t * dz, b) * dz),
            mean(loss.hessian_product(z + t * dz, b, dz) * dz),
        )
    # With the classes first, XLA:CPU sums over them several times as fast.
    scores, changes, own = lax.optimization_barrier((z.T, dz.T, own_class(z, b).T))
    margins = changes - jnp.where(own, changes, 0).sum(0, keepdims=True)

    def mean_and_variance(t: Array) -> tuple[Array, Array]:
        p = jax.nn.softmax(scores + t * changes, axis=0)
        slopes = (p * margins).sum(0)
        return mean(slopes), mean((p * jnp.square(margins - slopes[None])).sum(0))

    return mean_and_variance


def expansion(problem: Problem, x: Tree) -> Model:
    """The second-order expansion of any problem's f."""
    if is_linear(problem):
        linear = Linear.of(problem)
        if linear.loss.task != "multiclass" or is_a(linear.loss, Softmax):
            return at(linear, linear.scores(x))

    def slope_twice(flat: Array) -> tuple[Array, Array]:
        return (tree.ravel(problem.grad(tree.unravel(flat, tree.widen(x)))),) * 2

    hessian, slope = jax.jacfwd(slope_twice, has_aux=True)(tree.ravel(x))
    # Second derivatives overflow, or are 0/0, in places where the gradient is sound.
    return Model(slope, jnp.where(jnp.isfinite(hessian), hessian, 0))
