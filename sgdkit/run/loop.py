"""The compiled loop: sampling, stepping, averaging, recording and stopping.

Steps run in blocks, whose batches are drawn together. What happens at a step depends only on its
count, so no result depends on where a run is recorded, paused or resumed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import platforms, tree
from sgdkit.core.control import anywhere
from sgdkit.core.count import Count
from sgdkit.core.module import Module, static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method, State
from sgdkit.problems.base import Problem
from sgdkit.run import outputs, stopping
from sgdkit.run.blocks import LONGEST, Block, Mode
from sgdkit.run.outputs import Output
from sgdkit.run.records import CAPACITY
from sgdkit.run.stopping import Status, Watch, code


class RunState(Module):
    """All that a run needs to go on: pass it to `solve` as `state=`."""

    method_state: State
    output: Output
    words: Array  # the seed
    method_name: str = static()

    @property
    def x(self) -> Tree:
        """The last iterate."""
        return self.method_state.x

    @property
    def count(self) -> Count:
        """The steps taken; `int(state.count)` reads it."""
        return self.method_state.count


class Clock(NamedTuple):
    """What the runs of a sweep share. Unbatched, it keeps the loops' predicates scalar."""

    count: Count  # type: ignore[assignment]
    elapsed: Count
    records: Array


class Verdict(NamedTuple):
    x: Tree
    value: Array
    gap: Array
    status: Array
    steps: Count
    values: Array
    start_value: Array
    watch: Watch | None


class Run(NamedTuple):
    state: State
    output: Output
    verdict: Verdict


@platforms.full_precision
def start(
    mode: Mode, problem: Problem, method: Method, x0: Tree, steps: Any, words: Array, resume: Any
) -> Run:
    if isinstance(resume, RunState):
        state, output = resume.method_state, resume.output
    elif resume is not None:
        facts = method._facts(problem, resume.x, steps, words=words)
        state, output = resume, outputs.begin(mode.output or "last", facts, resume)
    else:
        facts = method._facts(problem, problem._start(x0), steps, words=words, output=mode.output)
        state, name = method._begin(facts)
        output = outputs.begin(name, facts, state)
    x = output.read(problem, state) if resume is not None else state.x
    value = problem.value(x)
    verdict = Verdict(
        x=x,
        value=value,
        gap=jnp.full_like(value, jnp.inf),
        status=code(Status.MAX_STEPS),
        steps=state.count,
        values=jnp.full(CAPACITY, jnp.inf, value.dtype),
        start_value=value,
        watch=None if mode.test is None else Watch.begin(value),
    )
    return Run(state, output, verdict)


def advance(
    mode: Mode,
    problem: Problem,
    method: Method,
    run: Run,
    words: Array,
    clock: Clock,
    marks: Count,
    stop: Count,
    tol: Any,
) -> tuple[Run, Clock]:
    """Go on until `stop` steps have elapsed or every run has ended, recording at the `marks`."""
    problem = problem if mode.test is None else problem._prepared()
    last = jax.tree.map(lambda word: word[-1], marks)

    def running(run: Run) -> Array:
        going = run.verdict.status == code(Status.MAX_STEPS)
        # Without a tolerance only a run that blew up ends early, and it need not be held still.
        return anywhere(going) if mode.test is None else going

    def block(end: Count, carry: tuple[Run, Clock]) -> tuple[Run, Clock]:
        (state, output, verdict), clock = carry
        to_upkeep = _until_upkeep(clock.count, output)
        size = jnp.minimum(to_upkeep, clock.elapsed.until(end))
        state, output, taken = Block(mode, problem, method, words).take(state, output, size)
        clock = Clock(state.count, clock.elapsed + taken, clock.records)
        output = tree.where(taken == to_upkeep, output.settle(clock.count), output)

        alive = verdict.status == code(Status.MAX_STEPS)
        healthy = tree.all(jnp.isfinite, state._probe())
        verdict = verdict._replace(
            status=jnp.where(healthy, verdict.status, code(Status.DIVERGED)),
            steps=tree.where(alive, clock.count, verdict.steps),
        )
        return Run(state, output, verdict), clock

    def until(end: Count, body: Any, carry: tuple[Run, Clock]) -> tuple[Run, Clock]:
        return lax.while_loop(lambda c: (c[1].elapsed < end) & running(c[0]), body, carry)

    def to_next_record(carry: tuple[Run, Clock]) -> tuple[Run, Clock]:
        mark = jax.tree.map(lambda word: word[carry[1].records], marks)
        end = tree.where(mark < stop, mark, stop)
        run, clock = until(end, functools.partial(block, end), carry)
        due, final = ~(clock.elapsed < mark) | ~running(run), ~(clock.elapsed < last)
        # Without a tolerance, only the last record needs a certificate.
        certify = [mode.test is not None]
        certify += [True] * (mode.test is None and problem._provable(run.state.x, concrete=False))
        recorders = [_recorder(mode, problem, method, run, clock, tol, c, final) for c in certify]
        which = jnp.where(anywhere(due), jnp.where(anywhere(final), len(certify), 1), 0)
        verdict = lax.switch(which, [lambda verdict: verdict, *recorders], run.verdict)
        run = run._replace(verdict=tree.where(due, verdict, run.verdict))
        return run, clock._replace(records=clock.records + due.astype(jnp.int32))

    return until(
        stop, to_next_record, (run._replace(state=run.state._replace(count=clock.count)), clock)
    )


def _until_upkeep(count: Count, output: Output) -> Array:
    """The steps to the next check of health: every power of two, and eight to an octave.

    On a GPU no two are less than a block apart, unless the output needs it.
    """
    octave = jnp.uint32(1) << (31 - lax.clz(count.low | 1))

    def spaced(least: int, at_powers: bool = True) -> Array:
        stride = jnp.clip(octave >> 3, least, LONGEST)
        return jnp.minimum(octave, stride) if at_powers else stride

    stride = platforms.on_gpu(lambda: spaced(64, output.name == "suffix"), lambda: spaced(16))
    stride = jnp.where(count.high > 0, LONGEST, stride)
    return (stride - (count.low & (stride - 1))).astype(jnp.int32)


def _recorder(
    mode: Mode,
    problem: Problem,
    method: Method,
    run: Run,
    clock: Clock,
    tol: Any,
    certify: bool,
    final: Array,
) -> Any:
    @platforms.full_precision
    def record(verdict: Verdict) -> Verdict:
        x, status, watch = run.output.read(problem, run.state), verdict.status, verdict.watch
        if certify:
            dual = method._dual(problem, run.state)
            report = problem._report(x, dual)
            report = report if watch is None else watch.tightened(report)
            # A certificate says nothing of a point that is not feasible.
            inside = problem._is_feasible(x)
            value, gap = report.value, jnp.where(inside, report.gap, jnp.inf)
        else:
            value, gap = problem.value(x), verdict.gap
        if watch is not None:
            proven = mode.test == "gap"
            measure = gap if proven else problem._stationarity(x, dual) + report.resolution
            measure = jnp.where(inside, measure, jnp.inf)
            steps = clock.elapsed.to_float(value.dtype)
            watch = watch.updated(report, measure, steps)
            floor = proven or problem._attained
            met = stopping.converged(report, measure, tol, verdict.start_value, floor)
            stuck = watch.stalled(report, measure, steps, method._settles)
            ending = jnp.where(met, code(Status.CONVERGED), code(Status.STALLED))
            status = jnp.where((met | stuck) & (status == code(Status.MAX_STEPS)), ending, status)
        if problem._has_value:
            # A large value on the way may come down again; one at the end has blown up.
            ended = final | (status != code(Status.MAX_STEPS))
            huge = ended & (value > 1e10 * (1 + jnp.abs(verdict.start_value)))
            status = jnp.where(
                huge | (ended & jnp.isinf(value)) | jnp.isnan(value), code(Status.DIVERGED), status
            )
        lost = status == code(Status.DIVERGED)
        value, gap = jnp.where(lost, jnp.inf, value), jnp.where(lost, jnp.inf, gap)
        values = verdict.values.at[clock.records].set(value)
        return verdict._replace(
            x=x, value=value, gap=gap, status=status, values=values, watch=watch
        )

    return record


compiled_start = jax.jit(start, static_argnums=0)
compiled_advance = jax.jit(advance, static_argnums=0)
