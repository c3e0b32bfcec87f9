"""The ways to solve on all the rows, from the quickest to the surest."""

from typing import Any

from sgdkit.core import tree
from sgdkit.core.packing import pack
from sgdkit.core.tree import Tree
from sgdkit.methods.choice import choose
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.problems.bounds.kinks import may_have_kinks
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.objective import Objective
from sgdkit.programming.constrained.augmented import AugmentedLagrangian, augmented
from sgdkit.programming.constrained.exact_penalty import ExactPenalty, bundle_of
from sgdkit.programming.constrained.task import Task, excess
from sgdkit.programming.constrained.units import MOST_PROBED


def exact_tasks(problem: Problem, constraints: list, x: Tree, tol: Any) -> list[Task]:
    """Each is tried only if those before it leave a point of the grid unsolved."""
    planes = ExactPenalty(problem, constraints, bundle_of(x), tol)
    measures = Objective(lambda x: excess(pack(x), constraints).sum())
    if may_have_kinks(problem, x) or may_have_kinks(measures, x):
        return [planes]
    relaxed = WithTerm(problem, augmented, None)
    method = choose(relaxed, x)[0]
    smooth = AugmentedLagrangian(problem, constraints, method, tol, is_provable(relaxed))
    return [smooth, planes] if tree.size(x) <= MOST_PROBED else [smooth]
