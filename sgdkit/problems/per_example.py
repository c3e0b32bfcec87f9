"""Each example's own gradient, for the methods that remember or subtract them."""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem
from sgdkit.problems.examples import Examples
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear.structure import Linear, is_linear


def example_gradients(problem: Problem, x: Tree, batch: Array | None) -> Tree:
    """Weighted, and as compact as can be: for a linear model, one number for each output."""
    if is_linear(problem):
        return Linear.of(problem).rows(batch).slopes(x)
    if batch is None:
        batch = jnp.arange(cast(Examples, problem).size, dtype=jnp.int32)
    if is_a(problem, FiniteSum):
        rows, loss = problem._rows(batch), problem._one
    else:
        rows, loss = batch[:, None], problem.batch_loss
    return jax.vmap(lambda row: tree.floats(tree.widen(tree.grad(lambda x: loss(x, row), x))))(rows)


def sum_gradients(problem: Problem, x: Tree, gradients: Tree, batch: Array | None) -> Tree:
    """The sum of such gradients, shaped like `x`."""
    if is_linear(problem):
        return Linear.of(problem).rows(batch).transpose(gradients)
    return tree.with_floats(x, [leaf.sum(0) for leaf in gradients])


def gradient_change(problem: Problem, x: Tree, anchor: Tree, batch: Array) -> Tree:
    """The batch's gradient at `x`, less that at `anchor`."""
    if not is_linear(problem):
        return tree.sub(problem.grad(x, batch), problem.grad(anchor, batch))
    rows = Linear.of(problem).rows(batch)
    return rows.transpose((rows.slopes(x) - rows.slopes(anchor)) / len(batch))


def example_losses(problem: FiniteSum, x: Tree) -> Array:
    return jax.vmap(problem._one, (None, 0))(x, problem._rows(None))
