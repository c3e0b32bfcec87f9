"""Many runs of a method on a problem."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, random, tree
from sgdkit.core.count import Count
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices, platforms
from sgdkit.core.xla.control import under_jit
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.engine import host, inline, ranking
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.grid import Grid, entry
from sgdkit.engine.loop import Loop
from sgdkit.engine.measures import Measures, check_request
from sgdkit.engine.ranking import Halving
from sgdkit.engine.results import Results
from sgdkit.engine.saving.folder import opened
from sgdkit.losses.comparison import warn_if_incomparable
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.training import Model, with_model_state
from sgdkit.run import checkpoints, request, settings
from sgdkit.run.descent import outcome
from sgdkit.run.descent.outcome import Outcome
from sgdkit.run.descent.program import Descent
from sgdkit.run.descent.records import evenly
from sgdkit.run.descent.state import RunState, Start
from sgdkit.run.request import Beginning
from sgdkit.run.sweeps import resuming
from sgdkit.run.sweeps.result import Sweep
from sgdkit.run.sweeps.warm_up import warm_up


@outside_user_mesh
def sweep(
    problem: Problem,
    method: Method,
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    *,
    seeds: Any = 1,
    x0: Tree = None,
    steps: int,
    output: str | None = None,
    score: Callable[[Tree], Any] | str | None = None,
    progress: bool | None = None,
    state: RunState | None = None,
    records: int | None = None,
    tile_size: int | None = None,
    mesh: Any = None,
    checkpoint: Any = None,
    init: Callable[[Any], Tree] | None = None,
    metrics: Mapping[str, Callable[[Tree], Any]] | None = None,
    maximize: bool | None = None,
    prune: Halving | None = None,
) -> Sweep:
    """Run every entry of the grid with every seed, as one compiled program.

    Entry `[i, s]` equals `solve` with that value and `seed=s`, to rounding. Runs with the same seed
    share their start, batches and keys. The other arguments are those of `solve`.

    Args:
        grid: Maps paths such as `"step_size"`, `"step_size.initial"` or
            `"problem.penalty.strength"` to their values, of which every combination is an entry. Or
            a list of dicts, each one entry, as from `random_grid`. A key such as `"batch_size"`
            costs a compilation for each of its values.
        seeds: How many, counting from 0, or a list of them.
        score: What ranks the runs instead of the objective: `score(x)`, or a metric's name.
        maximize: Whether the highest score wins. By default the lowest does.
        metrics: Functions of `x` by name, evaluated at each record; by default there are ten. For
            a `Training`, they and the score take the pair `(params, model_state)`.
        prune: `sk.Halving()` stops the worst entries early.
        state: An earlier sweep's `.state`, to go on from.
        tile_size: The most runs in flight on a core or device. By default, what fits its memory.
        mesh: The devices to spread the runs over; by default all of them.

    >>> problem = sk.Objective(lambda x: x @ x / 2)
    >>> runs = sk.sweep(problem, sk.GradientDescent(), {"step_size": [0.1, 1.0, 1e9]},
    ...                 x0=jnp.ones(2), steps=10)
    >>> runs.value.shape, runs.best_params
    ((3, 1), {'step_size': 1.0})
    """
    check_problem(problem)
    problem, x0 = devices.without_layout((problem, x0))
    check_method(method)
    request.check_output(problem, output)
    check_request(metrics, score, maximize)
    steps, seeds = checks.integer("steps", steps), _seeds(seeds)
    given = Grid.of(grid, lambda values: settings.parse(problem, method, values, modes=True))
    if score is None:
        warn_if_incomparable(given.values, "Give a score, such as a held-out error.")
    shape, seed_bits = (*given.shape, len(seeds)), _seed_bits(seeds)
    first = settings.configure(problem, request.for_shards(problem, method), given.at(0))
    count = Count.of(0)
    if state is not None:
        checks.instance("state", state, RunState, "runs.state")
        request.check_state(state, first[1], x0, output)
        count = resuming.check(state, given, seed_bits)
    start = Beginning.of(problem, x0, init, state, seed_bits, len(shape))
    _check_room(shape, start.template)
    dtype = tree.dtype(start.template)
    typed = given._replace(values={k: _as_numbers(k, v, dtype) for k, v in given.values.items()})

    traced = under_jit() or tree.is_traced(problem, method, start[:3], given.values, seed_bits)
    request.check_not_saving(checkpoint if traced else None)
    if traced and prune is not None:
        raise ValueError("prune reads the scores on the host, so call sweep outside jit.")
    warm = 0 if prune is None else warm_up(problem, method, given, int(count), steps)
    cuts = ranking.cuts(prune, given.count, steps, warm)
    record_steps = request.history_steps(*first, start.template, steps, records, math.prod(shape))
    if metrics or prune is not None:
        record_steps = evenly(steps, int(records or 10), list(cuts))

    numbers = typed.numbers()
    answer = tuple(start.example) if isinstance(start.example, Model) else start.example
    measures = Measures.of(metrics, score, lambda fn, x, _: fn(x), answer, entry(numbers, 0))
    groups = [
        Group(_program(problem, method, given, own[0], start, output), own, numbers, measures)
        for own in given.groups()
    ]
    experiment = Experiment(
        groups,
        seed_bits,
        record_steps,
        start=Start(start.shared, np.asarray(steps, dtype)),
        starts=_by_run(start, shape),
        first=count,
        cuts=cuts,
        maximize=bool(maximize),
        mesh=None if traced else _mesh_for_runs(problem, mesh, math.prod(shape)),
        data_mesh=mesh_of_rows(problem),
        tile_size=None if tile_size is None else checks.integer("tile_size", tile_size),
        progress=progress,
    )
    with opened(checkpoint) as folder:
        saver = (
            checkpoints.for_sweep(folder, experiment, start, records, typed, prune)
            if folder
            else None
        )
        results = inline.run(experiment) if traced else Loop(experiment, saver).run()
    name = score if isinstance(score, str) else "value" if score is None else "score"
    return _package(results, experiment, given, seeds, method, state, name)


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
    return Descent(*request.in_dtype(problem, method, tree.dtype(start.template)), output=output)


def _as_numbers(key: str, values: Any, dtype: Any) -> Any:
    """Floats, unless they are data, in which integers may be labels or indices."""
    is_data = key.split(".")[:2] in (["problem", "data"], ["problem", "args"], ["problem", "b"])
    return values if is_data else jax.tree.map(lambda leaf: leaf.astype(dtype), values)


def _by_run(start: Beginning, shape: tuple) -> Tree:
    runs = math.prod(shape)
    if start.state is None:
        return entry(start.by_seed, np.arange(runs) % shape[-1])
    state = resuming.without_origin(start.state)
    return jax.tree.map(lambda leaf: leaf.reshape(runs, *leaf.shape[len(shape) :]), state)


def _mesh_for_runs(problem: Problem, mesh: Any, runs: int) -> Any:
    if mesh_of_rows(problem) is not None:
        if mesh is not None:
            raise ValueError("mesh spreads the runs, but the problem's rows are spread already.")
        return None
    # Data that the user has put on a device stays there.
    if mesh is None and runs > 1 and jax.device_count() > 1 and not _on_one_device(problem):
        mesh = jax.sharding.Mesh(jax.devices(), "runs")
    return None if mesh is None else devices.line_of(mesh)


def _on_one_device(problem: Tree) -> bool:
    arrays = (leaf for leaf in jax.tree.leaves(problem) if hasattr(leaf, "sharding"))
    several = any(len(leaf.sharding.device_set) > 1 for leaf in arrays)
    return platforms.device_of(problem) is not None and not several


def _seeds(seeds: Any) -> Any:
    if np.ndim(seeds) == 0:
        return np.arange(checks.integer("seeds", seeds))
    if np.ndim(seeds) != 1 or not len(seeds):
        raise ValueError(f"seeds must be a count or a list of integers, but got {seeds!r}.")
    if tree.is_traced(seeds):
        return jnp.asarray(seeds)
    return np.array([checks.integer("Each of seeds", seed, 0) for seed in np.asarray(seeds)])


def _seed_bits(seeds: Any) -> Any:
    if tree.is_traced(seeds):
        return jax.vmap(random.seed_bits)(seeds)
    seed_bits = Count.of(seeds)
    return np.stack([seed_bits.high, seed_bits.low], axis=1)


def _check_room(shape: tuple, template: Tree) -> None:
    runs = math.prod(shape)
    needed, room = runs * (tree.nbytes(template) + 64), host.host_memory()
    if 2 * needed > room:
        raise ValueError(
            f"The result of this sweep, {runs:,} runs of {tree.size(template):,} parameters, takes "
            f"{needed / 1e9:,.1f} GB, and the memory is {room / 1e9:,.1f} GB. Use a smaller grid "
            "or fewer seeds."
        )


def _package(
    results: Results,
    experiment: Experiment,
    grid: Grid,
    seeds: Any,
    method: Method,
    earlier: Any,
    score_name: str,
) -> Sweep:
    shape, traced = (*grid.shape, len(seeds)), tree.is_traced(results.ledger)
    answer, run = (experiment.joined(parts) for parts in (results.answers, results.states))
    x, model_state = outcome.split(experiment, answer)
    results = resuming.with_earlier_losses(results, earlier, experiment.first)
    value, gap, counts, history = Outcome.of(results, experiment.first, tree.dtype(x))
    score = (
        results.ledger.standings(len(seeds), experiment.maximize).score.ravel().astype(value.dtype)
    )
    blank = np.full(history.value.shape, np.nan, value.dtype)
    metrics = {
        name: results.ledger.metrics.get(name, blank)
        for name in experiment.groups[0].measures.metrics
    }
    arrays, on_host = (
        (x, model_state, value, gap, results.ledger.status, score),
        (counts, history.value, metrics, run),
    )
    arrays, on_host = jax.tree.map(
        lambda leaf: leaf.reshape(shape + leaf.shape[1:]), (arrays, on_host)
    )
    problem = experiment.groups[0].program
    if not traced and 4 * tree.nbytes(arrays) < host.Machine.of(problem).memory:
        stays = experiment.mesh is None and _on_one_device(problem)
        arrays = jax.device_put(arrays, platforms.device_of(problem) if stays else None)
    (x, model_state, value, gap, status, score), (counts, values, metrics, run) = arrays, on_host
    state = None
    if run is not None:
        seed_bits = (jnp if traced else np).broadcast_to(experiment.seed_bits, (*shape, 2))
        state = RunState(run.at(counts), run.averager, seed_bits, type(method).__name__)
        state = resuming.with_origin(state, earlier, grid, results.ledger.status)
    return Sweep(
        x=unpack(x),
        value=value,
        gap=gap,
        status=status,
        steps=counts.read(),
        score=score,
        history=history._replace(value=values),
        state=state,
        seeds=seeds,
        method=method,
        _values=tuple(grid.values.values()),
        _keys=tuple(grid.values),
        output=" or ".join(dict.fromkeys(shapes.averager.name for shapes in results.state_shapes)),
        model_state=unpack(model_state),
        metrics=metrics,
        maximize=experiment.maximize,
        _score_name=score_name,
        _is_list=grid.is_list,
    )
