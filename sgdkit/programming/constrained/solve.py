"""The entry point for constraints: its checks, the engine's run, and the verdict."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sgdkit import schedules
from sgdkit.core import checks, random, tree
from sgdkit.core.module import compiled_in, describe, sweepable
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import under_jit
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.grid import Grid, entry
from sgdkit.engine.loop import Loop
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method, Stochastic, check_method
from sgdkit.problems.base import Problem, Traits, check_problem, split_start, with_dtype
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.training import Training, loader_of
from sgdkit.programming.constrained import exact
from sgdkit.programming.constrained.minibatch import DescentAscent
from sgdkit.programming.constrained.report import Report, out_of_reach, reports
from sgdkit.programming.constrained.result import ConstrainedSolution, overshoot_advice
from sgdkit.programming.constrained.task import Answer, Task
from sgdkit.programming.constraints import Constraint, with_samples
from sgdkit.programming.sample_average import keys_from, scenarios
from sgdkit.run import request, settings
from sgdkit.run.descent.state import Start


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
) -> ConstrainedSolution:
    """Minimise the problem subject to the constraints, and report how each limit stands.

    With no `method` it works on all the rows, to `tol`: by an augmented Lagrangian if all the
    functions are smooth, and else by an exact penalty and `Bundle`.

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
    confidence, tol = (
        checks.scalar("confidence", confidence, "in (0, 1)"),
        checks.scalar("tol", tol),
    )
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
    values = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), points.numbers())
    held, tol = [own._in_dtype(dtype) for own in constraints], np.asarray(tol, dtype)

    if method is None:
        problem = with_dtype(problem, dtype)
        task: Task = exact.exact_task(problem, with_samples(held, drawn), x0, tol)
        start, records = x0, exact.ROUNDS
    else:
        first = Task(problem, held, method, tol).at(points.at(0))
        first.method.check(*split_start(first.problem, x0))
        problem, method = request.in_dtype(problem, method, dtype)
        sampled = tuple(own._is_sampled for own in held)
        task = DescentAscent(problem, with_samples(held, drawn), method, tol, sampler, sampled)
        start, records = (
            Start(x0, np.asarray(steps, dtype)),
            np.array([checks.integer("steps", steps)]),
        )
    group = Group(task, np.arange(points.count), values)
    experiment = Experiment(
        [group], random.seed_bits(seed)[None], records, start, progress=progress
    )
    results = Loop(experiment, None).run()
    answers, judged = experiment.joined(results.answers), task._replace(constraints=held)
    report = jax.device_get(reports(judged, values, answers, drawn, fresh))
    status, infeasible = _verdict(judged, values, drawn, answers, report, results.ledger.status)
    is_sampled = np.array([constraints[number]._is_sampled for number, _ in names])
    bound = _upper_bound(report.violation_rate, counts[1], confidence)
    fields = {
        "x": answers.x,
        "model_state": answers.model_state,
        "value": np.where(status == Status.DIVERGED, np.inf, report.value),
        "gap": np.where(status == Status.DIVERGED, np.inf, report.gap),
        "status": status,
        "residual": report.standing.excess,
        "broken": report.standing.broken(tol),
        "infeasible": infeasible,
        "multipliers": np.asarray(answers.multipliers),
        "fresh_residual": report.fresh_excess,
        "violation_rate": report.violation_rate,
        "violation_bound": np.where(is_sampled, bound, report.violation_rate),
    }
    wasted = np.where(
        status[:, None] == Status.MAX_STEPS, -fields["multipliers"] * fields["residual"], 0
    )
    is_slack = report.standing.excess < -0.05 * report.standing.size
    fields["_overshot"] = is_slack & (wasted > 0.05 * np.abs(report.value)[:, None])
    if (overshot := fields["_overshot"].any(0)).any():
        checks.warn(overshoot_advice(names[overshot.argmax()][1]))
    return _packaged(fields, points, tuple(name for _, name in names))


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


def _verdict(
    task: Task, values: dict, drawn: Tree, answers: Answer, report: Report, status: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's status, and the entries that cannot be met."""
    standing, status = report.standing, np.array(status)
    broken, is_sampled = standing.broken(task.tol), isinstance(task, DescentAscent)
    lost = (status == Status.DIVERGED) | ~np.isfinite(standing.excess).all(1)
    lost |= np.isinf(report.value) | (np.isnan(report.value) & Traits.of(task.problem).has_value)
    if is_sampled:
        bought = (np.asarray(answers.multipliers) * np.maximum(standing.excess, 0)).sum(1)
        status[np.maximum(report.gap, bought) <= task.tol * np.abs(report.value)] = Status.CONVERGED
    short = Status.MAX_STEPS if is_sampled else Status.STALLED
    status[(status != Status.CONVERGED) | broken.any(1)] = short
    status[lost] = Status.DIVERGED
    infeasible = np.zeros_like(broken)
    # Minibatches leave small violations anyway, and nothing can be shown of a network's.
    suspects = standing.broken(0.02 if is_sampled else task.tol).any(1) & ~lost
    for i in np.flatnonzero(suspects & (not isinstance(task.problem, Training))):
        own = task.at(entry(values, i))
        own = own._replace(constraints=with_samples(own.constraints, drawn))
        infeasible[i] = out_of_reach(own, entry(answers.x, i), entry(standing, i))
    status[infeasible.any(1)] = Status.INFEASIBLE
    return status, infeasible


def _upper_bound(rate: np.ndarray, samples: int, confidence: float) -> np.ndarray:
    """Clopper and Pearson's."""
    from scipy.special import betaincinv  # Importing it takes longer than all of sgdkit.

    count = np.round(rate.astype(float) * samples)
    return np.where(
        count < samples, betaincinv(count + 1, np.maximum(samples - count, 1), confidence), 1
    )


def _packaged(fields: dict[str, Any], points: Grid, names: tuple[str, ...]) -> ConstrainedSolution:
    fields = jax.tree.map(lambda leaf: leaf.reshape(points.shape + leaf.shape[1:]), fields)
    fields |= {name: unpack(fields[name]) for name in ("x", "model_state")}
    if not points.values:
        fields |= {"value": float(fields["value"]), "gap": float(fields["gap"])}
        fields["status"] = Status(int(fields["status"]))
    labels = tuple(points.entry_labels())
    return ConstrainedSolution(**fields, grid=points.values, _names=names, _points=labels)
