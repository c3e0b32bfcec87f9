"""What an automatic solve tries when its first method stops short, and why a run did."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sgdkit.core import checks, tree
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import anywhere
from sgdkit.engine.compiling import jit
from sgdkit.engine.status import Status
from sgdkit.methods.choice import bundle_for, is_affordable, next_choice
from sgdkit.methods.linear.sdca import SDCA
from sgdkit.problems.base import Problem, Traits, evaluate, split_start
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.problems.bounds.kinks import may_have_kinks
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.linear.model import axis_names, coefficient_names
from sgdkit.problems.linear.recession import falling_direction
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.solving.descent import records
from sgdkit.sweeps.solution import History, Solution

_MOST_WIDENED = 2**24  # entries of the data
_KINKS = (
    "The function may have kinks (from abs, max, a norm or a branch), at which gradient methods "
    "stop short. Move such terms into a penalty, such as L1 or TotalVariation, or into a "
    "LinearModel's loss; or smooth them; or give sk.Bundle more steps."
)
_TIP = (
    "The gradient is NaN at x0, as that of a norm or a square root is at 0. Start a little away "
    "from there, or move the term into a penalty, such as GroupL1."
)


def finished(
    solve: Callable, problem: Problem, first: Solution, x0: Tree, steps: Any, checkpoint: Any
) -> Solution:
    """Outside `jit`: the best that can be made of a run, with advice if it is still short."""
    if first.status in (Status.STALLED, Status.DIVERGED) and _starts_at_a_tip(problem, x0):
        checks.warn(_TIP)
        return first._replace(_advice=_TIP)
    if first._reason is not None and first.status == Status.MAX_STEPS:
        value_at, state = functools.partial(_value, problem), first.state.method_state
        if advice := first.method._advice(state, float(first.value), value_at):
            checks.warn(advice)
            return first._replace(_advice=advice)
    if first._test is None or first.status == Status.CONVERGED:
        return first
    if first.status == Status.MAX_STEPS and steps is not None:
        return first
    if advice := _without_minimiser(problem):
        return first._replace(_advice=advice)
    best = first
    if first._reason is not None:
        best = _with_surer_methods(solve, problem, first, x0, steps, checkpoint)
        best = _in_double_precision(solve, problem, best, steps)
    if best.status == Status.CONVERGED or is_linear(problem):
        return best
    return best._replace(_advice=_KINKS) if may_have_kinks(problem, pack(best.x)) else best


def finished_under_trace(solve: Callable, problem: Problem, first: Solution) -> Solution:
    """Under `jit` or `vmap`, where a function that may have kinks can go on to `Bundle`.

    The history, the state and the method stay those of the first run.
    """
    x = pack(first.x)
    if is_linear(problem) or not may_have_kinks(problem, x):
        return first
    if (method := bundle_for(x)) is None:
        return first
    done = jnp.asarray(first.status == Status.CONVERGED.value)
    old = x, first.value, first.gap, jnp.int32(first.status), jnp.int32(first.steps)

    def go_on() -> tuple:
        # A run that is done must not keep the others waiting, so its first test passes.
        new = solve(problem, method, x0=first.x, tol=jnp.where(done, 1e30, first._tol))
        better = ~done & ((new.status == Status.CONVERGED.value) | (new.value < first.value))
        found = pack(new.x), new.value, new.gap, jnp.int32(new.status), old[-1] + new.steps
        return tree.where(better, found, old)

    # Under `vmap` alone this is a plain number, and nothing is compiled that is not needed.
    if not tree.is_traced(pending := anywhere(~done)) and not pending:
        return first
    found = lax.cond(pending, go_on, lambda: old) if tree.is_traced(pending) else go_on()
    x, value, gap, status, steps = found
    return first._replace(x=unpack(x), value=value, gap=gap, status=status, steps=steps)


def _starts_at_a_tip(problem: Problem, x0: Tree) -> bool:
    """Return whether the loss is finite at the start while its gradient is not."""
    if x0 is None or is_linear(problem) or not problem.has_exact_gradient:
        return False
    loss, g = _loss_and_gradient(*split_start(problem, x0))
    leaves: list = tree.floats(g)
    return bool(np.isfinite(loss)) and any(np.isnan(leaf).any() for leaf in leaves)


def _without_minimiser(problem: Any) -> str | None:
    """Why a linear model has no minimiser, if that is what kept a run from converging."""
    if Traits.of(problem).attained or is_provable(problem):
        return None
    if (direction := falling_direction(problem)) is None:
        return None
    coef = np.asarray(Linear.of(problem).coef(direction))
    names = coefficient_names(coef.shape, *axis_names(problem))
    ends = np.copysign(np.inf, coef).ravel()
    moving = [
        f"{names[j]} (column {j * len(coef) // coef.size}) goes to {ends[j]:+}"
        for j in np.flatnonzero(coef)
    ]
    if not moving:
        return "No minimiser exists: the loss falls forever along the intercept. Check the targets."
    others = f", with {len(moving) - 5} more" if len(moving) > 5 else ""
    return (
        f"No minimiser exists: the loss falls forever as the coefficient of "
        f"{' and '.join(moving[:5])}{others}. Such columns separate the classes, or the zeros from "
        "the other targets. Add a penalty, or drop them."
    )


def _with_surer_methods(
    solve: Callable, problem: Problem, best: Solution, x0: Tree, steps: Any, checkpoint: Any
) -> Solution:
    """Go on with one method after another, for as long as each improves on the last."""
    while best.status != Status.CONVERGED and (other := next_choice(problem, best.method, best.x)):
        if (left := _left(steps, best)) == 0 or (left is None and not is_affordable(other, best.x)):
            break
        if isinstance(best.method, SDCA):  # It stalls only on rounding, which no method mends.
            best = _in_double_precision(solve, problem, best, steps)
            if best.status == Status.CONVERGED:
                break
        checkpoint = checkpoint and Path(checkpoint) / "second"
        start = x0 if best.status == Status.DIVERGED else best.x
        new = solve(problem, other, x0=start, steps=left, tol=best._tol, checkpoint=checkpoint)
        if not (new.status == Status.CONVERGED or new.value < best.value):
            break
        best = _after(best, new, f"a problem on which {type(best.method).__name__} stopped short")
    return best


def _in_double_precision(
    solve: Callable, problem: Problem, first: Solution, steps: Any
) -> Solution:
    """Finish a linear model that stalled in float32. The result is rounded back, and judged so."""
    if not (
        first.status == Status.STALLED and _can_widen(problem, first) and _left(steps, first) != 0
    ):
        return first
    tol = float(first._tol)
    with jax.enable_x64():
        # Dual ascent goes on from its dual point, and ignores x0.
        name, start = ("state", first.state) if isinstance(first.method, SDCA) else ("x0", first.x)
        wide, start = tree.astype((problem, start), np.float64)
        new = solve(wide, first.method, steps=_left(steps, first), tol=tol / 2, **{name: start})
        if name == "state":
            later = History(new.history.steps - first.steps, new.history.value)
            new = new._replace(steps=new.steps - first.steps, history=later)
        x = jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf, np.float32)), new.x)
        value = float(_value(wide, tree.astype(x, np.float64)))
    lost = max(value - float(new.value), 0) + tree.eps(x) * abs(value)
    if new.status != Status.CONVERGED or lost > tol * abs(value) / 2:
        return first
    numbers = jnp.float32(value), jnp.float32(float(new.gap) + lost)
    rounded = first._replace(
        x=x,
        value=numbers[0],
        gap=numbers[1],
        status=new.status,
        steps=new.steps,
        metrics=new.metrics,
    )
    rounded = rounded._replace(history=History(new.history.steps, np.float32(new.history.value)))
    return _after(first, rounded, f"{first._reason}, and finished in float64")


_value = jit(lambda problem, x: problem.value(x))
_loss_and_gradient = jit(lambda problem, x: evaluate(problem, problem.project(x), None))


def _can_widen(problem: Problem, first: Solution) -> bool:
    if not is_linear(problem) or mesh_of_rows(problem) or platforms.platform_of(problem) == "tpu":
        return False
    attainable = first._tol >= 32 * tree.eps(first.x) and tree.dtype(first.x) == np.float32
    return bool(attainable) and Linear.of(problem).design.entries <= _MOST_WIDENED


def _left(steps: Any, first: Solution) -> int | None:
    return None if steps is None else max(int(steps) - first.steps, 0)


def _after(first: Solution, second: Solution, reason: str) -> Solution:
    later = History(first.steps + second.history.steps, second.history.value)
    history, metrics = jax.tree.map(
        lambda *both: np.concatenate(both)[-records.CAPACITY :],
        (first.history, first.metrics),
        (later, second.metrics),
    )
    steps = first.steps + second.steps
    return second._replace(steps=steps, history=history, metrics=metrics, _reason=reason)
