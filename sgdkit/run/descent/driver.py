"""The compiled loop: sampling, stepping, averaging, recording and stopping.

Steps run in blocks, whose batches are drawn together. What happens at a step depends only on its
count, so no result depends on where a run is recorded, paused or resumed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.module import Module, static
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.compat import QUICK_COMPILATION
from sgdkit.core.xla.control import anywhere
from sgdkit.engine.status import Status, code
from sgdkit.methods.base import Method
from sgdkit.methods.rule import Rule
from sgdkit.methods.state import State, is_healthy
from sgdkit.problems.base import Problem, split_start
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.problems.linear.structure import with_column_sizes
from sgdkit.problems.training import with_model_state
from sgdkit.run.descent import outputs
from sgdkit.run.descent.blocks import LONGEST, Block, Mode
from sgdkit.run.descent.outputs import Output
from sgdkit.run.descent.recorder import Clock, Outcome, Recorder
from sgdkit.run.descent.records import CAPACITY
from sgdkit.run.descent.stopping import StallDetector


class RunState(Module):
    """All that a run needs to go on: pass it to `solve` as `state=`."""

    method_state: State
    output: Output
    seed_bits: Array  # the seed
    method_name: str = static()

    @property
    def x(self) -> Tree:
        """The last iterate."""
        return unpack(self.method_state.x)

    @property
    def count(self) -> Count:
        """The steps taken; `int(state.count)` reads it."""
        return self.method_state.count


def method_state(state: RunState | State) -> State:
    return state.method_state if isinstance(state, RunState) else state


class Run(NamedTuple):
    state: State
    output: Output
    outcome: Outcome


@platforms.full_precision
def start(
    mode: Mode,
    problem: Problem,
    method: Method,
    x0: Tree,
    steps: Any,
    seed_bits: Array,
    resume: Any,
) -> Run:
    if resume is None:
        problem, x0 = split_start(problem, x0)
    else:
        problem = with_model_state(problem, method_state(resume).model_state)
    if isinstance(resume, RunState):
        state, output = resume.method_state, resume.output
    elif resume is not None:
        setup = Rule(method, problem).setup(resume.x, steps, "last", seed_bits)
        state, output = resume, outputs.begin(mode.output or "last", setup, resume)
    else:
        state, setup = Rule(method, problem).begin(x0, steps, mode.output, seed_bits)
        output = outputs.begin(str(setup.output), setup, state)
    x = output.read(problem, state) if resume is not None else state.x
    value = problem.value(x)
    outcome = Outcome(
        x=x,
        value=value,
        gap=jnp.full_like(value, jnp.inf),
        status=code(Status.MAX_STEPS),
        steps=state.count,
        values=jnp.full(CAPACITY, jnp.inf, value.dtype),
        start_value=value,
        progress=None if mode.test is None else StallDetector.begin(value),
        model_state=state.model_state,
    )
    return Run(state, output, outcome)


def advance(
    mode: Mode,
    problem: Problem,
    method: Method,
    run: Run,
    seed_bits: Array,
    clock: Clock,
    record_steps: Count,
    stop: Count,
    tol: Any,
) -> tuple[Run, Clock]:
    """Go on until `stop` steps have elapsed or every run has ended, with records on the way."""
    problem = problem if mode.test is None else with_column_sizes(problem)
    last = jax.tree.map(lambda word: word[-1], record_steps)

    def running(run: Run) -> Array:
        going = run.outcome.status == code(Status.MAX_STEPS)
        # Without a tolerance only a run that blew up ends early, and it need not be held still.
        return anywhere(going) if mode.test is None else going

    def block(end: Count, carry: tuple[Run, Clock]) -> tuple[Run, Clock]:
        (state, output, outcome), clock = carry
        to_check = _until_health_check(clock.count, output)
        size = jnp.minimum(to_check, clock.elapsed.until(end))
        state, output, taken = Block(mode, problem, method, seed_bits).take(state, output, size)
        clock = Clock(state.count, clock.elapsed + taken, clock.records)
        output = tree.where(taken == to_check, output.settle(clock.count), output)

        alive = outcome.status == code(Status.MAX_STEPS)
        outcome = outcome._replace(
            status=jnp.where(is_healthy(state), outcome.status, code(Status.DIVERGED)),
            steps=tree.where(alive, clock.count, outcome.steps),
        )
        return Run(state, output, outcome), clock

    def until(end: Count, body: Any, carry: tuple[Run, Clock]) -> tuple[Run, Clock]:
        return lax.while_loop(lambda c: (c[1].elapsed < end) & running(c[0]), body, carry)

    def to_next_record(carry: tuple[Run, Clock]) -> tuple[Run, Clock]:
        next_record = jax.tree.map(lambda word: word[carry[1].records], record_steps)
        end = tree.where(next_record < stop, next_record, stop)
        run, clock = until(end, functools.partial(block, end), carry)
        due, final = ~(clock.elapsed < next_record) | ~running(run), ~(clock.elapsed < last)
        # Without a tolerance, only the last record needs a certificate.
        proving = [mode.test is not None]
        proving += [True] * (mode.test is None and is_provable(problem, concrete=False))
        rule = Rule(method, with_model_state(problem, run.state.model_state))
        recorder = Recorder(rule, run.state, run.output, mode.test, tol)
        recorders = [functools.partial(recorder.record, prove, clock, final) for prove in proving]
        which = jnp.where(anywhere(due), jnp.where(anywhere(final), len(proving), 1), 0)
        outcome = lax.switch(which, [lambda outcome: outcome, *recorders], run.outcome)
        run = run._replace(outcome=tree.where(due, outcome, run.outcome))
        return run, clock._replace(records=clock.records + due.astype(jnp.int32))

    return until(
        stop, to_next_record, (run._replace(state=run.state._replace(count=clock.count)), clock)
    )


def _until_health_check(count: Count, output: Output) -> Array:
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


compiled_start = jax.jit(start, static_argnums=0)
compiled_advance = jax.jit(advance, static_argnums=0)
# For a run of milliseconds, whose first call is nearly all compilation.
lightly_compiled_advance = jax.jit(advance, static_argnums=0, compiler_options=QUICK_COMPILATION)
