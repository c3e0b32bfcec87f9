"""Directions along which a linear model's loss falls forever, so that it has no minimiser."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.penalties.elastic import elastic_parts
from sgdkit.problems.base import Problem
from sgdkit.problems.linear.structure import Linear, coef_shape
from sgdkit.sets.boxes import Box

_MOST_ENTRIES = 2**21  # of the linear program
_FAR = 60.0  # a score at which every loss has the slope that it keeps


def escape(problem: Problem, x: Tree, move: Tree) -> tuple[Array, Array]:
    """Whether Newton's `move` still carries some scores far; and whether rounding will hide it.

    Near a minimiser the move changes no score that matters. On an exponential tail it changes the
    score by about 1 at every step, however little that gains.
    """
    linear = Linear.of(problem)
    z, dz = linear.scores(x), linear.change(move)
    if linear.loss.task == "multiclass":
        dz -= dz.mean(1, keepdims=True)
    signs = jnp.where(dz < 0, -1, jnp.ones_like(dz))
    gains, curvatures = (
        (v * linear.loss.hessian_product(z, linear.b, v)).reshape(len(z), -1).sum(1)
        for v in (dz, signs)
    )
    strides = jnp.square(dz).reshape(len(z), -1).max(1)
    far = (strides > 0.25**2).astype(z.dtype)
    gain, far_gain, far_strides, usual = linear.mean(
        jnp.stack([gains, far * gains, far * strides, curvatures], 1)
    )
    return far_gain > 0.01 * gain, far_gain < 1000 * tree.eps(z) * usual * far_strides


def falling_direction(problem: Problem) -> Tree:
    """A sparse direction in which no example's loss rises and some fall; `None` if none is found.

    It is the solution of a linear program on the host.
    """
    from scipy import optimize, sparse  # Importing these is slow, and few runs get here.

    linear, shape = Linear.of(problem), coef_shape(problem)
    outputs, limits = int(np.prod(shape[1:])), _limits(problem)
    if limits is None or linear.mesh or linear.size * linear.columns * outputs > _MOST_ENTRIES:
        return None
    rows = np.asarray(linear.design.columns_at(jnp.arange(linear.columns)), float)
    rows = np.c_[rows, np.ones(len(rows))] if linear.intercept else rows
    counted = slice(None) if linear.weights is None else np.asarray(linear.weights) > 0
    rows, b = rows[counted], np.asarray(linear.b)[counted]
    sizes = np.abs(rows).max(0).clip(1e-300)
    scores = sparse.kron(rows / sizes, sparse.identity(outputs), "csr")
    if linear.loss.task == "multiclass":
        own = np.repeat(np.arange(len(b)) * outputs + b, outputs)
        gains, fixed = scores[own] - scores, scores[:0]
    else:
        up, down = (
            np.ravel(side * linear.loss.grad(np.full_like(b, side * _FAR), b) <= 0)
            for side in (1, -1)
        )
        gains = sparse.vstack([scores[up & ~down], -scores[down & ~up]])
        fixed = scores[~up & ~down]

    # The unknowns are the direction's positive and negative parts. The intercept costs little.
    extra = outputs * linear.intercept
    costs = np.r_[np.ones(scores.shape[1] - extra), np.full(extra, 1e-3)]
    room = np.concatenate([np.r_[limit, np.full(extra, np.inf)] for limit in limits])
    matrix = sparse.vstack([sparse.csr_matrix(gains.sum(0)), gains, fixed])
    least = np.r_[max(gains.shape[0], 1), np.zeros(matrix.shape[0] - 1)]
    most = np.r_[np.full(1 + gains.shape[0], np.inf), np.zeros(fixed.shape[0])]
    found = optimize.milp(
        np.tile(costs, 2),
        constraints=(sparse.hstack([matrix, -matrix]), least, most),
        bounds=(0, room),
        options={"time_limit": 5},
    )
    if not found.success:
        return None
    direction = np.subtract(*found.x.reshape(2, -1, *shape[1:]))
    direction = (
        np.where(np.abs(direction) > 1e-7 * np.abs(direction).max(), direction, 0).T / sizes
    ).T
    return linear.join(direction[: linear.columns], direction[-1])


def _limits(problem: Problem) -> list[Any] | None:
    """How far each coefficient may go up and down for free: 0 or ∞. `None` if that is not known."""
    parts, box, shape = elastic_parts(problem.penalty), problem.constraint, coef_shape(problem)
    if parts is None or not is_a(box, Box | None):
        return None
    free = sum(np.asarray(part) for part in jax.tree.leaves(parts)) == np.zeros(shape)
    ends = (np.inf, np.inf) if box is None else (box.upper, box.lower)
    return [np.where(free & np.isinf(end), np.inf, 0).ravel() for end in ends]
