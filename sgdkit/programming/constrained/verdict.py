"""Each answer's status, and the result that the user gets."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core import checks
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.problems.base import Traits
from sgdkit.problems.training import Training
from sgdkit.programming.constrained.minibatch import DescentAscent
from sgdkit.programming.constrained.report import Findings, out_of_reach, reports
from sgdkit.programming.constrained.result import ConstrainedSolution, overshoot_advice
from sgdkit.programming.constrained.task import Answer, Task, numbers_of
from sgdkit.programming.constraints import with_samples
from sgdkit.sweeps.grid import Grid, entry


class Sample(NamedTuple):
    """For the constraints that have no data: what stands for it, and what checks the answer."""

    drawn: Tree
    fresh: Tree
    confidence: float


def judged(
    task: Task, points: Grid, names: list, answers: Answer, status: np.ndarray, sample: Sample
) -> ConstrainedSolution:
    """`names` has each entry's constraint and name, and `status` is the engine's."""
    values = numbers_of(points, task.tol.dtype)
    report = jax.device_get(reports(task, values, answers, sample.drawn, sample.fresh))
    status, infeasible = _statuses(task, values, sample.drawn, answers, report, status)
    standing, multipliers, rate = (
        report.standing,
        np.asarray(answers.multipliers),
        report.violation_rate,
    )
    # At the answer, a limit with room to spare has no multiplier.
    wasted = -multipliers * standing.excess > 0.05 * np.abs(report.value)[:, None]
    overshot = (
        wasted & (standing.excess < -0.05 * standing.size) & (status == Status.MAX_STEPS)[:, None]
    )
    if overshot.any():
        checks.warn(overshoot_advice(names[overshot.any(0).argmax()][1]))
    is_sampled = np.array([task.constraints[number]._is_sampled for number, _ in names])
    fields = {
        "x": answers.x,
        "model_state": answers.model_state,
        "value": np.where(status == Status.DIVERGED, np.inf, report.value),
        "gap": np.where(status == Status.DIVERGED, np.inf, report.gap),
        "status": status,
        "residual": standing.excess,
        "broken": standing.broken(task.tol),
        "infeasible": infeasible,
        "multipliers": multipliers,
        "fresh_residual": report.fresh_excess,
        "violation_rate": rate,
        "violation_bound": np.where(is_sampled, _upper_bound(rate, sample), rate)
        if is_sampled.any()
        else rate,
        "_overshot": overshot,
    }
    return _packaged(fields, points, tuple(name for _, name in names))


def _statuses(
    task: Task, values: dict, drawn: Tree, answers: Answer, report: Findings, status: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's status, and the entries that cannot be met."""
    standing, status = report.standing, np.array(status)
    broken, by_batches = standing.broken(task.tol), isinstance(task, DescentAscent)
    lost = (status == Status.DIVERGED) | ~np.isfinite(standing.excess).all(1)
    lost |= np.isinf(report.value) | (np.isnan(report.value) & Traits.of(task.problem).has_value)
    if by_batches:
        bought = (np.asarray(answers.multipliers) * np.maximum(standing.excess, 0)).sum(1)
        status[np.maximum(report.gap, bought) <= task.tol * np.abs(report.value)] = Status.CONVERGED
    short = Status.MAX_STEPS if by_batches else Status.STALLED
    status[(status != Status.CONVERGED) | broken.any(1)] = short
    status[lost] = Status.DIVERGED
    infeasible = np.zeros_like(broken)
    # Minibatches leave small violations anyway, and nothing can be shown of a network's.
    suspects = standing.broken(0.02 if by_batches else task.tol).any(1) & ~lost
    for i in np.flatnonzero(suspects & (not isinstance(task.problem, Training))):
        own = task.at(entry(values, i))
        own = own._replace(constraints=with_samples(own.constraints, drawn))
        infeasible[i] = out_of_reach(own, entry(answers.x, i), entry(standing, i))
    status[infeasible.any(1)] = Status.INFEASIBLE
    return status, infeasible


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
