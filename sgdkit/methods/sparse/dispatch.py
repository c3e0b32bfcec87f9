"""Which sparse form stands in for a method, and that form's step and refresh."""

from typing import Any

from jax import Array

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.methods.sparse import scaled, stamped
from sgdkit.methods.sparse.base import suits
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem

__all__ = ["refresh", "start", "step", "suits"]


def start(method: Any, setup: Setup, state: State, schedule: Any) -> State | None:
    """The first sparse state, or `None` if the method has no sparse form for this run."""
    form, output = method._sparse_form, setup.output
    if not (form and suits(setup.problem)) or setup.batch_size == "full":
        return None
    if form == "sgd":
        fits = output in scaled.OUTPUTS and not isinstance(schedule, schedules.Polyak)
        return scaled.init(setup, state) if fits else None
    if not (tree.is_scalar(schedule) or is_a(schedule, schedules.Constant)):
        return None
    rate = method.rate(state)
    if form == "adagrad" and output in ("last", "mean", "step_weighted"):
        return stamped.init_adagrad(setup, state, rate, method.epsilon)
    if form == "svrg" and output == "last":
        return stamped.init_svrg(
            setup, state, rate, method._round_length(setup), method.anchor == "mean"
        )
    if form == "saga" and output == "last":
        return stamped.init_saga(setup, state, rate, method._period(setup.problem))
    return None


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
