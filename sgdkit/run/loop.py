"""The compiled loop: sampling, stepping, averaging, recording and stopping.

Steps run in blocks, whose batches are drawn together. What happens at a step depends only on its
count, so no result depends on where a run is recorded, paused or resumed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import one_kernel, tree
from sgdkit.core.control import anywhere, update_when
from sgdkit.core.count import Count
from sgdkit.core.module import Module, static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method, State
from sgdkit.problems.base import Problem
from sgdkit.problems.examples import Examples
from sgdkit.run import outputs, stopping
from sgdkit.run.outputs import Output
from sgdkit.run.records import CAPACITY
from sgdkit.run.stopping import Status, Watch, code

_LONGEST_BLOCK = 1024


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


class Mode(NamedTuple):
    """The part of a request that is compiled in."""

    output: str | None
    test: str | None  # what a tolerance applies to: "gap", "stationarity", or None without one
    swept: bool = False
    one_kernel: bool = False  # whether the loop over steps may be forced into one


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

    def block(carry: tuple[Run, Clock]) -> tuple[Run, Clock]:
        (state, output, verdict), clock = carry
        mark = jax.tree.map(lambda word: word[clock.records], marks)
        to_upkeep = _until_upkeep(clock.count)
        size = jnp.minimum(to_upkeep, jnp.minimum(*(clock.elapsed.until(c) for c in (mark, stop))))
        state, output, taken = _steps(mode, problem, method, state, output, words, size)
        clock = Clock(state.count, clock.elapsed + taken, clock.records)
        output = tree.where(taken == to_upkeep, output.settle(clock.count), output)

        alive = verdict.status == code(Status.MAX_STEPS)
        healthy = tree.all(jnp.isfinite, state._probe())
        verdict = verdict._replace(
            status=jnp.where(healthy, verdict.status, code(Status.DIVERGED)),
            steps=tree.where(alive, clock.count, verdict.steps),
        )
        run = Run(state, output, verdict)
        due = ~(clock.elapsed < mark) | ~running(run)
        final = ~(clock.elapsed < last)
        if mode.test is None and problem._provable(state.x, concrete=False):
            occasions = [(due & ~final, False), (due & final, True)]
        else:
            occasions = [(due, mode.test is not None)]
        for condition, certify in occasions:
            record = _recorder(mode, problem, method, run, clock, tol, certify, final)
            verdict = update_when(condition, record, verdict)
        clock = clock._replace(records=clock.records + due.astype(jnp.int32))
        return Run(state, output, verdict), clock

    run = run._replace(state=run.state._replace(count=clock.count))
    return lax.while_loop(lambda c: (c[1].elapsed < stop) & running(c[0]), block, (run, clock))


def _until_upkeep(count: Count) -> Array:
    """The steps to the next check of health: every power of two, and eight to an octave."""
    octave = jnp.uint32(1) << (31 - lax.clz(count.low | 1))
    stride = jnp.minimum(octave, jnp.clip(octave >> 3, 16, _LONGEST_BLOCK))
    stride = jnp.where(count.high > 0, _LONGEST_BLOCK, stride)
    return (stride - (count.low & (stride - 1))).astype(jnp.int32)


def _steps(
    mode: Mode,
    problem: Problem,
    method: Method,
    state: State,
    output: Output,
    words: Array,
    size: Array,
) -> tuple[State, Output, Array]:
    """Up to `size` steps: fewer if the block of batches runs out or the method needs a refresh."""
    state = method._refreshed(problem, state)
    batches = _draw(mode, problem, method, words, state.count)
    if batches is not None:
        size = jnp.minimum(size, len(jax.tree.leaves(batches)[0]))

    def going(carry: tuple) -> Array:
        due, index = method._due(carry[0]), carry[2]
        return index < size if due is None else (index < size) & (~anywhere(due) | (index == 0))

    def step(carry: tuple) -> tuple:
        state, output, index = carry
        new = method._advance(problem, state, jax.tree.map(lambda v: _entry(v, index), batches))
        return new, output.add(problem, state, new), index + 1

    repeat: Any = one_kernel.while_loop if mode.one_kernel else lax.while_loop
    return repeat(going, step, (state, output, jnp.int32(0)))


def _entry(leaf: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(leaf, index, keepdims=False, allow_negative_indices=False)


def batch_at(problem: Any, method: Any, words: Array, count: Count) -> Any:
    """The batch of the step with this count."""
    if method.batch_size == "full":
        return None
    return problem._batch_at(words, count, method.batch_size, method.reshuffle)


def _draw(mode: Mode, problem: Problem, method: Method, words: Array, count: Count) -> Any:
    if method.batch_size == "full" or problem._exact:
        return None
    one = jax.eval_shape(lambda: batch_at(problem, method, words, count))
    # A block that ends early wastes the rest, so costly draws come in short ones.
    most = (_LONGEST_BLOCK if isinstance(problem, Examples) else 64) // (8 if mode.swept else 1)
    size = min(max(2**15 // max(tree.nbytes(one), 1), 1), most)
    offsets = jnp.arange(size, dtype=jnp.uint32)
    return jax.vmap(lambda offset: batch_at(problem, method, words, count + offset))(offsets)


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
