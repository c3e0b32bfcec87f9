"""The entry point for constraints: its checks, the engine's run, and the verdict."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sgdkit import schedules
from sgdkit.core import checks, random, tree
from sgdkit.core.module import compiled_in, describe, sweepable
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import under_jit
from sgdkit.engine.experiment import Experiment, Group, evenly
from sgdkit.engine.results import Results
from sgdkit.engine.saving.checkpoint import Checkpoint
from sgdkit.engine.saving.folder import opened
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method, Stochastic, check_method
from sgdkit.problems.base import Problem, check_problem, split_start, with_dtype
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.training import loader_of
from sgdkit.programming.constrained import exact
from sgdkit.programming.constrained.minibatch import DescentAscent
from sgdkit.programming.constrained.result import ConstrainedSolution
from sgdkit.programming.constrained.scaled_dog import units_for
from sgdkit.programming.constrained.screening import screened
from sgdkit.programming.constrained.task import Task, numbers_of
from sgdkit.programming.constrained.verdict import Judge, Sample
from sgdkit.programming.constrained.ways import exact_tasks
from sgdkit.programming.constraints import Constraint, with_samples
from sgdkit.programming.sample_average import keys_from, scenarios
from sgdkit.solving import request, settings
from sgdkit.solving.descent.state import Start
from sgdkit.sweeps import running
from sgdkit.sweeps.grid import Grid


def solve_constrained(
    problem: Problem,
    constraints: Sequence[Constraint] | Constraint,
    x0: Tree = None,
    *,
    sampler: Callable | None = None,
    samples: int = 10_000,
    fresh_samples: int = 100_000,
    confidence: float = 0.95,
    tol: Any = 1e-4,
    seed: Any = 0,
    method: Method | None = None,
    steps: int | None = None,
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    progress: bool | None = None,
    checkpoint: Any = None,
    on_record: Callable[[list[dict]], Any] | None = None,
) -> ConstrainedSolution:
    """Minimise the problem subject to the constraints, and report how each limit stands.

    With no `method` it works on all the rows, to `tol`: by an augmented Lagrangian if all the
    functions are smooth, and else, or if that stops short, by an exact penalty and `Bundle`.

    Args:
        x0: The start. A `LinearModel` has its own.
        sampler: Draws one sample from a key, for the constraints that have no `data`. By default it
            is an `Expectation`'s.
        samples: How many of them stand for the distribution. With no `method` they are what is
            solved, and an `Expectation` is sampled too.
        fresh_samples: How many others check the answer.
        confidence: That of `violation_bound`.
        tol: On the objective, and on each constraint relative to the size of its limit or of its
            function.
        method: Such as `sk.DoG(batch_size=32)`. It takes `steps` steps on f + λᵀg, with a batch of
            each constraint's own rows, while the multipliers λ rise and fall with the excesses. The
            result is the `"polynomial"` mean of both.
        grid: As for `sweep`, with keys such as `"constraints.0.limit"`. All its points run as one
            compiled program.
        progress: Whether to show a bar. By default long work does.
        checkpoint: A directory to save to. The same call goes on from its last checkpoint.
        on_record: Called with a dict for each point of the grid: its steps, its value, and the
            largest `"residual"`. A `method` has ten records. Without one each round is a record.
            If it raises, the exception's `.solution` has the result so far.

    >>> cap = sk.programming.Inequality(jnp.sum, limit=1.0)
    >>> problem = sk.Objective(lambda x: jnp.sum((x - 2) ** 2))
    >>> result = sk.programming.solve_constrained(problem, cap, jnp.zeros(2))
    >>> print(result.x.round(2), result.multipliers.round(2), result.status)
    [0.5 0.5] [3.] Status.CONVERGED
    """
    check_problem(problem)
    constraints = _checked(constraints)
    if under_jit() or tree.is_traced(problem, constraints, x0):
        raise ValueError(
            "solve_constrained cannot run under jit or vmap. For many limits, use grid."
        )
    _check_way(problem, constraints, method, steps)
    confidence = checks.scalar("confidence", confidence, "in (0, 1)")
    counts = checks.integer("samples", samples), checks.integer("fresh_samples", fresh_samples)
    sampler = sampler or (problem.sampler if isinstance(problem, Expectation) else None)
    keys, drawn, fresh = keys_from(seed, 3), None, None
    if any(own._is_sampled for own in constraints):
        if not callable(sampler):
            raise TypeError(
                "sampler must be a function sampler(key), for a constraint that has no rows of its "
                "own. Or give that constraint data=."
            )
        drawn, fresh = (jax.vmap(sampler)(jax.random.split(keys[i], counts[i])) for i in (0, 1))
    if method is None and isinstance(problem, Expectation):
        problem = scenarios(problem, samples, keys[2])
    x0, template = request.starting_point(problem, problem.x0 if x0 is None else x0)
    points = Grid.of(grid, lambda own: _parsed(problem, constraints, method, own))
    names, dtype = _entry_names(with_samples(constraints, drawn), template), tree.dtype(template)
    held, tol = (
        [own._in_dtype(dtype) for own in constraints],
        np.asarray(checks.scalar("tol", tol), dtype),
    )

    start = screened(problem, with_samples(held, drawn), x0, [name for _, name in names])
    if method is None:
        problem = with_dtype(problem, dtype)
        tasks, records = exact_tasks(problem, with_samples(held, drawn), start, tol), exact.ROUNDS
    else:
        first = Task(problem, held, method, tol).at(points.at(0))
        first.method.check(*split_start(first.problem, x0))
        problem, method = request.in_dtype(problem, method, dtype)
        sampled, units = tuple(own._is_sampled for own in held), units_for(problem, method, start)
        tasks = [
            DescentAscent(problem, with_samples(held, drawn), method, tol, units, sampler, sampled)
        ]
        records = evenly(checks.integer("steps", steps), 10, [])
        start = Start(start, np.asarray(steps, dtype))
    sample = Sample(drawn, fresh, confidence)
    judge = Judge(tasks[0]._replace(constraints=held), points, names, template, sample)
    values, seed_bits = numbers_of(points, dtype), random.seed_bits(seed)[None]

    def attempt(task: Task, directory: Any) -> ConstrainedSolution:
        labels = points.entry_labels()
        experiment = Experiment(
            [Group(task, np.arange(points.count), values)],
            seed_bits,
            records,
            start,
            data_mesh=mesh_of_rows(problem),
            progress=progress,
            on_record=on_record and running.reporter(on_record, labels, judge.steps, "residual"),
        )

        def package(results: Results) -> ConstrainedSolution:
            return judge.verdict(experiment.joined(results.answers), results.ledger)

        identity = {
            "task": (task, "another problem, constraint, method or tol"),
            "grid": ((values, points.is_list), "another call: the grid differs"),
            "start": ((start, seed_bits), "another call: x0, steps or seed differs"),
        }
        with opened(directory) as folder:
            saver = Checkpoint(folder, experiment, identity) if folder else None
            return running.run(experiment, False, saver, package, "solution")

    for task in tasks:
        result = attempt(task, checkpoint)
        if np.isin(result.status, [Status.CONVERGED, Status.INFEASIBLE]).all():
            break
        checkpoint = checkpoint and Path(checkpoint) / "second"
    return result


def _checked(constraints: Any) -> list[Constraint]:
    constraints = list(constraints) if isinstance(constraints, Sequence) else [constraints]
    for own in constraints:
        checks.instance("Each of constraints", own, Constraint, "sk.programming.Inequality(fun)")
    if not constraints:
        raise ValueError("constraints is empty. Without any, use sk.solve.")
    return constraints


def _check_way(problem: Problem, constraints: list, method: Any, steps: Any) -> None:
    if loader_of(problem) is not None or (mesh_of_rows(problem) is not None and method is not None):
        raise ValueError("problem must hold its rows as arrays on one device: no loader or mesh.")
    if method is None:
        if steps is not None:
            raise TypeError("steps goes with a method. With none, it runs until tol is met.")
        if not (problem.has_exact_gradient or isinstance(problem, Expectation)):
            raise ValueError(
                f"This {type(problem).__name__} has no exact gradient. Give steps and a method, "
                "such as sk.DoG(batch_size=32)."
            )
        return
    check_method(method)
    if steps is None:
        raise TypeError("method needs steps, such as steps=20_000.")
    searches = method.converges_to_rounding or isinstance(method.step_size, schedules.Polyak)
    if searches or not isinstance(method, Stochastic):
        raise ValueError(
            f"method must take one plain gradient step for each batch, as sk.DoG and sk.Adam do; "
            f"{method} does not. With no method, the problem is solved on all the rows."
        )
    for number, own in enumerate(constraints):
        if getattr(own, "form", "cvar") != "cvar":
            raise ValueError(
                f"constraints[{number}] has form={own.form!r}, which a batch cannot estimate. Use "
                'form="cvar", or no method.'
            )
        if own._is_sampled and method.batch_size == "full":
            raise ValueError(f'batch_size="full" needs data= in constraints[{number}].')


def _parsed(problem: Problem, constraints: list, method: Any, grid: Any) -> dict[str, Any]:
    if not isinstance(grid, Mapping):
        return settings.parse(problem, method, grid)
    of_method = {*sweepable(method), *compiled_in(method)} if method is not None else set()
    parsed: dict[str, Any] = {}
    for key, values in grid.items():
        path = str(key).split(".")
        if {"data", "args", "A", "b"} & {*path}:
            raise ValueError(f"grid key {key!r} is data. Make one call for each value.")
        owner: Any = method if path[0] in of_method else {"constraints": constraints}
        parsed |= settings.parse(problem, owner, {key: values})
    return parsed


def _entry_names(constraints: list[Constraint], x: Tree) -> list[tuple[int, str]]:
    """For each entry, its constraint's number, and a name for the printout."""
    names = []
    for number, own in enumerate(constraints):
        count = jax.eval_shape(lambda c, x: c._excess(c._outcomes(x, c.data)), own, x).size
        title = "" if (name := describe(own.fun)).startswith("<") or "(" in name else f" ({name})"
        entries = [f"[{i}]" for i in range(count)] if count > 1 else [""]
        names += [(number, f"constraints[{number}]{index}{title}") for index in entries]
    return names
