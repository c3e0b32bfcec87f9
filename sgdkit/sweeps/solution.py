"""The result of one run."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.module import Module, describe, static
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.sweeps.reports import page


def is_travelling(state: Any) -> Any:
    """Whether a run's method can tell from its memory that the run had not settled at its end."""
    memory = getattr(getattr(state, "method_state", None), "memory", None)
    return getattr(memory, "is_travelling", False)


class History(NamedTuple):
    """The objective at what would have been returned after each of these numbers of steps."""

    steps: Any
    value: Any


class Divergence(NamedTuple):
    """Where a run of `sweep_loop` turned to NaN."""

    array: str  # the path of the state's first array that held NaN
    sound_at: int  # the steps at the last check that it passed
    found_at: int

    def __str__(self) -> str:
        return (
            f"state{self.array} turned to NaN between steps {self.sound_at:,} and {self.found_at:,}"
        )


class Solution(Module):
    """What `solve` returns. Print it to see what happened.

    Attributes:
        x: The answer.
        value: The objective at `x`; `inf` if the run diverged.
        gap: A proven bound on value − optimum for a convex problem; `inf` where there is none.
        status: An `sk.Status`.
        steps: The steps taken, with those before a resumption.
        history: The records of this call, as `.steps` and `.value`.
        state: Pass it back to `solve` to go on. `state.x` is the last iterate.
        method: The method that ran.
        output: Which of the iterates, or which mean of them, `x` is.
        model_state: For a `Training`, the model's state after the last step.
        metrics: Each metric and log by name, laid out like `history.value`.
        divergence: For a run of `sweep_loop` whose state turned to NaN, the `.array` that held it,
            and the steps that it was last `.sound_at` and that the NaN was `.found_at`.

    >>> problem = sk.LinearModel([[1.0], [2.0]], [2.0, 4.0], sk.losses.Squared())
    >>> solution = sk.solve(problem, sk.GradientDescent(0.2), steps=1)
    >>> print(solution.x, solution.value, solution.status)
    [1.] 1.25 Status.MAX_STEPS
    """

    x: Tree
    value: Any
    gap: Any
    status: Any
    steps: Any
    history: History
    state: Any
    method: Any
    output: str = static(default="last")
    _test: str | None = static(default=None)
    _reason: str | None = static(default=None)
    _tol: Any = None
    model_state: Tree = dataclasses.field(default=None, kw_only=True)
    metrics: Any = dataclasses.field(default=None, kw_only=True)
    divergence: Divergence | None = static(default=None, kw_only=True)
    _advice: str | None = static(default=None, kw_only=True)  # for a run that stopped short

    def __repr__(self) -> str:
        if not (rows := self._rows()):
            return f"Solution(value={describe(self.value)}, status={describe(self.status)})"
        lines = (
            textwrap.fill(text, 100, initial_indent=f"  {name:8}", subsequent_indent=" " * 10)
            for name, text in rows.items()
        )
        return "\n".join(["Solution", *lines])

    def _repr_html_(self) -> str | None:
        return page.fragment([page.facts(rows)]) if (rows := self._rows()) else None

    def _rows(self) -> dict[str, str]:
        """Return the lines of its printout by name, if it is one run with known numbers."""
        if tree.is_traced(self) or np.ndim(self.value):
            return {}
        status = Status(int(self.status))
        rows = {
            "status": f"{status.name} after {int(self.steps):,} steps. {self._account(status)}",
            "value": f"{float(self.value):.7g}",
            "gap": self._gap_in_words(),
            "method": f"{self.method}" + (f", chosen for {self._reason}" if self._reason else ""),
            "x": f"{describe(self.x)}, output {self.output!r}",
        }
        if isinstance(self.method, str) and np.isinf(self.gap):
            del rows["gap"]
        if self.method is None:
            del rows["method"]
        return rows

    def _gap_in_words(self) -> str:
        if np.isinf(self.gap):
            return "inf: nothing is proven. That takes exact gradients, and a set or a penalty."
        return f"{float(self.gap):.3g}: a bound on value − optimum, if the problem is convex."

    def _account(self, status: Status) -> str:
        tol = None if self._tol is None else f"tol={float(self._tol):.3g}"
        if status == Status.CONVERGED and self._test == "stationarity":
            return f"x is stationary to {tol}, which is no proof of optimality."
        if status == Status.CONVERGED:
            return f"The {self._test} meets {tol}."
        if status == Status.MAX_STEPS:
            missed = f"That was not enough for {tol}. " if tol else ""
            if is_travelling(self.state):
                missed += "It was still travelling late in the run, so x may be far off. "
            way = "" if self.state is None else "To go on, pass state=solution.state."
            return missed + (self._advice or way)
        if status == Status.STALLED:
            return f"Progress stopped short of {tol}. {self._advice or self._cure()}"
        if status == Status.DIVERGED:
            cure = "Try a smaller step_size, and check x0 and the gradient for NaN."
            return f"The run blew up. {self._advice or cure}"
        if status == Status.PRUNED:
            return "The sweep stopped it, because other settings scored better."
        if status == Status.STOPPED:
            return "The sweep stopped it, because its score had stopped improving."
        if status == Status.INTERRUPTED:
            return "An exception ended the call before this run did."
        if status == Status.INFEASIBLE:
            return "No point meets all the constraints."
        return "The objective falls without bound."

    def _cure(self) -> str:
        others = "scale the columns, loosen tol, or check that the step is not too large and that"
        others += " a minimiser exists (separable classes need a penalty)."
        if np.asarray(self.value).dtype == np.float64:
            return f"Even float64 may be too coarse: {others}"
        switch = (
            "" if jax.config.jax_enable_x64 else 'jax.config.update("jax_enable_x64", True) and '
        )
        return f"Float32 may be too coarse: turn on x64 with {switch}float64 input, {others}"


class LinearSolution(Solution):
    """A `Solution` with a linear program's multipliers and residuals.

    `gap` is finite only if the multipliers prove a bound, which with unbounded variables rounding
    often prevents. `duality_gap` and the residuals are what `tol` is tested on.

    Attributes:
        dual: The multipliers of the rows of G, then of A.
        primal_residual: The largest violation of a row, relative to the size of its terms.
        dual_residual: The same for the reduced costs.
        duality_gap: The distance between the two objectives, with the worth of both violations.

    >>> print(sk.programming.linear_program([-1, -2], [[1, 1]], [3], upper=2).dual.round(2))
    [1.]
    """

    dual: Any = None
    primal_residual: Any = None
    dual_residual: Any = None
    duality_gap: Any = None

    def _gap_in_words(self) -> str:
        return (
            f"{float(self.gap):.3g} proven; duality gap {float(self.duality_gap):.3g}, residuals "
            f"{float(self.primal_residual):.3g} (primal), {float(self.dual_residual):.3g} (dual)."
        )

    def _account(self, status: Status) -> str:
        if status == Status.CONVERGED:
            return f"The duality gap and the residuals meet tol={float(self._tol):.3g}."
        if status == Status.MAX_STEPS:
            return "Give more steps or a looser tol, or use float64."
        return super()._account(status)
