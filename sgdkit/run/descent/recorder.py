"""What happens at a record: evaluate the output, test it, and write the outcome."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.engine.status import Status, code
from sgdkit.methods.rule import Rule
from sgdkit.methods.state import State
from sgdkit.problems.base import Traits
from sgdkit.run.descent import stopping
from sgdkit.run.descent.outputs import Output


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
    progress: Any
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
            status = stopping.unless_diverged(
                outcome.status, outcome.value, outcome.start_value, final
            )
            outcome = outcome._replace(status=status)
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
        if self.test is None:
            report, inside = stopping.certified(problem, x, dual)
            gap = jnp.where(inside, report.gap, jnp.inf)
            return outcome._replace(x=x, value=report.value, gap=gap)
        start, values = outcome.start_value, outcome.values
        highest = jnp.maximum(jnp.where(jnp.isfinite(values), values, start).max(), start)
        steps = clock.elapsed.to_float(start.dtype)
        test = stopping.ToleranceTest(
            problem, self.test, self.tol, self.rule.settles, steps, start, highest, outcome.progress
        )
        value, gap, status, detector = test.verdict(x, dual)
        status = jnp.where(outcome.status == code(Status.MAX_STEPS), status, outcome.status)
        return outcome._replace(x=x, value=value, gap=gap, status=status, progress=detector)
