"""Each answer's status, and the result that the user gets."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.engine.results import Ledger
from sgdkit.engine.status import Status
from sgdkit.problems.base import Traits
from sgdkit.problems.training import Training
from sgdkit.programming.constrained.exact_penalty import bundle_of, conflicting
from sgdkit.programming.constrained.minibatch import DescentAscent
from sgdkit.programming.constrained.report import Findings, reports
from sgdkit.programming.constrained.result import ConstrainedSolution, overshoot_advice
from sgdkit.programming.constrained.task import Answer, Standing, Task, numbers_of
from sgdkit.programming.constraints import with_samples
from sgdkit.sweeps.grid import Grid, entry


class Sample(NamedTuple):
    """For the constraints that have no data: what stands for it, and what checks the answer."""

    drawn: Tree
    fresh: Tree
    confidence: float


@dataclasses.dataclass
class Judge:
    """It judges the answers of one way after another, and keeps each point's best.

    `names` has each entry's constraint and name.
    """

    task: Task
    points: Grid
    names: list[tuple[int, str]]
    x0: Tree
    sample: Sample
    steps: int = 0  # of the ways so far
    _best: dict[str, Any] | None = None

    def verdict(self, answers: Answer, ledger: Ledger) -> ConstrainedSolution:
        fields = self._fields(answers, ledger.status)
        if self._best is not None:
            fields = _better(self._best, fields)
        self._best, self.steps = fields, self.steps + int(ledger.steps.max())
        if (overshot := fields["_overshot"]).any():
            checks.warn(overshoot_advice(self.names[overshot.any(0).argmax()][1]))
        return _packaged(fields, self.points, tuple(name for _, name in self.names))

    def _fields(self, answers: Answer, status: np.ndarray) -> dict[str, Any]:
        task, sample = self.task, self.sample
        values, samples = numbers_of(self.points, task.tol.dtype), (sample.drawn, sample.fresh)
        report = jax.device_get(reports(task, values, answers, self.x0, samples))
        status = _statuses(task, answers, report, status)
        standing, multipliers = report.standing, np.asarray(answers.multipliers)
        infeasible = self._conflicts(values, answers, standing, status)
        status[infeasible.any(1)] = Status.INFEASIBLE
        # At the answer, a limit with room to spare has no multiplier.
        wasted = -multipliers * standing.excess > 0.05 * np.abs(report.value)[:, None]
        has_room = (standing.excess < -0.05 * standing.size) & (standing.violation == 0)
        is_sampled = np.array([task.constraints[number]._is_sampled for number, _ in self.names])
        rate = bound = report.violation_rate
        if is_sampled.any():
            bound = np.where(is_sampled, _upper_bound(rate, sample), rate)
        is_lost = status == Status.DIVERGED
        is_coarse = report.resolution > task.tol * np.abs(report.value)
        return {
            "x": answers.x,
            "model_state": answers.model_state,
            "value": np.where(is_lost, np.inf, report.value),
            "gap": np.where(is_lost | infeasible.any(1), np.inf, report.gap),
            "status": status,
            "residual": standing.excess,
            "broken": standing.broken(task.tol),
            "infeasible": infeasible,
            "multipliers": multipliers,
            "fresh_residual": report.fresh_excess,
            "violation_rate": rate,
            "violation_bound": bound,
            "_resolution": np.where(is_coarse, report.resolution, 0),
            "_overshot": wasted & has_room & (status == Status.MAX_STEPS)[:, None],
        }

    def _conflicts(
        self, values: dict, answers: Answer, standing: Standing, status: np.ndarray
    ) -> np.ndarray:
        """Return the entries that cannot be met, for each point."""
        task = self.task
        # Minibatches leave small violations anyway, and nothing can be shown of a network's.
        broken = standing.broken(0.02 if isinstance(task, DescentAscent) else task.tol)
        suspects = broken.any(1) & (not isinstance(task.problem, Training))
        infeasible = np.zeros_like(broken)
        for i in np.flatnonzero(suspects):
            own = task.at(entry(values, i))
            held = with_samples(own.constraints, self.sample.drawn)
            x = self.x0 if status[i] == Status.DIVERGED else entry(answers.x, i)
            infeasible[i] = conflicting(own.problem, held, bundle_of(x), task.tol, x)
        return infeasible


def _statuses(task: Task, answers: Answer, report: Findings, status: np.ndarray) -> np.ndarray:
    """Return each point's status. The engine's `CONVERGED` stands only if no limit is broken."""
    standing, status = report.standing, np.array(status)
    by_batches = isinstance(task, DescentAscent)
    lost = (status == Status.DIVERGED) | ~np.isfinite(np.asarray(standing.excess)).all(1)
    value = np.asarray(report.value)
    lost |= np.isinf(value) | (np.isnan(value) & Traits.of(task.problem).has_value)
    if by_batches:
        bought = (np.abs(answers.multipliers) * standing.violation).sum(1)
        status[np.maximum(report.gap, bought) <= task.tol * np.abs(report.value)] = Status.CONVERGED
    short = Status.MAX_STEPS if by_batches else Status.STALLED
    status[(status != Status.CONVERGED) | standing.broken(task.tol).any(1)] = short
    status[lost] = Status.DIVERGED
    return status


def _better(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    """Prefer a final status, then a point that breaks no limit, and then the lower value."""

    def rank(own: dict[str, Any]) -> np.ndarray:
        is_final = np.isin(own["status"], [Status.CONVERGED, Status.INFEASIBLE])
        return np.where(is_final, 0, 1 + own["broken"].any(1))

    is_lower = (rank(new) == rank(old)) & (rank(new) > 0) & (new["value"] < old["value"])
    takes = (rank(new) < rank(old)) | is_lower

    def chosen(old: Any, new: Any) -> Any:
        xp = jnp if isinstance(old, jax.Array) else np
        return xp.where(takes.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(chosen, old, new)


def _upper_bound(rate: np.ndarray, sample: Sample) -> np.ndarray:
    """Clopper and Pearson's."""
    from scipy.special import betaincinv  # Importing it takes longer than all of sgdkit.

    samples, confidence = len(jax.tree.leaves(sample.fresh)[0]), sample.confidence
    count = np.round(rate.astype(float) * samples)
    return np.where(
        count < samples, betaincinv(count + 1, np.maximum(samples - count, 1), confidence), 1
    )


def _packaged(fields: dict[str, Any], points: Grid, names: tuple[str, ...]) -> ConstrainedSolution:
    fields = jax.tree.map(lambda leaf: leaf.reshape(points.shape + leaf.shape[1:]), fields)
    fields |= {name: unpack(fields[name]) for name in ("x", "model_state")}
    if not points.values:
        fields |= {"value": float(fields["value"]), "gap": float(fields["gap"])}
        fields["status"] = Status(int(fields["status"]))
    labels = tuple(points.entry_labels())
    return ConstrainedSolution(**fields, grid=points.values, _names=names, _points=labels)
