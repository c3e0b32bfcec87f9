"""The held-out loss of a fit, measured alike at every value of a path."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.losses.comparison import changes_loss, dropped_terms, warn_if_incomparable
from sgdkit.problems.base import Problem
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear.constants import objective_floor
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.per_example import example_losses


def check_key(problem: Problem, key: str) -> None:
    """Refuse a key whose fits have no common measure, and say which measure the loss's keys get."""
    if key in ("problem.loss", "problem.b", "problem.weights"):
        raise ValueError(
            f"cv cannot choose among values of {key}: each would be scored in another way, so the "
            "scores cannot be compared. Use sk.sweep, with a score= on held-out data."
        )
    if changes_loss(key) and not _has_whole_likelihood(problem):
        loss = vars(problem)["loss"]
        warn_if_incomparable([key], f"Every fit is scored by the problem's own loss, {loss}.")


def _has_whole_likelihood(problem: Problem) -> bool:
    if not is_linear(problem):
        return False
    linear = Linear.of(problem)
    return jax.eval_shape(dropped_terms, linear.loss, linear.b) is not None


@functools.partial(jit, static=1)
@full_precision
def mean_loss(key: str, given: Any, fitted: Any, x: Tree, test: Array) -> Array:
    """Of `x`, which solves `fitted`: the problem that was `given`, with another value at `key`."""
    problem = fitted._replace(weights=test, penalty=None)
    if changes_loss(key):
        if _has_whole_likelihood(problem):
            linear = Linear.of(problem)
            terms = cast(Array, dropped_terms(linear.loss, linear.b))
            return problem.full_loss(x) + linear.mean(terms).sum()
        problem = problem._replace(loss=given.loss)
    # The least possible loss differs between folds, and would hide their agreement.
    floor = objective_floor(problem)
    return problem.full_loss(x) - (0 if floor is None else floor)


def worst_row(problem: Any, x: Tree, test: np.ndarray) -> int | None:
    """The held-out row of the largest loss, where a problem can tell its rows' losses apart."""
    problem = problem._replace(weights=jnp.asarray(test))
    if is_linear(problem):
        linear = Linear.of(problem)
        losses = linear.losses(linear.scores(x))
    elif is_a(problem, FiniteSum):
        losses = example_losses(problem, x)
    else:
        return None
    return int(np.where(test > 0, losses, -np.inf).argmax())
