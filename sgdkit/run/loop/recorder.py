"""What happens at a record: evaluate the output, test it, and write the outcome."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.methods.base import Rule
from sgdkit.methods.state import State
from sgdkit.problems.base import Traits
from sgdkit.problems.bounds.assess import certify, estimate_gap
from sgdkit.problems.bounds.certificates import Report
from sgdkit.problems.geometry import Geometry
from sgdkit.run.loop import stopping
from sgdkit.run.loop.outputs import Output
from sgdkit.run.loop.stopping import Progress, Status, code


class Clock(NamedTuple):
    """What the runs of a sweep share. Unbatched, it keeps the loops' predicates scalar."""

    count: Count  # type: ignore[assignment]
    elapsed: Count
    records: Array


class Outcome(NamedTuple):
    """What a run would return if it ended at its last record."""

    x: Tree
    value: Array
    gap: Array
    status: Array
    steps: Count
    values: Array
    start_value: Array
    progress: Progress | None


class Recorder(NamedTuple):
    rule: Rule
    state: State
    output: Output
    test: str | None
    tol: Any

    @platforms.full_precision
    def record(self, prove: bool, clock: Clock, final: Array, outcome: Outcome) -> Outcome:
        x = self.output.read(self.rule.problem, self.state)
        if prove:
            outcome = self._certified(x, clock, outcome)
        else:
            outcome = outcome._replace(x=x, value=self.rule.problem.value(x))
        if Traits.of(self.rule.problem).has_value:
            outcome = outcome._replace(status=_unless_diverged(outcome, final))
        lost = outcome.status == code(Status.DIVERGED)
        value, gap = (jnp.where(lost, jnp.inf, number) for number in (outcome.value, outcome.gap))
        return outcome._replace(
            value=value, gap=gap, values=outcome.values.at[clock.records].set(value)
        )

    def _certified(self, x: Tree, clock: Clock, outcome: Outcome) -> Outcome:
        method, problem = self.rule
        dual = method.dual(problem, self.state)
        report = certify(problem, x, dual)
        report = report if outcome.progress is None else outcome.progress.tightened(report)
        # A certificate says nothing of a point that is not feasible.
        inside = Geometry.of(problem).contains(x)
        outcome = outcome._replace(
            x=x, value=report.value, gap=jnp.where(inside, report.gap, jnp.inf)
        )
        if self.test is None:
            return outcome
        measure = outcome.gap
        if self.test != "gap":
            measure = jnp.where(inside, estimate_gap(problem, x, dual) + report.resolution, jnp.inf)
        return self._tested(report, measure, clock.elapsed.to_float(measure.dtype), outcome)

    def _tested(self, report: Report, measure: Array, steps: Array, outcome: Any) -> Outcome:
        progress = outcome.progress.updated(report, measure, steps)
        floor = self.test == "gap" or Traits.of(self.rule.problem).attained
        met = stopping.converged(report, measure, self.tol, outcome.start_value, floor)
        ended = met | progress.stalled(report, measure, steps, self.rule.settles)
        ending = jnp.where(met, code(Status.CONVERGED), code(Status.STALLED))
        status = jnp.where(
            ended & (outcome.status == code(Status.MAX_STEPS)), ending, outcome.status
        )
        return outcome._replace(status=status, progress=progress)


def _unless_diverged(outcome: Outcome, final: Array) -> Array:
    """A large value on the way may come down again; one at the end has blown up."""
    ended, value = final | (outcome.status != code(Status.MAX_STEPS)), outcome.value
    huge = jnp.isinf(value) | (value > 1e10 * (1 + jnp.abs(outcome.start_value)))
    return jnp.where((ended & huge) | jnp.isnan(value), code(Status.DIVERGED), outcome.status)
