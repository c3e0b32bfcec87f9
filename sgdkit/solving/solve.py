"""One run."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from sgdkit.core import checks, random, tree
from sgdkit.core.count import Count
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.control import under_jit
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.engine.experiment import Experiment, Group, evenly
from sgdkit.engine.results import Results
from sgdkit.engine.saving import fingerprint
from sgdkit.engine.saving.folder import Folder, opened
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method, check_method
from sgdkit.methods.choice import choose, every_choice, made_state, output_for, quick_try
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.bounds.assess import is_provable
from sgdkit.problems.bounds.implicit import attach
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.examples import mesh_of_rows, spread_rows
from sgdkit.problems.training import loader_of
from sgdkit.solving import checkpoints, fallbacks, request
from sgdkit.solving.descent import outcome, records
from sgdkit.solving.descent.program import descent
from sgdkit.solving.descent.state import RunState, Start, method_state
from sgdkit.sweeps import running
from sgdkit.sweeps.solution import Solution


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
    metrics: Mapping[str, Callable[[Tree], Any]] | Callable | None = None,
    on_record: Callable[[list[dict]], Any] | None = None,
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
            `"shifted_mean"`, `"polynomial"`, `"suffix"`, `"best"` or `"random"`. By default, the
            one that the method's theorem covers.
        state: An earlier `solution.state`, to go on from. It carries its seed and output.
        progress: Whether to show a bar. By default long work does, on a terminal or in a notebook.
        records: The length of the history without `tol`. By default it costs a tenth of the run,
            and a `Training` has ten.
        mesh: Spread the problem's rows over these devices.
        checkpoint: A directory to save to. The same call goes on from its last checkpoint.
        init: In place of `x0`, a function that makes the start from the seed's key.
        metrics: Functions of `x` by name, evaluated at each record, as for `sweep`.
        on_record: Called at each record with a list of one dict: its steps, value and metrics.

    >>> problem = sk.LinearModel(jnp.eye(2), [3.0, 1.0], sk.losses.Squared(),
    ...                          constraint=sk.sets.L1Ball(1.0))
    >>> solution = sk.solve(problem)
    >>> print(solution.x.round(3), solution.status)
    [1. 0.] Status.CONVERGED
    """
    check_problem(problem)
    request.check_output(problem, output)
    problem, x0 = devices.without_layout((spread_rows(problem, mesh), x0))
    seed_bits = state.seed_bits if isinstance(state, RunState) else random.seed_bits(seed)
    start = request.Beginning.of(problem, x0, init, state, seed_bits[None])
    point, template = start.of_first_run(), start.template
    traced = under_jit() or tree.is_traced(problem, method, point, seed, tol)
    first = Count.of(0) if state is None else state.count
    if traced:
        running.check_traced(checkpoint=checkpoint, on_record=on_record, loader=loader_of(problem))
    if method is not None:
        check_method(method)
    problem, method, loader = request.with_loader(problem, method, first, steps)
    with opened(checkpoint) as folder:
        reason = most = None
        if method is None:
            may_switch = not traced and steps is None and state is None
            method, reason, most = _automatic(problem, template, state, folder, may_switch)
            output = output or (output_for(method) if state is None else None)
        method = request.for_shards(problem, method)
        request.check_start(problem, method, template, x0, state, output)
        horizon, tol, measure, record_steps = _plan(
            problem, method, template, steps, tol, records, most
        )
        if measure is None and (metrics or on_record):
            record_steps = evenly(int(record_steps[-1]), int(records or 10), [])
        measures = start.measures(problem, method, metrics, None, None, {})
        named = problem  # with its columns' names, for the advice
        problem, numbers = request.in_dtype(problem, method, tree.dtype(template))
        program, beginning = descent(problem, numbers, tol, output, measure), Start(point, horizon)
        if traced:
            program, beginning = lax.stop_gradient((program, beginning))
        else:
            program = program._replace(
                one_kernel=request.wants_one_kernel(problem, method),
                is_brief=request.is_brief(problem, method),
            )
        label = {"seed": seed} if isinstance(seed, int) and state is None else {}
        experiment = Experiment(
            [Group(program, measures=measures)],
            seed_bits[None],
            record_steps,
            beginning,
            first=first,
            data_mesh=mesh_of_rows(problem),
            progress=progress,
            feed=loader,
            on_record=on_record and running.reporter(on_record, [label], int(first)),
        )

        def package(results: Results) -> Solution:
            solution = outcome.solution(results, experiment, method)
            return solution._replace(_test=measure, _reason=reason, _tol=tol)

        saver = checkpoints.for_solve(folder, experiment, start, records) if folder else None
        solution = running.run(experiment, traced, saver, package, "solution")
    if traced and tree.is_traced(solution.value, problem, numbers, point):
        if reason is not None and measure is not None and steps is None:
            first_try = solution._replace(_tol=program.tol)
            solution = fallbacks.finished_under_trace(solve, program.problem, first_try)
        converged = jnp.asarray(solution.status == Status.CONVERGED.value)
        x, value = attach(problem, (numbers, point), pack(solution.x), solution.value, converged)
        return solution._replace(x=unpack(x), value=value)
    again, x0 = (
        _going_on(solution.steps, metrics, on_record, progress),
        x0 if init is None else point,
    )
    return fallbacks.finished(again, named, solution, x0, steps, checkpoint)


def _going_on(done: Any, metrics: Any, on_record: Any, progress: Any) -> Callable:
    """`solve` for the methods that follow the first, whose records go on counting its steps."""

    def again(*args: Any, **options: Any) -> Solution:
        nonlocal done
        before = done - (int(options["state"].count) if "state" in options else 0)
        report = on_record and (
            lambda rows: on_record([own | {"steps": before + own["steps"]} for own in rows])
        )
        solution = solve(*args, metrics=metrics, on_record=report, progress=progress, **options)
        done = before + solution.steps
        return solution

    return again


def _automatic(
    problem: Problem, template: Tree, state: Any, folder: Folder | None, may_switch: bool
) -> tuple[Method, str, int | None]:
    """The choice for this problem and device, unless the run began with another."""
    choice = (may_switch and quick_try(problem, template)) or (*choose(problem, template), None)

    def began_with(method: Method) -> bool:
        if isinstance(state, RunState) and type(method).__name__ != state.method_name:
            return False
        if state is not None and not problem.has_exact_gradient:
            return made_state(method, method_state(state))
        if isinstance(state, RunState):
            return True
        numbers = tree.astype(request.for_shards(problem, method), tree.dtype(template))
        if folder is None or folder.stored is None:
            return False
        return folder.stored.header["method"] == fingerprint.digest(numbers, mesh_of_rows(problem))

    if (state is None and folder is None) or began_with(choice[0]):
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
