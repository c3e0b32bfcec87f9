"""What an automatic solve tries, outside `jit`, when its first method stops short."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.engine.status import Status
from sgdkit.methods.choice import next_choice
from sgdkit.methods.linear.sdca import SDCA
from sgdkit.problems.base import Problem
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.run.descent import records
from sgdkit.run.solution import History, Solution

_MOST_WIDENED = 2**24  # entries of the data


def with_surer_methods(
    solve: Callable, problem: Problem, best: Solution, x0: Tree, steps: Any, checkpoint: Any
) -> Solution:
    """Go on with one method after another, for as long as each improves on the last."""
    while best.status != Status.CONVERGED and (other := next_choice(problem, best.method, best.x)):
        if (left := _left(steps, best)) == 0:
            break
        if isinstance(best.method, SDCA):  # It stalls only on rounding, which no method mends.
            best = in_double_precision(solve, problem, best, steps)
            if best.status == Status.CONVERGED:
                break
        checkpoint = checkpoint and Path(checkpoint) / "second"
        start = x0 if best.status == Status.DIVERGED else best.x
        new = solve(problem, other, x0=start, steps=left, tol=best._tol, checkpoint=checkpoint)
        if not (new.status == Status.CONVERGED or new.value < best.value):
            break
        best = _after(best, new, f"a problem on which {type(best.method).__name__} stopped short")
    return best


def in_double_precision(solve: Callable, problem: Problem, first: Solution, steps: Any) -> Solution:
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
        x=x, value=numbers[0], gap=numbers[1], status=new.status, steps=new.steps
    )
    rounded = rounded._replace(history=History(new.history.steps, np.float32(new.history.value)))
    return _after(first, rounded, f"{first._reason}, and finished in float64")


_value = jax.jit(lambda problem, x: problem.value(x))


def _can_widen(problem: Problem, first: Solution) -> bool:
    if not is_linear(problem) or mesh_of_rows(problem) or platforms.platform_of(problem) == "tpu":
        return False
    attainable = first._tol >= 32 * tree.eps(first.x) and tree.dtype(first.x) == np.float32
    return bool(attainable) and Linear.of(problem).design.entries <= _MOST_WIDENED


def _left(steps: Any, first: Solution) -> int | None:
    return None if steps is None else max(int(steps) - first.steps, 0)


def _after(first: Solution, second: Solution, reason: str) -> Solution:
    later = History(first.steps + second.history.steps, second.history.value)
    pairs = zip(first.history, later, strict=True)
    history = History(*(np.append(*both)[-records.CAPACITY :] for both in pairs))
    return second._replace(steps=first.steps + second.steps, history=history, _reason=reason)
