"""One run."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, random, tree
from sgdkit.core.count import INT32_MAX, Count
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method
from sgdkit.methods.choice import choose
from sgdkit.problems.base import Problem
from sgdkit.run import loop, records, request
from sgdkit.run.loop import Clock, Mode, Run, RunState
from sgdkit.run.progress import Bar, Pace
from sgdkit.run.solution import History, Solution
from sgdkit.run.stopping import Status

_start = jax.jit(loop.start, static_argnums=0)
_advance = jax.jit(loop.advance, static_argnums=0)


def solve(
    problem: Problem,
    method: Method | None = None,
    *,
    x0: Tree = None,
    steps: int | None = None,
    tol: Any = None,
    seed: Any = 0,
    output: str | None = None,
    state: Any = None,
    progress: bool | None = None,
    records: int | None = None,
) -> Solution:
    """Minimise the problem. It works inside `jit` and `vmap` too.

    Args:
        problem: What to minimise.
        method: By default one is chosen from the problem's shape, loss and geometry.
        x0: The start, any pytree. A `LinearModel` has its own.
        steps: Alone, exactly how many steps to take. With `tol`, the most.
        tol: Stop once gap ≤ tol · |value|, or once both are zero to rounding. Without a
            certificate an estimate of the gap stands in. With neither `steps` nor `tol` it is
            1e-4 in float32 and 1e-6 in float64.
        seed: An integer or a JAX key.
        output: `"last"`, `"mean"`, `"step_weighted"`, `"linear"`, `"geometric"`,
            `"shifted_mean"`, `"suffix"`, `"best"` or `"random"`. By default, the one that the
            method's theorem covers.
        state: An earlier `solution.state`, to go on from. It carries its seed and output.
        progress: Whether to show a bar. By default long work does, on a terminal or in a notebook.
        records: The length of the history without `tol`. By default it costs a tenth of the run.

    >>> problem = sk.LinearModel(jnp.eye(2), [3.0, 1.0], sk.losses.Squared(),
    ...                          constraint=sk.sets.L1Ball(1.0))
    >>> solution = sk.solve(problem)
    >>> print(solution.x.round(3), solution.status)
    [1. 0.] Status.CONVERGED
    """
    request.check_problem(problem)
    request.check_output(problem, output)
    given, like = request.starting_point(problem, x0 if state is None else getattr(state, "x", x0))
    dtype, reason = tree.dtype(like), None
    if method is None:
        method, reason = choose(problem, like)
    request.check_method(method)
    if state is None:
        method._check(problem, like)
    else:
        request.check_state(state, method, x0, output)
        given = None

    steps = None if steps is None else checks.integer("steps", steps)
    if tol is None and steps is None and problem._finite:
        tol = 1e-4 if dtype == np.float32 else 1e-6
    if tol is None:
        steps = method._budget(problem, like) if steps is None else steps
        test, marks = None, request.history_marks(problem, method, like, steps, records)
    else:
        tol = tree.astype(checks.scalar("tol", tol), dtype)
        test, marks = _tolerance_plan(problem, method, like, steps)

    words = state.words if isinstance(state, RunState) else random.seed_words(seed)
    numbers = request.with_dtype(problem, method, dtype)
    horizon = None if steps is None else np.asarray(steps, dtype)
    run = _start(Mode(output, test), *numbers, given, horizon, words, state)
    traced = tree.is_traced(run, numbers, words, tol)
    mode = Mode(None, test, alone=not traced)
    go_on = functools.partial(_go_on, mode, *numbers, words, marks, tol)
    clock = request.clock_at(run.state.count if state is not None else Count.of(0))
    if traced:
        run, clock = go_on(run, clock, marks[-1])
    else:
        pace = Pace(request.first_round(problem, method, like))
        run, clock = _in_rounds(go_on, run, clock, int(marks[-1]), pace, progress)
    solution = package(run, clock, marks, words, method)
    return solution._replace(_test=test, _reason=reason, _tol=tol)


def _tolerance_plan(problem: Problem, method: Method, like: Tree, steps: int | None) -> tuple:
    if not problem._finite:
        raise ValueError(
            f"tol cannot be tested on an {type(problem).__name__}, which has no exact gradient. "
            "Give steps instead; sk.theory.steps_needed says how many."
        )
    test = "gap" if problem._provable(like) else "stationarity"
    spacing = method._check_every(problem, like)
    if test == "stationarity":
        second_order = problem._cost(like, "full") * min(tree.size(like) / 16, 100)
        spacing *= max(1, round(second_order / (spacing * method._cost(problem, like))))
    return test, records.for_tolerance(steps or method._budget(problem, like), spacing)


def _go_on(
    mode: Mode,
    problem: Problem,
    method: Method,
    words: Any,
    marks: np.ndarray,
    tol: Any,
    run: Run,
    clock: Clock,
    stop: int,
) -> tuple[Run, Clock]:
    every_mark = Count.of(records.padded(marks))
    return _advance(mode, problem, method, run, words, clock, every_mark, Count.of(stop), tol)


def _in_rounds(
    go_on: Any, run: Run, clock: Clock, steps: int, pace: Pace, progress: bool | None
) -> tuple[Run, Clock]:
    done = 0
    with Bar(steps, progress) as bar:
        for stop in pace.stops(done, steps):
            run, clock = go_on(run, clock, stop)
            if np.asarray(run.verdict.status) != Status.MAX_STEPS:
                break
            bar.add(stop - done)
            done = stop
    return run, clock


def package(run: Run, clock: Clock, marks: np.ndarray, words: Any, method: Method) -> Solution:
    verdict, steps = run.verdict, run.verdict.steps.read()
    if tree.is_traced(run, clock):
        status = verdict.status
        before = clock.elapsed.until(clock.count)
        counts = before + jnp.asarray(np.minimum(marks, INT32_MAX), jnp.int32)
        # A run that ended early repeats its last record.
        values = jnp.where(counts <= steps, verdict.values[: len(marks)], verdict.value)
        history = History(jnp.minimum(counts, steps), values)
    else:
        status, kept = Status(int(np.asarray(verdict.status))), int(np.asarray(clock.records))
        counts = int(clock.count) - int(clock.elapsed) + marks[:kept]
        history = History(np.minimum(counts, steps), np.asarray(verdict.values)[:kept])
    state = RunState(run.state, run.output, words, type(method).__name__)
    fields = verdict.x, verdict.value, verdict.gap, status, steps, history, state, method
    return Solution(*fields, run.output.name)
