"""Many runs of a method on a problem."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.arrays import as_arrays
from sgdkit.core.count import Count
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.control import under_jit
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.results import Results
from sgdkit.engine.saving.folder import opened
from sgdkit.losses.comparison import warn_if_incomparable
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, Traits, check_problem
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.linear.model import LinearModel
from sgdkit.problems.training import Model, Training, loader_of, with_model_state
from sgdkit.solving import checkpoints, request, settings
from sgdkit.solving.descent import outcome
from sgdkit.solving.descent.program import Descent, descent
from sgdkit.solving.descent.state import RunState, Start
from sgdkit.solving.request import Beginning
from sgdkit.solving.warm_up import warm_up
from sgdkit.sweeps import resuming, running
from sgdkit.sweeps.going_on import Lineage
from sgdkit.sweeps.grid import Grid, entry
from sgdkit.sweeps.options import Options
from sgdkit.sweeps.packaging import Packager
from sgdkit.sweeps.result import Sweep
from sgdkit.sweeps.resuming import StoredState
from sgdkit.sweeps.rounds import Sweeper, check_rounds
from sgdkit.sweeps.search.search import Search, searched
from sgdkit.sweeps.storing import paths_of


@outside_user_mesh
def sweep(
    problem: Problem,
    method: Method,
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | Search | None = None,
    *,
    seeds: Any = 1,
    x0: Tree = None,
    steps: int,
    output: str | None = None,
    score: Callable[[Tree], Any] | str | None = None,
    progress: bool | None = None,
    state: Sweep | RunState | None = None,
    records: int | Sequence[int] | None = None,
    tile_size: int | None = None,
    mesh: Any = None,
    checkpoint: Any = None,
    init: Callable[[Any], Tree] | None = None,
    metrics: Mapping[str, Callable[[Tree], Any]] | Callable | None = None,
    maximize: bool | None = None,
    prune: Any = None,
    keep: str = "last",
    on_record: Callable[[list[dict]], Any] | None = None,
    metrics_every: int | None = None,
    aggregate: str = "mean",
) -> Sweep:
    """Run every entry of the grid with every seed, as one compiled program.

    Entry `[i, s]` equals `solve` with that value and `seed=s`, to rounding. Runs with the same seed
    share their start, batches and keys. The other arguments are those of `solve`.

    Args:
        grid: Maps paths such as `"step_size"`, `"step_size.initial"` or
            `"problem.penalty.strength"` to their values, of which every combination is an entry. Or
            a list of dicts, each one entry, as from `random_grid`; or a `Search`. A key such as
            `"batch_size"` costs a compilation for each of its values.
        seeds: How many, counting from 0, or a list of them.
        score: What ranks the runs instead of the objective: `score(x)`, or a metric's name.
        maximize: Whether the highest score wins. By default the lowest does.
        aggregate: What joins an entry's scores over the seeds, to rank it: `"mean"`, `"median"` or
            `"iqm"`, the mean of the middle half. Under the last two, a run that diverged counts as
            the worst score.
        records: How many, or a list of the steps after which to take them. The end is always one.
        metrics: Functions of `x` by name, or one that returns a dict. They are evaluated at each
            record, of which there are then ten by default. For a `Training`, they and the score
            take the pair `(params, model_state)`.
        metrics_every: Take the metrics and the score only at every nth record and the last.
        prune: `sk.Halving()` stops the worst entries early, and `sk.Patience(n)` each run that has
            stopped improving. A function takes `on_record`'s rows, and returns for each whether to
            stop that run. It may be a list of these.
        keep: With `"best"`, each run has the `x` and the score of its best record.
        on_record: Called at each record with a dict for each run that reached it: the rows of
            `to_frame(curves=True)`. If it raises, the exception's `.runs` has the sweep so far.
        state: An earlier `Sweep`, whose runs go on for `steps` beyond its furthest one. With a
            grid, each of its settings goes on once for each point. Or its `.state`, with the same
            grid and seeds.
        tile_size: The most runs in flight on a core or device. By default, what fits its memory.
        mesh: The devices to spread the runs over; by default all of them.

    >>> problem = sk.Objective(lambda x: x @ x / 2)
    >>> runs = sk.sweep(problem, sk.GradientDescent(), {"step_size": [0.1, 1.0, 1e9]},
    ...                 x0=jnp.ones(2), steps=10)
    >>> runs.value.shape, runs.best_params
    ((3, 1), {'step_size': 1.0})
    """
    arguments = dict(locals())
    check_problem(problem)
    problem, x0 = devices.without_layout((problem, x0))
    check_method(method)
    request.check_output(problem, output)
    if isinstance(grid, Search):
        check_problem_for_rounds("Search", problem, arguments)
        return searched(grid, Sweeper(sweep, arguments))

    def parsed(grid: Any, _: Any = ()) -> Grid:
        return Grid.of(grid, lambda values: settings.parse(problem, method, values, modes=True))

    lineage = Lineage.of("sweep", state, grid, seeds, parsed) if isinstance(state, Sweep) else None
    given = lineage.grid if lineage else parsed(grid)
    if lineage:
        if lineage.catches_up_first(lambda key: True, loader_of(problem)):
            return lineage.in_two_calls(sweep, arguments)
        seeds, state = lineage.before.seeds, lineage.before.state
        x0, init = _example(lineage, problem, x0, init)
    if score is None:
        warn_if_incomparable(given.values, "Give a score, such as a held-out error.")
    options = Options.of(given, arguments, seeds=seeds, state=state, lineage=lineage)
    is_stored = isinstance(state, StoredState)
    if state is not None and not is_stored:
        checks.instance("state", state, RunState, "an earlier sweep's result")
        request.check_state(state, settings.configure(problem, method, given.at(0))[1], x0, output)
    count, live = options.first, None if is_stored else state
    start = Beginning.of(problem, x0, init, live, options.seed_bits, len(options.shape))
    options.check_room(start.template)
    traced = under_jit() or tree.is_traced(
        problem, method, start[:3], given.values, options.seed_bits
    )
    if traced:
        options.check_traced(loader_of(problem))
    if loader_of(problem) is not None and {"batch_size", "reshuffle"} & given.values.keys():
        raise ValueError(
            "The loader decides the batches, so grid cannot vary batch_size or reshuffle."
        )
    problem, method, loader = request.with_loader(problem, method, count, options.length)

    if lineage and is_stored:
        start = _from_file(start, lineage, problem, method)
        request.check_state(
            start.state, settings.configure(problem, method, given.at(0))[1], None, output
        )
    dtype = tree.dtype(start.template)
    typed = given._replace(values={k: _as_numbers(k, v, dtype) for k, v in given.values.items()})
    first = settings.configure(problem, request.for_shards(problem, method), given.at(0))
    numbers, starts = typed.numbers(), _by_run(start, options.shape)
    measures = start.measures(*first, metrics, score, maximize, entry(numbers, 0))

    def group(entries: np.ndarray) -> Group:
        runs = (entries[:, None] * len(options.seeds) + np.arange(len(options.seeds))).ravel()
        own = starts if len(entries) == given.count else entry(starts, runs)
        return Group(
            _program(problem, method, given, entries[0], start, output),
            entries,
            numbers,
            measures,
            own,
        )

    history = None
    if steps and not (metrics or options.watches or isinstance(options.records, list)):
        history = request.history_steps(
            *first, start.template, options.steps, records, math.prod(options.shape)
        )
    experiment = options.experiment(
        [*map(group, given.groups())],
        traced,
        warm_up(problem, method, given, int(count) + options.length - options.steps, options.steps)
        if options.halving
        else 0,
        history,
        start=Start(start.shared, np.asarray(options.steps, dtype)),
        data_mesh=mesh_of_rows(problem),
        feed=loader,
    )
    with opened(checkpoint) as folder:
        saver = checkpoints.for_sweep(folder, experiment, start, options, typed) if folder else None
        return running.run(
            experiment,
            traced,
            saver,
            functools.partial(_package, options, experiment, method),
            "runs",
        )


def check_problem_for_rounds(name: str, problem: Problem, options: dict) -> None:
    check_rounds(name, options.get("state"), loader_of(problem), (problem, options.get("x0")))
    if options.get("score") is None and not Traits.of(problem).has_value:
        raise ValueError(f"{name} needs values. Give the Oracle its value function, or a score.")


def _program(
    problem: Problem, method: Method, grid: Grid, first: int, start: Beginning, output: str | None
) -> Descent:
    """For the group of this entry."""
    modes = grid.compiled_in(first)
    problem, method = settings.configure(problem, method, modes)
    method, shapes = request.for_shards(problem, method), jax.tree.map(np.shape, start.template)
    is_default = modes and all(point is None for point in start[:3])
    if is_default and jax.tree.map(np.shape, request.starting_point(problem, None)[1]) != shapes:
        raise ValueError(f"grid: {modes} changes the parameters' shape. Sweep it on its own.")
    if start.state is None:
        one, its_method = settings.configure(problem, method, grid.at(first))
        is_model = isinstance(start.example, Model)
        its_method.check(
            with_model_state(one, start.example.model_state) if is_model else one, start.template
        )
    return descent(*request.in_dtype(problem, method, tree.dtype(start.template)), output=output)


def _example(lineage: Lineage, problem: Problem, x0: Tree, init: Any) -> tuple[Tree, Any]:
    """Return x0 and init for going on. They serve only to give a file's arrays their classes."""
    if not isinstance(lineage.before.state, StoredState):
        return None, None
    if x0 is not None or init is not None or isinstance(problem, LinearModel):
        return x0, init
    first = lineage.earlier[(0,) * lineage.earlier.value.ndim]
    return (first.x, first.model_state) if isinstance(problem, Training) else first.x, None


def _from_file(fresh: Beginning, lineage: Lineage, problem: Problem, method: Method) -> Beginning:
    """Return a beginning from the stored arrays, in the structure that a fresh run's state has."""
    before = lineage.before
    bits: Any = np.zeros(2, np.uint32)
    program = _program(problem, method, lineage.grid, 0, fresh, before.output)
    dtype = tree.dtype(fresh.template)
    values = {k: _as_numbers(k, v, dtype) for k, v in entry(lineage.grid.numbers(), 0).items()}
    start = Start(fresh.of_first_run(), np.ones((), dtype))
    run = jax.eval_shape(lambda own: program.at(own).init(bits, start, None)[0], values)
    template = RunState(run.at(Count.of(0)), run.averager, bits, type(method).__name__)
    stored, axes = before.state, before.value.ndim
    shapes = [jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype) for leaf in stored.arrays]
    resuming.check_arrays(stored._paths, shapes, paths_of(template), "this method with x0 or init")
    state = jax.tree.unflatten(jax.tree.structure(template), stored.arrays)
    return fresh._replace(shared=None, by_seed=None, state=state)


def _as_numbers(key: str, values: Any, dtype: Any) -> Any:
    """Floats, unless they are data, in which integers may be labels or indices."""
    is_data = key.split(".")[:2] in (["problem", "data"], ["problem", "args"], ["problem", "b"])
    if is_data:
        return as_arrays(f"grid[{key!r}]", values)
    return jax.tree.map(lambda leaf: leaf.astype(dtype), values)


def _by_run(start: Beginning, shape: tuple) -> Tree:
    runs = math.prod(shape)
    if start.state is None:
        return entry(start.by_seed, np.arange(runs) % shape[-1])
    state = resuming.without_origin(start.state)
    return jax.tree.map(lambda leaf: leaf.reshape(runs, *leaf.shape[len(shape) :]), state)


def _package(options: Options, experiment: Experiment, method: Method, results: Results) -> Sweep:
    answer, run = (experiment.joined(parts) for parts in (results.answers, results.states))
    packager = Packager(options, experiment)
    x, model_state = packager.placed(packager.by_grid(outcome.split(experiment, answer)))
    fields, counts = packager.fields(results, tree.dtype(x))
    state = None
    if (run := packager.by_grid(run)) is not None:
        seed_bits = packager.every_seed(tree.is_traced(counts))
        state = RunState(run.at(counts), run.averager, seed_bits, type(method).__name__)
        state = resuming.with_origin(state, options.state, options.grid, fields["status"])
    output = " or ".join(dict.fromkeys(shapes.averager.name for shapes in results.state_shapes))
    runs = Sweep(
        x=unpack(x),
        model_state=unpack(model_state),
        state=state,
        method=method,
        output=output,
        **fields,
    )
    return options.lineage.joined(runs) if options.lineage else runs
