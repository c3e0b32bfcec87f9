"""Many runs: the driver under `vmap`."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, random, tree
from sgdkit.core.count import INT32_MAX, Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices, platforms
from sgdkit.core.xla.control import under_jit
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.run import request
from sgdkit.run.loop.blocks import Mode
from sgdkit.run.loop.driver import Run, RunState
from sgdkit.run.loop.stopping import Status
from sgdkit.run.saving.checkpoint import Saver
from sgdkit.run.solution import History
from sgdkit.run.sweeps import grid as grids
from sgdkit.run.sweeps import tiles
from sgdkit.run.sweeps.batched import Job, Layout
from sgdkit.run.sweeps.result import Sweep


@outside_user_mesh
def sweep(
    problem: Problem,
    method: Method,
    grid: Mapping[str, Any] | None = None,
    *,
    seeds: Any = 1,
    x0: Tree = None,
    steps: int,
    output: str | None = None,
    score: Callable[[Tree], Any] | None = None,
    progress: bool | None = None,
    state: RunState | None = None,
    records: int | None = None,
    tile_size: int | None = None,
    mesh: Any = None,
    checkpoint: Any = None,
) -> Sweep:
    """Run every combination of the grid's values with every seed, as one compiled program.

    Entry `[i, s]` equals `solve` with that value and `seed=s`, to rounding. Runs with the same seed
    see the same batches. The other arguments are those of `solve`.

    Args:
        grid: Maps paths such as `"step_size"`, `"step_size.initial"` or
            `"problem.penalty.strength"` to their values.
        seeds: How many, counting from 0, or a list of them.
        score: Ranks the runs by `score(x)`, say a validation loss, instead of by the objective.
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
    method = request.for_shards(problem, method)
    if score is not None:
        checks.function("score", score, "score(x)")
    steps, seeds = checks.integer("steps", steps), _seeds(seeds)
    values = grids.parse(problem, method, grid)
    shape = (*map(grids.length, values.values()), len(seeds))
    first = grids.configure(problem, method, {k: grids.entry(v, 0) for k, v in values.items()})
    if state is not None:
        _check_state(state, shape, first[1], x0, output)
    x0, template = request.starting_point(
        problem, x0 if state is None else _first_point(state, shape)
    )
    if state is None:
        first[1].check(first[0], template)
    _check_room(shape, template)

    dtype = tree.dtype(template)
    record_steps = request.history_steps(*first, template, steps, records, math.prod(shape))
    numbers = [_as_numbers(key, v, dtype) for key, v in values.items()]
    seed_bits = _seed_bits(seeds) if state is None else state.seed_bits[(0,) * len(values)]
    x0, traced = (
        x0 if state is None else None,
        under_jit() or tree.is_traced(problem, method, x0, numbers, seed_bits, state),
    )
    mesh = None if traced else _mesh_for_runs(problem, mesh, math.prod(shape))
    job = Job(
        Mode(output, None, gpu=None if traced else platforms.takes_gpu_forms(problem)),
        tuple(values),
        *request.in_dtype(problem, method, dtype),
        x0,
        record_steps,
        dtype,
        mesh,
    )
    tile_size = None if tile_size is None else checks.integer("tile_size", tile_size)
    layout = job.lay_out(shape, first, template, tile_size)
    if traced:
        request.check_not_saving(checkpoint)
        run = job.run_traced(shape, numbers, seed_bits, state)
    else:
        mesh, saver = mesh or mesh_of_rows(problem), None
        if checkpoint is not None:
            asked = tuple(values), numbers, x0, seed_bits, state, output, steps, records
            saver = Saver(checkpoint, mesh)
            saver.check(problem=job.problem, method=job.method, request=asked)
            job.record_steps = saver.keep_record_steps(record_steps)
            # Rounding depends on the tiles' shape, so a run keeps the one that it began with.
            entries, count = saver.keep("tile", [layout.entries, layout.seeds])
            layout = layout._replace(entries=entries, seeds=count)
        pace = request.pace(*first, template, mesh, layout.entries * layout.seeds)
        run = job.run(layout, (numbers, seed_bits, state), pace, progress, saver)
    before = 0 if state is None else grids.entry(state.count, (0,) * len(shape)).read()
    return _package(run, before, layout, job, seed_bits, values, seeds, method, score)


def _mesh_for_runs(problem: Problem, mesh: Any, runs: int) -> Any:
    if mesh_of_rows(problem) is not None:
        if mesh is not None:
            raise ValueError("mesh spreads the runs, but the problem's rows are spread already.")
        return None
    # Data that the user has put on a device stays there.
    if mesh is None and runs > 1 and jax.device_count() > 1 and not _on_one_device(problem):
        mesh = jax.sharding.Mesh(jax.devices(), "runs")
    return None if mesh is None else devices.line_of(mesh)


def _on_one_device(problem: Problem) -> bool:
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


def _as_numbers(key: str, values: Any, dtype: Any) -> Any:
    """Floats, unless they are data, in which integers may be labels or indices."""
    if key.split(".")[:2] in (["problem", "data"], ["problem", "args"], ["problem", "b"]):
        return values
    return jax.tree.map(lambda leaf: leaf.astype(dtype), values)


def _check_state(state: Any, shape: tuple, method: Method, x0: Tree, output: str | None) -> None:
    checks.instance("state", state, RunState, "runs.state")
    request.check_state(state, method, x0, output)
    if state.seed_bits.shape[:-1] != shape:
        raise ValueError(
            f"state holds runs of shape {state.seed_bits.shape[:-1]}, but grid and seeds make "
            f"{shape}. Pass the same grid and seeds again."
        )


def _first_point(state: RunState, shape: tuple) -> Tree:
    return grids.entry(state, (0,) * len(shape)).x


def _check_room(shape: tuple, template: Tree) -> None:
    runs = math.prod(shape)
    needed, room = runs * (tree.nbytes(template) + 64), tiles.host_memory()
    if 2 * needed > room:
        raise ValueError(
            f"The result of this sweep, {runs:,} runs of {tree.size(template):,} parameters, takes "
            f"{needed / 1e9:,.1f} GB, and the memory is {room / 1e9:,.1f} GB. Use a smaller grid "
            "or fewer seeds."
        )


def _package(
    run: Run,
    before: Any,
    layout: Layout,
    job: Job,
    seed_bits: Any,
    values: dict,
    seeds: Any,
    method: Method,
    score: Callable | None,
) -> Sweep:
    outcome, traced = run.outcome, tree.is_traced(run)
    xp = jnp if traced else np
    ranks = outcome.value if score is None else _scores(score, outcome.x, layout)
    fine = (outcome.status != Status.DIVERGED.value) & ~xp.isnan(ranks)
    state = None
    if run.state is not None:
        every = xp.broadcast_to(seed_bits, (*layout.shape, 2))
        state = RunState(run.state, run.output, every, type(method).__name__)
    record_steps = (
        np.minimum(job.record_steps, INT32_MAX).astype(np.int32) if traced else job.record_steps
    )
    arrays = outcome.x, outcome.value, outcome.gap, outcome.status, xp.where(fine, ranks, np.inf)
    roomy = not traced and 4 * tree.nbytes(arrays) < job.machine.memory
    device = (
        platforms.device_of(job.problem)
        if job.mesh is None and _on_one_device(job.problem)
        else None
    )
    x, value, gap, status, ranks = jax.device_put(arrays, device) if roomy else arrays
    history = History(before + record_steps, outcome.values)
    fields = x, value, gap, status, outcome.steps.read(), ranks, history, state, seeds, method
    return Sweep(*fields, tuple(values.values()), tuple(values), run.output.name)


@functools.partial(jax.jit, static_argnums=(0, 2))
@platforms.full_precision
def _score_all(score: Callable, x: Tree, batch_size: int) -> Any:
    def one(x: Tree) -> Any:
        value = jnp.asarray(score(x))
        if value.size != 1:
            raise ValueError(f"score must return one number, but returned shape {value.shape}.")
        return value.reshape(()).astype(tree.dtype(x))

    return jax.lax.map(one, x, batch_size=batch_size)


def _scores(score: Callable, x: Tree, layout: Layout) -> Any:
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(layout.shape) :]), x)
    size = min(layout.entries * layout.seeds, math.prod(layout.shape))
    try:
        scores = _score_all(score, flat, size)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        if tree.is_traced(x):
            raise
        # A score written with NumPy or scikit-learn gets one run at a time.
        runs = range(math.prod(layout.shape))
        finite = (grids.entry(flat, i) for i in runs)
        scores = np.array([_or_inf(score, point) for point in finite], tree.dtype(x))
    return (scores if tree.is_traced(scores) else np.asarray(scores)).reshape(layout.shape)


def _or_inf(score: Callable, x: Tree) -> float:
    return float(score(x)) if all(np.isfinite(leaf).all() for leaf in tree.floats(x)) else np.inf
