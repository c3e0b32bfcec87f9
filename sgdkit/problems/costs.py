"""Rough costs of a problem. They only space records, size tiles and choose methods."""

from typing import Any

import jax
from jax import Array

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem
from sgdkit.problems.examples import Examples
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.linear.model import LinearModel
from sgdkit.problems.linear.structure import Linear
from sgdkit.problems.objective import Objective
from sgdkit.problems.training import VALUE_BATCH, Training


def gradient_cost(problem: Problem, x: Tree, batch_size: int | str) -> float:
    """The operations in one gradient."""
    size, full = tree.size(x), isinstance(batch_size, str)
    if isinstance(problem, Training):
        return 6.0 * size * (min(problem.size, 4 * VALUE_BATCH) if full else int(batch_size))
    if isinstance(problem, Examples):
        rows = problem.size if full else int(batch_size)
        if isinstance(problem, LinearModel):
            linear = Linear.of(problem)
            per_row = linear.design.entries / linear.size * (8 if linear.is_sparse else 1)
            return rows * (4 * per_row + 40) * (tree.size(linear.coef(x)) / linear.columns)
        return 4.0 * rows * max(size, tree.size(problem.data) / problem.size)  # type: ignore[attr-defined]
    if isinstance(problem, Objective):
        return 4.0 * (size + tree.size(problem.args))
    sampled = isinstance(problem, Expectation) and problem._exact_value is None
    rows = int(batch_size) if not full else problem._value_samples if sampled else 1  # type: ignore[attr-defined]
    return rows * (200 + 40.0 * size)


def scratch_bytes(problem: Problem, x: Tree, batch_size: int | str) -> float:
    """The memory that one run needs for a gradient or a value."""
    if isinstance(problem, Training):
        batch = jax.eval_shape(lambda: problem.sample(jax.random.key(0), batch_size))
        # What the backward pass keeps: the activations, which a value's batches need too.
        kept = jax.eval_shape(lambda x, batch: _backward(problem, x, batch), x, batch)
        activations = max(tree.nbytes(kept) - tree.nbytes(x), 0)
        return 4.0 * tree.nbytes(x) + 2 * activations * max(1, VALUE_BATCH / int(batch_size))
    if not isinstance(problem, LinearModel):
        return 4.0 * tree.nbytes(x) + 2**16
    linear = Linear.of(problem)
    per_row = tree.nbytes(linear.coef(x)) / linear.columns
    return 4.0 * tree.nbytes(x) + per_row * (
        6 * linear.size + linear.design.entries * linear.is_sparse
    )


def _backward(problem: Problem, x: Tree, batch: Any) -> list:
    def loss(floats: list) -> Array:
        return problem.batch_loss(tree.with_floats(x, floats), batch)

    return tree.floats(jax.vjp(loss, tree.floats(x))[1])
