"""What happens at a record: evaluate the output, test it, and write the outcome."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import update_when
from sgdkit.methods.rule import Rule
from sgdkit.methods.state import State
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.bounds import stationarity
from sgdkit.problems.bounds.assess import certify, estimate_gap
from sgdkit.problems.bounds.certificates import Cut, Report
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import is_linear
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
    model_state: Tree = None
    metrics: dict | None = None  # each with an entry for each record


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
            model_state=self.state.model_state,
            value=value,
            gap=gap,
            values=outcome.values.at[clock.records].set(value),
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
        if self.test == "gap":
            measure, estimate = outcome.gap, jnp.maximum(outcome.gap - report.resolution, 0)
        else:
            estimate = jnp.where(inside, estimate_gap(problem, x, dual), jnp.inf)
            measure = estimate + _unseen(problem, report, dual)
        return self._tested(report, measure, estimate, clock, outcome)

    def _tested(
        self, report: Report, measure: Array, estimate: Array, clock: Clock, outcome: Any
    ) -> Outcome:
        problem, steps = self.rule.problem, clock.elapsed.to_float(measure.dtype)
        traits = Traits.of(problem)
        floor = self.test == "gap" or traits.attained
        met = stopping.converged(report, measure, self.tol, outcome.start_value, floor)
        if traits.grounded:
            progress = outcome.progress.updated(report, measure, steps)
            stalled = progress.stalled(report, measure, steps, self.rule.settles)
        else:
            # The value may be mostly a constant, so a test that has none in it must pass too.
            met, stalled, progress = self._without_constant(report, met, estimate, steps, outcome)
        ending = jnp.where(met, code(Status.CONVERGED), code(Status.STALLED))
        ended = (met | stalled) & (outcome.status == code(Status.MAX_STEPS))
        return outcome._replace(status=jnp.where(ended, ending, outcome.status), progress=progress)

    def _without_constant(
        self, report: Report, met: Array, estimate: Array, steps: Array, outcome: Any
    ) -> tuple[Array, Array, Progress]:
        problem, proven = self.rule.problem, self.test == "gap"
        residuals = is_linear(problem) and Traits.of(problem).smooth
        if residuals:
            scale, rounding = stationarity.misfit(problem, outcome.x)
            if proven:  # The duality gap is a difference of values, which a constant blurs.
                unclear = outcome.gap <= self.tol * jnp.abs(report.value) + 4 * report.resolution
                estimate = update_when(
                    unclear & (outcome.gap > self.tol * scale),
                    lambda _: estimate_gap(problem, outcome.x),
                    outcome.gap,
                )
        else:
            seen = jnp.where(jnp.isfinite(outcome.values), outcome.values, outcome.start_value)
            fall = jnp.maximum(seen.max(), outcome.start_value) - report.value
            scale, rounding = fall + stationarity.first_order_size(problem, outcome.x), 0 * steps
        progress = outcome.progress.updated(report, estimate, steps)
        small = estimate <= self.tol * jnp.maximum(scale, 0) + rounding
        stalled = progress.stalled(report, estimate, steps, self.rule.settles)
        idle = progress.idle >= 8
        if residuals:
            # A value that happens to be near 0 cannot be known to a relative tolerance.
            enough = (outcome.gap if proven else estimate) <= self.tol * scale
            met |= stalled & enough & jnp.isfinite(scale) & (proven or Traits.of(problem).attained)
            return met & small, stalled & (idle | ~met), progress
        # A run that starts at the optimum falls no further, and so has no scale.
        return met & (small | idle), stalled & ~met, progress


def _unseen(problem: Problem, report: Report, dual: Any) -> Array:
    """The part of the gap that rounding hides from an estimate.

    A smooth objective is flat at its minimum, so there the rounding of x counts squared.
    """
    if isinstance(dual, Cut) or not Traits.of(problem).smooth:
        return report.resolution
    return report.resolution * jnp.minimum(tree.ratio(report.resolution, abs(report.value), 1.0), 1)


def _unless_diverged(outcome: Outcome, final: Array) -> Array:
    """A large value on the way may come down again; one at the end has blown up."""
    ended, value = final | (outcome.status != code(Status.MAX_STEPS)), outcome.value
    huge = jnp.isinf(value) | (value > 1e10 * (1 + jnp.abs(outcome.start_value)))
    return jnp.where((ended & huge) | jnp.isnan(value), code(Status.DIVERGED), outcome.status)
