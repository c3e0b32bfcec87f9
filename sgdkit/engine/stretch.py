"""The one driver: a stretch of steps and records, observed and judged on the device.

The host asks for a stretch at a time, and reads its report. Under a caller's `jit` one stretch is
the whole sweep.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import logs
from sgdkit.core.chunks import along_rows
from sgdkit.core.count import INT32_MAX
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.engine.blocks import GPU_BLOCK, NEVER, Form, Steps
from sgdkit.engine.functions import trace
from sgdkit.engine.hooks import Hooks
from sgdkit.engine.judge import Judge
from sgdkit.engine.layout import Inputs, Layout
from sgdkit.engine.program import Moment, Observation, Program
from sgdkit.engine.status import Status, code

_GOING = Status.MAX_STEPS.value


class Report(NamedTuple):
    """What a stretch did to each run. A table has a column for each record, and NaN for none."""

    status: Any
    steps: Any  # taken in this stretch; they stop counting at 2³¹ − 1
    recorded: Any
    fault: Any
    last: dict[str, Any]  # as in the `Ledger`
    observed: dict[str, Any]
    metrics: dict[str, Any]


class Stretch(NamedTuple):
    """The driver for one device's share of a tile.

    Attributes:
        at_once: How many runs are observed at a time, to bound the memory.
        holds: Whether a run that has ended must be held still while others go on.
    """

    hooks: Hooks
    layout: Layout
    form: Form
    at_once: int | None
    holds: bool

    def __call__(self, program: Program, inputs: Inputs, own: tuple, shared: tuple) -> tuple:
        """Take the parts of a leg, or stop when every run has ended."""
        ((carry, memory), status, last, from_host), (judge, leg) = own, shared
        advance_one = functools.partial(self.hooks.advance, self.form)
        stops_early = self.form.stops_early

        def next_part(loop: tuple) -> tuple:
            index, count, elapsed, old, report = loop
            length, span, is_record = leg.lengths[index], leg.spans[index], index < leg.records
            steps = Steps(count, length, leg.begins[index], leg.checks[index])
            going = report.status == _GOING
            advance = self.layout.each_run_sharing(advance_one, program.shared_leaves(), going)
            carry, diverged_after, fault = advance(program, inputs, old[0], steps)
            count, elapsed = count + length, elapsed + length
            moment = Moment(count, elapsed, leg.ends & (index == leg.records - 1))

            is_measured, is_planned = jax.tree.map(lambda own: own[index], leg.metrics)
            when = moment, is_measured
            seen, measured, answer = self._observe(
                program, inputs, (carry.state, old[1]), judge, when, is_record
            )
            measured |= from_host
            row = judge.row(logs.means(carry.totals[0], span), seen.numbers, measured)
            result, judged = row.result, leg.judged[index]
            if is_measured is not None and judge.score in measured:  # The last score still stands.
                result["score"] = jnp.where(is_measured, result["score"], report.last["score"])
                judged &= is_planned
            last, improved, stops = judge.verdict(result, report.last, moment.is_last, judged)

            sound = diverged_after == NEVER
            status = jnp.where(sound, seen.status, code(Status.DIVERGED))
            counts = going & is_record & (status != Status.DIVERGED.value)
            status = jnp.where(counts & stops, code(Status.STOPPED), status)
            taken = jnp.minimum(jnp.where(sound, length, diverged_after), INT32_MAX - report.steps)
            report = Report(
                jnp.where(going, status, report.status),
                report.steps + jnp.where(going, taken, 0),
                report.recorded + (going & is_record & sound).astype(jnp.int32),
                jnp.where(going, fault, report.fault),
                by_flags(counts, last, report.last),
                *_written(report[-2:], row[:2], index, counts),
            )
            if judge.keeps_best:
                carry = carry._replace(best=by_flags(counts & improved, answer, carry.best))
            new = carry, seen.memory
            return (
                index + 1,
                count,
                elapsed,
                by_flags(going, new, old) if self.holds else new,
                report,
            )

        def repeat(parts: int, loop: tuple) -> tuple:
            def some(loop: tuple) -> tuple:
                return lax.fori_loop(0, parts, lambda _, loop: next_part(loop), loop)

            def going(loop: tuple) -> Array:
                has_parts, status = loop[0] + parts <= leg.parts, loop[-1].status
                return has_parts & anywhere(status == _GOING) if stops_early else has_parts

            return lax.while_loop(going, some if parts > 1 else next_part, loop)

        row = self.hooks.row_shapes(program, judge, from_host)
        axes = *status.shape, len(leg.lengths)
        tables = jax.tree.map(lambda own: _blank(own, (*axes, *own.shape)), row[:2])
        zeros = jnp.zeros(status.shape, jnp.int32)
        report = Report(status, zeros, zeros, zeros, last, *tables)
        loop = jnp.int32(0), leg.count, leg.elapsed, (carry, memory), report
        # A GPU waits at each test of this loop, so it takes short parts several at a time.
        for parts in sorted({-(-GPU_BLOCK // (self.form.gap or GPU_BLOCK)), 1}, reverse=True):
            loop = repeat(parts, loop)
        return loop[-2:]

    def _observe(
        self, program: Program, inputs: Inputs, own: tuple, judge: Judge, when: tuple, due: Array
    ) -> tuple[Observation, dict, Tree]:
        """Observe the runs if a record is `due`. If not, the numbers are NaN and the runs go on.

        `when` has the moment, and whether the metrics are taken, or `None` if they always are.
        """
        each_run = self.layout.each_run(self._observer(judge), self.at_once)
        observe = trace(each_run, program, inputs, own, (judge.functions, *when))

        def skip() -> tuple:
            seen, measured, answer = jax.tree.map(
                lambda own: _blank(own, own.shape), observe.shapes
            )
            status = jnp.full(seen.status.shape, _GOING, jnp.int32)
            return Observation(seen.numbers, status, own[1]), measured, answer

        take = functools.partial(observe, program, inputs, own, (judge.functions, *when))
        seen, measured, _ = observe.shapes
        if self.form.gap or not (seen.numbers or measured or jax.tree.leaves(seen.memory)):
            return take()
        if program.concludes and not (measured or judge.follows_score):
            due &= ~when[0].is_last  # The conclusion will find the same numbers.
        return lax.cond(due, take, skip)

    def _observer(self, judge: Judge) -> Callable:
        def observe(program: Program, inputs: Inputs, own: tuple, shared: tuple) -> tuple:
            functions, moment, is_measured = shared
            moment = moment._replace(is_last=moment.is_last & (not program.concludes))
            shared = functions, moment, is_measured
            seen, measured, answer = self.hooks.observe(program, inputs, own, shared)
            status = code(Status.MAX_STEPS) if seen.status is None else seen.status
            return seen._replace(status=status), measured, answer if judge.keeps_best else None

        return observe


def by_flags(flags: Array, new: Tree, old: Tree) -> Tree:
    """Take the new arrays for the runs that are flagged, and the old ones for the others."""
    return jax.tree.map(lambda a, b: jnp.where(along_rows(flags, a), a, b), new, old)


def _blank(like: Any, shape: tuple) -> Array:
    value = np.nan if jnp.issubdtype(like.dtype, jnp.inexact) else 0
    return jnp.full_like(like, value) if shape == like.shape else jnp.full(shape, value, like.dtype)


def _written(tables: tuple, row: tuple, column: Array, counts: Array) -> tuple:
    def write(table: Array, numbers: Array) -> Array:
        numbers = jnp.where(along_rows(counts, numbers), numbers, jnp.nan)
        return lax.dynamic_update_index_in_dim(
            table, numbers, column, counts.ndim, allow_negative_indices=False
        )

    return jax.tree.map(write, tables, row)
