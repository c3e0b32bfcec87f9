"""Calls of each part that may be the user's, by which the engine tells that one has changed."""

from collections.abc import Callable
from typing import Any

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.part import defines
from sgdkit.core.tree import Tree
from sgdkit.engine.compiling import holds_code
from sgdkit.engine.program import Trial
from sgdkit.engine.saving.probes import at_later_counts, nearby
from sgdkit.methods.rule import Rule
from sgdkit.methods.sparse.base import LazyState
from sgdkit.methods.state import State
from sgdkit.problems.base import Problem, evaluate
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.training import Training, with_forward_pass


def of_problem(problem: Problem) -> dict[str, Callable[[Problem, Tree, Any], Tree]]:
    """Functions of the problem, a point and a batch."""
    parts = {
        "the loss": (loss, problem._replace(penalty=None, constraint=None)),
        "the constraint": (_constraint, problem.constraint),
        "the penalty": (_penalty, problem.penalty),
    }
    return {name: probe for name, (probe, part) in parts.items() if holds_code(part)}


def loss(problem: Problem, x: Tree, batch: Any) -> tuple:
    (value, slope), *state = with_forward_pass(problem, x, batch, lambda p: evaluate(p, x, batch))
    if batch is None or isinstance(problem, Training):
        return value, slope, state
    return value, slope, problem.full_loss(x)


def _constraint(problem: Problem, x: Tree, _: Any) -> tuple:
    geometry, far = Geometry.of(problem), tree.map(lambda leaf: 1 - 8 * leaf, x)
    has_vertices = defines(problem.constraint, "linear_minimizer")
    vertex = problem.constraint.linear_minimizer(geometry.coef(far)) if has_vertices else None
    return geometry.project(x), geometry.project(far), vertex, geometry.contains(x)


def _penalty(problem: Problem, x: Tree, _: Any) -> tuple:
    return Geometry.of(problem).penalty_value(x), problem.prox(x, 0.125)


def step(rule: Rule, state: State, batch: Any) -> tuple:
    """All that a step and a record ask of the method, and of the loss."""
    value = None if isinstance(rule.problem, Training) else rule.problem.full_loss(state.x)
    return rule.advance(rule.refreshed(state), batch), rule.method.dual(rule.problem, state), value


def moves(rule: Rule, state: State, batch: Any, trial: Trial) -> tuple:
    state = state if isinstance(state, LazyState) else state.replace(x=nearby(state.point))

    def move(memory: Any, count: Count) -> list:
        before = state._replace(count=count, memory=memory)
        return tree.floats(tree.sub(rule.advance(rule.refreshed(before), batch)[0].x, before.x))

    return at_later_counts(move, state.memory, trial)
