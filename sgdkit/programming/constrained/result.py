"""The result of minimising subject to constraints."""

import dataclasses
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.sweeps.printing import aligned, shown

_MOST_ROWS = 40
_ACCOUNTS = {
    Status.CONVERGED: "To within tol the limits are met, and if all is convex the value is least.",
    Status.MAX_STEPS: "All the steps were taken, and the value is not proven to be within tol.",
    Status.STALLED: "Progress stopped short of tol. Loosen it, or use float64.",
    Status.DIVERGED: "The run blew up. Try a smaller step_size, and check the functions for NaN.",
}


def overshoot_advice(names: str) -> str:
    return (
        f"The multiplier of {names} overshot, so that x leaves room under the limit and is far "
        "from the best. Give more steps or larger batches, scale the columns, or start nearer."
    )


@dataclasses.dataclass(frozen=True, repr=False)
class ConstrainedSolution:
    """What `solve_constrained` returns. Print it to see how each limit stands.

    From `residual` on, an array has an entry for each output of each constraint, in order. With
    `grid=`, every field has the grid's axes in front.

    Attributes:
        x, value, model_state: As in `Solution`.
        gap: A proven bound on value − optimum, if the problem and the constraints are convex;
            `inf` where there is none. A value can be below the optimum while a limit is broken.
        status: `CONVERGED` only if no limit is broken. `INFEASIBLE` if some cannot be met.
        residual: The constraint's measure on all its rows or samples, less its limit.
        broken: Whether that is above 0, or for an `Equality` off 0, by more than `tol` allows.
        infeasible: Whether it is one of the limits that no point can meet together. Like `gap`,
            it rests on convexity.
        multipliers: How much the least value falls for each unit that the limit is raised. They
            are only as good as x is, and after `STALLED` may mean nothing.
        fresh_residual: For a sampled constraint, the residual on fresh samples; else `residual`.
        violation_rate: The share of those samples, or of the rows, with fun above the limit.
        violation_bound: For samples, an upper bound on its true chance, at the given confidence.
        grid: Each key's values along its axis.

    >>> import jax
    >>> covered = sk.programming.ExpectationConstraint(lambda x, demand: demand - x)
    >>> result = sk.programming.solve_constrained(sk.Objective(lambda x: x), covered, x0=0.0,
    ...                                           sampler=jax.random.uniform)
    >>> print(f"{result.x:.1f}", result.violation_rate.round(1), result.multipliers.round(1))
    0.5 [0.5] [1.]
    """

    x: Tree
    value: Any
    status: Any
    residual: np.ndarray
    fresh_residual: np.ndarray
    violation_rate: np.ndarray
    violation_bound: np.ndarray
    _: dataclasses.KW_ONLY
    gap: Any = np.inf
    multipliers: Any = None
    broken: Any = None
    infeasible: Any = None
    model_state: Tree = None
    grid: Any = None
    _overshot: Any = None  # whether an entry has both a multiplier and room to spare
    _resolution: Any = 0.0  # how much rounding x changes the value, if that is more than tol
    _names: tuple[str, ...] = ()  # of the entries
    _points: tuple[dict, ...] = ()  # the labels of the grid's

    def __repr__(self) -> str:
        if not self._names:  # It was pickled by an earlier release.
            return f"ConstrainedSolution(value={self.value}, status={self.status})"
        rows = self._by_point() if np.ndim(self.value) else self._by_entry()
        more = [f"  … and {len(rows) - _MOST_ROWS - 1} more"] if len(rows) > _MOST_ROWS + 1 else []
        summary = [] if np.ndim(self.value) else self._summary()
        return "\n".join(["ConstrainedSolution", *summary, *aligned(rows[: _MOST_ROWS + 1]), *more])

    def _listed(self, chosen: np.ndarray) -> str:
        names = [self._names[i] for i in np.flatnonzero(chosen)]
        return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")

    def _summary(self) -> Iterator[str]:
        if self.status == Status.INFEASIBLE:
            account = f"No point meets {self._listed(self.infeasible)}. Relax a limit; or if they "
            account += "are not convex, try another x0."
        elif self.broken.any() and self.status != Status.DIVERGED:
            account = f"x breaks {self._listed(self.broken)}. {_ACCOUNTS[self.status]}"
        else:
            account = _ACCOUNTS[self.status]
        if self.status == Status.CONVERGED and self._resolution:
            account += f" But rounding x changes the value by {self._resolution:.2g}, so it may "
            account += "be that far off. Use float64 if that matters."
        if self.status == Status.STALLED and max(-self.value, tree.max(abs, self.x)) > 1e15:
            account += " The objective may have no lower bound under these constraints."
        if self._overshot.any():
            account += f" {overshoot_advice(self._listed(self._overshot))}"
        proof = f", at most {self.gap:.3g} above the optimum if all the functions are convex"
        proof = proof if np.isfinite(self.gap) else ""
        rows = {"status": f"{self.status.name}. {account}", "value": f"{self.value:.7g}{proof}"}
        for name, text in rows.items():
            yield textwrap.fill(text, 100, initial_indent=f"  {name:8}", subsequent_indent=" " * 10)

    def _by_entry(self) -> list[list[str]]:
        entries = zip(self._names, self.residual, self.multipliers, self.broken, strict=True)
        return [
            ["constraint", "less its limit", "multiplier", ""],
            *([name, f"{r:+.3g}", f"{m:.4g}", "broken" if b else ""] for name, r, m, b in entries),
        ]

    def _by_point(self) -> list[list[str]]:
        rows = [[*self.grid, "value", "status", "largest residual", "broken"]]
        for point, i in zip(self._points, np.ndindex(self.value.shape), strict=True):
            numbers = (
                f"{self.value[i]:.6g}",
                Status(self.status[i]).name,
                f"{self.residual[i].max():+.3g}",
            )
            named = self.infeasible[i] if self.infeasible[i].any() else self.broken[i]
            rows.append([*map(shown, point.values()), *numbers, self._listed(named)])
        return rows
