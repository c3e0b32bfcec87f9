"""One run."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from sgdkit.core import checks, random, tree
from sgdkit.core.count import INT32_MAX, Count
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices, platforms
from sgdkit.core.xla.control import under_jit
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method, check_method
from sgdkit.methods.choice import choose, every_choice, quick_try
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.examples import mesh_of_rows, spread_rows
from sgdkit.run import fallbacks, request
from sgdkit.run.descent import driver, records
from sgdkit.run.descent.blocks import Mode
from sgdkit.run.descent.driver import RunState
from sgdkit.run.host import rounds
from sgdkit.run.host.rounds import Tile
from sgdkit.run.implicit import attach
from sgdkit.run.saving.checkpoint import Saver
from sgdkit.run.solution import History, Solution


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
    init: Callable[[Any], Tree] | None = None,
) -> Solution:
    """Minimise the problem. It works inside `jit` and `vmap` too.

    Under `jax.grad` and `jax.jvp`, `.x` and `.value` have the derivatives of the minimiser and of
    the minimum, with respect to any number in a smooth problem.

    Args:
        problem: What to minimise.
        method: By default one is chosen from the problem's shape, loss and geometry.
        x0: The start, any pytree. A `LinearModel` has its own.
        steps: Alone, exactly how many steps to take. With `tol`, the most.
        tol: Stop once gap ≤ tol · |value|, with any constant in the loss discounted, or once both
            are zero to rounding. Without a certificate an estimate of the gap stands in. With
            neither `steps` nor `tol` it is 1e-4 in float32 and 1e-6 in float64.
        seed: An integer or a JAX key.
        output: `"last"`, `"mean"`, `"step_weighted"`, `"linear"`, `"geometric"`,
            `"shifted_mean"`, `"suffix"`, `"best"` or `"random"`. By default, the one that the
            method's theorem covers.
        state: An earlier `solution.state`, to go on from. It carries its seed and output.
        progress: Whether to show a bar. By default long work does, on a terminal or in a notebook.
        records: The length of the history without `tol`. By default it costs a tenth of the run.
        mesh: Spread the problem's rows over these devices.
        checkpoint: A directory to save to. The same call goes on from its last checkpoint.
        init: In place of `x0`, a function that makes the start from the seed's key.

    >>> problem = sk.LinearModel(jnp.eye(2), [3.0, 1.0], sk.losses.Squared(),
    ...                          constraint=sk.sets.L1Ball(1.0))
    >>> solution = sk.solve(problem)
    >>> print(solution.x.round(3), solution.status)
    [1. 0.] Status.CONVERGED
    """
    check_problem(problem)
    request.check_output(problem, output)
    if init is not None:
        x0 = request.from_init(init, x0, state, random.seed_bits(seed))
    problem, x0 = devices.without_layout((spread_rows(problem, mesh), x0))
    given, template = request.starting_point(
        problem, x0 if state is None else request.point_of(problem, state)
    )
    mesh, saver = mesh_of_rows(problem), None
    traced = under_jit() or tree.is_traced(problem, method, given, seed, state, tol)
    if checkpoint is not None:
        request.check_not_saving(checkpoint if traced else None)
        saver = Saver(checkpoint, mesh)
    reason = most = None
    if method is None:
        may_switch = not traced and steps is None and state is None
        method, reason, most = _automatic(problem, template, state, saver, may_switch)
    check_method(method)
    method = request.for_shards(problem, method)
    request.check_start(problem, method, template, x0, state, output)
    steps, tol, test, record_steps = _plan(problem, method, template, steps, tol, records, most)
    seed_bits = state.seed_bits if isinstance(state, RunState) else random.seed_bits(seed)
    named = problem  # with its columns' names, for the advice
    problem, numbers = request.in_dtype(problem, method, tree.dtype(template))
    inputs = numbers, given if state is None else None, steps, seed_bits, state
    fixed, inputs_fixed, tol_fixed = (
        lax.stop_gradient((problem, inputs, tol)) if traced else (problem, inputs, tol)
    )

    mode, brief = Mode(None, test), not traced and request.is_brief(problem, method)
    advance = driver.lightly_compiled_advance if brief else driver.compiled_advance
    if not traced:
        gpu, one_kernel = (
            platforms.takes_gpu_forms(problem),
            request.wants_one_kernel(problem, method),
        )
        mode = mode._replace(gpu=gpu, one_kernel=one_kernel)

    def begin() -> Tile:
        run = driver.compiled_start(Mode(output, test), fixed, *inputs_fixed)
        return Tile([], seed_bits, run, request.first_clock(state and state.count))

    def go_on(tile: Tile, _done: int, stop: int) -> Tile:
        times = rounds.all_record_steps(record_steps), Count.of(stop)
        run, clock = advance(
            mode, fixed, inputs_fixed[0], tile.run, seed_bits, tile.clock, *times, tol_fixed
        )
        return tile._replace(run=run, clock=clock)

    if traced:
        tile = go_on(begin(), 0, record_steps[-1])
    else:
        if saver is not None:
            saver.check(problem=problem, method=numbers, request=(inputs[1:], tol, output, records))
            record_steps = saver.keep_record_steps(record_steps)
        pace = request.pace(problem, method, template, mesh)
        (tile,) = rounds.drive([begin], go_on, int(record_steps[-1]), pace, progress, saver)
    solution = package(tile, record_steps, method)._replace(_test=test, _reason=reason, _tol=tol)
    if tree.is_traced(solution.value, problem, inputs):
        if reason is not None and test is not None and steps is None:
            solution = fallbacks.finished_under_trace(
                solve, fixed, solution._replace(_tol=tol_fixed)
            )
        converged = jnp.asarray(solution.status == Status.CONVERGED.value)
        x, value = attach(problem, inputs[:2], pack(solution.x), solution.value, converged)
        return solution._replace(x=unpack(x), value=value)
    again = functools.partial(solve, progress=progress)
    return fallbacks.finished(again, named, solution, x0, steps, checkpoint)


def _automatic(
    problem: Problem, template: Tree, state: Any, saver: Saver | None, may_switch: bool
) -> tuple[Method, str, int | None]:
    """The choice for this problem and device, unless the run began with another."""
    choice = (may_switch and quick_try(problem, template)) or (*choose(problem, template), None)

    def began_with(method: Method) -> bool:
        if isinstance(state, RunState):
            return type(method).__name__ == state.method_name
        numbers = tree.astype(request.for_shards(problem, method), tree.dtype(template))
        return saver is not None and saver.holds(numbers)

    if (state is None and saver is None) or began_with(choice[0]):
        return choice
    earlier = next(filter(began_with, every_choice(problem, template)), None)
    return choice if earlier is None else (earlier, "the run that this one continues", None)


def _plan(
    problem: Problem, method: Method, template: Tree, steps: Any, tol: Any, count: Any, most: Any
) -> tuple:
    """The horizon and the tolerance in the working dtype, what is tested, and when to record."""
    dtype, steps = tree.dtype(template), None if steps is None else checks.integer("steps", steps)
    if (tol := request.tolerance(problem, dtype, steps, tol)) is None:
        steps = steps or method.cost(problem, template).max_steps
        return (
            np.asarray(steps, dtype),
            None,
            None,
            request.history_steps(problem, method, template, steps, count),
        )
    if not problem.has_exact_gradient:
        raise ValueError(
            f"tol cannot be tested on this {type(problem).__name__}, which has no exact gradient. "
            "Give steps instead; sk.theory.steps_needed says how many."
        )
    test = "gap" if is_provable(problem) else "stationarity"
    spacing = method.cost(problem, template).check_every
    if test == "stationarity":
        second_order = gradient_cost(problem, template, "full") * min(tree.size(template) / 16, 100)
        spacing *= max(
            1, round(second_order / (spacing * method.cost(problem, template).operations))
        )
    record_steps = records.for_tolerance(
        steps or most or method.cost(problem, template).max_steps, spacing
    )
    horizon = None if steps is None else np.asarray(steps, dtype)
    return horizon, tree.astype(checks.scalar("tol", tol), dtype), test, record_steps


def package(tile: Tile, record_steps: np.ndarray, method: Method) -> Solution:
    (_, seed_bits, run, clock), outcome = tile, tile.run.outcome
    steps, status = outcome.steps.read(), outcome.status
    if tree.is_traced(run, clock):
        before = clock.elapsed.until(clock.count)
        counts = before + jnp.asarray(np.minimum(record_steps, INT32_MAX), jnp.int32)
        # A run that ended early repeats its last record.
        values = jnp.where(counts <= steps, outcome.values[: len(record_steps)], outcome.value)
        history = History(jnp.minimum(counts, steps), values)
    else:
        status, kept = Status(int(np.asarray(status))), int(np.asarray(clock.records))
        counts = int(clock.count) - int(clock.elapsed) + record_steps[:kept]
        history = History(np.minimum(counts, steps), np.asarray(outcome.values)[:kept])
    state = RunState(run.state, run.output, seed_bits, type(method).__name__)
    fields = unpack(outcome.x), outcome.value, outcome.gap, status, steps, history, state, method
    return Solution(*fields, run.output.name, model_state=unpack(outcome.model_state))
