"""Rough costs of a problem. They only space records, size tiles and choose methods."""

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
