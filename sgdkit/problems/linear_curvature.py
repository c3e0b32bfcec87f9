"""A linear model's second-order expansion, from each example's derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core.chunks import along_rows, weighted
from sgdkit.problems.quadratic import Model


def gradient(problem: Any, theta: Array, centre: Array | None) -> Array:
    theta = weighted(theta, problem.weights) / problem.size
    g = problem._design.precise_rmatvec(theta)
    if centre is not None:
        total = theta.sum(0)[None]
        g = jnp.concatenate([g - along_rows(centre, g) * total, total])
    return g.ravel()


def model(problem: Any, theta: Array, bend: Array) -> Model:
    """`bend` is each example's second derivative; for classes, a p that gives (Σp)diag(p) − ppᵀ."""
    design, centre, weights = problem._design, problem._centre(), problem.weights
    g = gradient(problem, theta, centre)
    if bend.ndim == 1:
        return Model(g, design.gram(weighted(bend, weights), centre) / problem.size, centre)
    pairs = design.class_gram(weighted(bend, None if weights is None else weights**0.5), centre)
    # A class's own block is the sum of its blocks with the others, which does not cancel.
    same = jnp.eye(bend.shape[1], dtype=bool)[None, :, None, :]
    pairs = jnp.where(same, 0, pairs.reshape((len(g) // bend.shape[1], bend.shape[1]) * 2))
    hessian = jnp.where(same, pairs.sum(3, keepdims=True), -pairs) / problem.size
    return Model(g, hessian.reshape(len(g), len(g)), centre)


def at(problem: Any, z: Array) -> Model:
    """The expansion where the predictions are z, for a scalar loss or the softmax."""
    bend = jax.nn.softmax(z) if z.ndim == 2 else problem.loss._bend(z, problem.b, jnp.ones_like(z))
    return model(problem, problem.loss._grad(z, problem.b), bend)
