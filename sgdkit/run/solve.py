"""One run."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from sgdkit.core import checks, devices, platforms, random, tree
from sgdkit.core.control import under_jit
from sgdkit.core.count import INT32_MAX, Count
from sgdkit.core.devices import outside_user_mesh
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method
from sgdkit.methods.choice import choose, every_choice, second_choice
from sgdkit.problems.base import Problem
from sgdkit.run import loop, records, request, rounds
from sgdkit.run.checkpoint import Saver
from sgdkit.run.implicit import attach
from sgdkit.run.loop import Mode, RunState
from sgdkit.run.rounds import Tile
from sgdkit.run.solution import History, Solution
from sgdkit.run.stopping import Status


@outside_user_mesh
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
    mesh: Any = None,
    checkpoint: Any = None,
) -> Solution:
    """Minimise the problem. It works inside `jit` and `vmap` too.

    Under `jax.grad` and `jax.jvp`, `.x` and `.value` have the derivatives of the minimiser and of
    the minimum, with respect to any number in a smooth problem.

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
        mesh: Spread the problem's rows over these devices.
        checkpoint: A directory to save to. The same call goes on from its last checkpoint.

    >>> problem = sk.LinearModel(jnp.eye(2), [3.0, 1.0], sk.losses.Squared(),
    ...                          constraint=sk.sets.L1Ball(1.0))
    >>> solution = sk.solve(problem)
    >>> print(solution.x.round(3), solution.status)
    [1. 0.] Status.CONVERGED
    """
    request.check_problem(problem)
    request.check_output(problem, output)
    problem, x0 = devices.without_layout((problem._sharded(mesh), x0))
    given, like = request.starting_point(problem, x0 if state is None else getattr(state, "x", x0))
    mesh, saver = getattr(problem, "_mesh", None), None
    traced = under_jit() or tree.is_traced(problem, method, given, seed, state, tol)
    if checkpoint is not None:
        request.check_not_saving(checkpoint if traced else None)
        saver = Saver(checkpoint, mesh)
    method, reason = _automatic(problem, like, state, saver) if method is None else (method, None)
    request.check_method(method)
    method = request.for_shards(problem, method)
    request.check_start(problem, method, like, x0, state, output)
    steps, tol, test, marks = _plan(problem, method, like, steps, tol, records)
    words = state.words if isinstance(state, RunState) else random.seed_words(seed)
    problem, numbers = request.with_dtype(problem, method, tree.dtype(like))
    inputs = numbers, given if state is None else None, steps, words, state
    fixed, inputs_fixed, tol_fixed = (
        lax.stop_gradient((problem, inputs, tol)) if traced else (problem, inputs, tol)
    )

    mode = Mode(None, test)
    if not traced:
        gpu, one_kernel = (
            platforms.takes_gpu_forms(problem),
            request.wants_one_kernel(problem, method),
        )
        mode = mode._replace(gpu=gpu, one_kernel=one_kernel)

    def begin() -> Tile:
        run = loop.compiled_start(Mode(output, test), fixed, *inputs_fixed)
        return Tile([], words, run, request.first_clock(state and state.count))

    def go_on(tile: Tile, stop: int) -> Tile:
        times = rounds.every_mark(marks), Count.of(stop)
        run, clock = loop.compiled_advance(
            mode, fixed, inputs_fixed[0], tile.run, words, tile.clock, *times, tol_fixed
        )
        return tile._replace(run=run, clock=clock)

    if traced:
        tile = go_on(begin(), marks[-1])
    else:
        if saver is not None:
            saver.check(problem=problem, method=numbers, request=(inputs[1:], tol, output, records))
            marks = saver.keep_marks(marks)
        pace = request.pace(problem, method, like, mesh)
        (tile,) = rounds.drive([begin], go_on, int(marks[-1]), pace, progress, saver)
    solution = package(tile, marks, method)._replace(_test=test, _reason=reason, _tol=tol)
    if tree.is_traced(solution.value, problem, inputs):
        converged = jnp.asarray(solution.status == Status.CONVERGED.value)
        x, value = attach(problem, inputs[:2], solution.x, solution.value, converged)
        return solution._replace(x=x, value=value)
    stopped_short = solution.status in (Status.STALLED, Status.MAX_STEPS)
    if reason and test and stopped_short and (other := second_choice(problem, method, like)):
        return _try_again(problem, other, solution, steps, progress, checkpoint)
    return solution


def _automatic(problem: Problem, like: Tree, state: Any, saver: Saver | None) -> tuple[Method, str]:
    """The choice for this problem and device, unless the run began with another."""
    chosen, reason = choose(problem, like)

    def began_with(method: Method) -> bool:
        if isinstance(state, RunState):
            return type(method).__name__ == state.method_name
        numbers = tree.astype(request.for_shards(problem, method), tree.dtype(like))
        return saver is not None and saver.holds(numbers)

    if (state is None and saver is None) or began_with(chosen):
        return chosen, reason
    earlier = next(filter(began_with, every_choice(problem, like)), None)
    return (chosen, reason) if earlier is None else (earlier, "the run that this one continues")


def _try_again(
    problem: Problem, method: Method, first: Solution, steps: Any, progress: Any, checkpoint: Any
) -> Solution:
    """Go on from `first` with another method, and return the better of the two."""
    left = None if steps is None else int(steps) - first.steps
    if left is not None and left < 1:
        return first
    options = {"progress": progress, "checkpoint": checkpoint and Path(checkpoint) / "second"}
    second = solve(problem, method, x0=first.x, steps=left, tol=first._tol, **options)
    if not (second.status == Status.CONVERGED or second.value < first.value):
        return first
    later = History(first.steps + second.history.steps, second.history.value)
    history = History(
        *(np.append(*both)[-records.CAPACITY :] for both in zip(first.history, later, strict=True))
    )
    reason = f"a problem on which {type(first.method).__name__} stopped short"
    return second._replace(steps=first.steps + second.steps, history=history, _reason=reason)


def _plan(problem: Problem, method: Method, like: Tree, steps: Any, tol: Any, count: Any) -> tuple:
    """The horizon and the tolerance in the working dtype, what is tested, and when to record."""
    dtype, steps = tree.dtype(like), None if steps is None else checks.integer("steps", steps)
    if tol is None and steps is None and problem._finite:
        tol = request.default_tol(problem, 1e-4) if dtype == np.float32 else 1e-6
    if tol is None:
        steps = steps or method._budget(problem, like)
        return (
            np.asarray(steps, dtype),
            None,
            None,
            request.history_marks(problem, method, like, steps, count),
        )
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
    marks = records.for_tolerance(steps or method._budget(problem, like), spacing)
    horizon = None if steps is None else np.asarray(steps, dtype)
    return horizon, tree.astype(checks.scalar("tol", tol), dtype), test, marks


def package(tile: Tile, marks: np.ndarray, method: Method) -> Solution:
    (_, words, run, clock), verdict = tile, tile.run.verdict
    steps, status = verdict.steps.read(), verdict.status
    if tree.is_traced(run, clock):
        before = clock.elapsed.until(clock.count)
        counts = before + jnp.asarray(np.minimum(marks, INT32_MAX), jnp.int32)
        # A run that ended early repeats its last record.
        values = jnp.where(counts <= steps, verdict.values[: len(marks)], verdict.value)
        history = History(jnp.minimum(counts, steps), values)
    else:
        status, kept = Status(int(np.asarray(status))), int(np.asarray(clock.records))
        counts = int(clock.count) - int(clock.elapsed) + marks[:kept]
        history = History(np.minimum(counts, steps), np.asarray(verdict.values)[:kept])
    state = RunState(run.state, run.output, words, type(method).__name__)
    fields = verdict.x, verdict.value, verdict.gap, status, steps, history, state, method
    return Solution(*fields, run.output.name)
