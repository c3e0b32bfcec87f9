"""When a sparse form may stand in for a method, and that form's step and refresh."""

from typing import Any

from jax import Array

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.core.part import is_a, overrides
from sgdkit.methods.sparse import scaled, stamped
from sgdkit.methods.sparse.base import suits
from sgdkit.methods.state import State
from sgdkit.problems.base import Problem


def stands_in(method: Any, problem: Problem) -> bool:
    """Whether the data is sparse, and the method's `update` is the one that its form repeats."""
    return suits(problem) and method.batch_size != "full" and not overrides(method, "update")


def has_constant_step(method: Any, state: State) -> bool:
    """The stamped forms catch a coordinate up in one go, which takes a constant step."""
    schedule = state.schedule if method.step_size is None else method.step_size
    return tree.is_scalar(schedule) or is_a(schedule, schedules.Constant)


def step(problem: Problem, state: Any, batch: Array, rate: Array) -> State:
    if isinstance(state, scaled.ScaledState):
        return scaled.step(problem, state, batch, rate)
    return stamped.step(problem, state, batch)


def refresh(problem: Problem, state: Any) -> State:
    return (
        state.flushed()
        if isinstance(state, scaled.ScaledState)
        else stamped.refresh(problem, state)
    )
