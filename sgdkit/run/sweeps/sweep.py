"""Many runs: the driver under `vmap`."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, random, tree
from sgdkit.core.count import INT32_MAX, Count
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices, platforms
from sgdkit.core.xla.control import under_jit
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.training import Model
from sgdkit.run import request
from sgdkit.run.descent.driver import Run, RunState
from sgdkit.run.descent.records import evenly
from sgdkit.run.solution import History
from sgdkit.run.sweeps import grid as grids
from sgdkit.run.sweeps import pruning, tiles
from sgdkit.run.sweeps.entries import Entries
from sgdkit.run.sweeps.measures import Measures
from sgdkit.run.sweeps.pruning import Halving
from sgdkit.run.sweeps.result import Sweep
from sgdkit.run.sweeps.stages import Common, run_all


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
    method = request.for_shards(problem, method)
    steps, seeds = checks.integer("steps", steps), _seeds(seeds)
    tile_size = None if tile_size is None else checks.integer("tile_size", tile_size)
    entries = Entries.of(problem, method, grid)
    shape, seed_bits, starts = (*entries.shape, len(seeds)), _seed_bits(seeds), None
    first = grids.configure(problem, method, entries.at(0))
    if init is not None:
        made = (request.from_init(init, x0, state, bits) for bits in seed_bits)
        starts = _stacked([request.starting_point(problem, start)[0] for start in made])
    if state is not None:
        _check_state(state, shape, first[1], x0, output)
        seed_bits = state.seed_bits[(0,) * len(entries.shape)]
        x0 = request.point_of(problem, grids.entry(state, (0,) * len(shape)))
    x0, template = request.starting_point(problem, x0 if starts is None else grids.entry(starts, 0))
    _check_room(shape, template)
    measures = Measures(metrics, score, maximize, tuple(x0) if isinstance(x0, Model) else template)

    cuts = pruning.cuts(prune, entries.count, steps)
    record_steps = request.history_steps(*first, template, steps, records, math.prod(shape))
    if measures.metrics or prune is not None:
        record_steps = evenly(steps, int(records or 10), list(cuts))
    traced = under_jit() or tree.is_traced(problem, method, x0, entries.values, seed_bits, state)
    if traced:
        request.check_not_saving(checkpoint)
        if prune is not None:
            raise ValueError("prune reads the scores on the host, so call sweep outside jit.")
    mesh = None if traced else _mesh_for_runs(problem, mesh, math.prod(shape))
    common = Common(
        entries=entries,
        x0=x0,
        template=template,
        seed_bits=seed_bits,
        starts=starts,
        state=state,
        output=output,
        steps=steps,
        records=records,
        measures=measures,
        traced=traced,
        mesh=mesh,
        tile_size=tile_size,
        progress=progress,
    )
    run, scores, record_steps = run_all(common, problem, method, record_steps, cuts, checkpoint)
    before = 0 if state is None else grids.entry(state.count, (0,) * len(shape)).read()
    if traced:
        record_steps = np.minimum(record_steps, INT32_MAX).astype(np.int32)
    return _package(common, problem, method, seeds, run, scores, before + record_steps)


def _stacked(starts: list) -> Tree:
    xp = jnp if tree.is_traced(starts) else np
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *starts)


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


def _check_state(state: Any, shape: tuple, method: Method, x0: Tree, output: str | None) -> None:
    checks.instance("state", state, RunState, "runs.state")
    request.check_state(state, method, x0, output)
    if state.seed_bits.shape[:-1] != shape:
        raise ValueError(
            f"state holds runs of shape {state.seed_bits.shape[:-1]}, but grid and seeds make "
            f"{shape}. Pass the same grid and seeds again."
        )
    if not tree.is_traced(state) and np.ptp(state.count.read()):
        raise ValueError(
            "state holds runs that stopped at different steps, as after pruning. To go on with "
            "one of them, pass runs.best.state to solve."
        )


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
    common: Common, problem: Problem, method: Method, seeds: Any, run: Run, scores: Any, counts: Any
) -> Sweep:
    shape, entries = (*common.entries.shape, len(seeds)), common.entries
    run, scores = jax.tree.map(lambda v: v.reshape(shape + v.shape[2:]), (run, scores))
    outcome, state = run.outcome, None
    if run.state is not None:
        every = (jnp if common.traced else np).broadcast_to(common.seed_bits, (*shape, 2))
        state = RunState(run.state, run.output, every, type(method).__name__)
    arrays = outcome.x, outcome.model_state, outcome.value, outcome.gap, outcome.status, scores
    if not common.traced and 4 * tree.nbytes(arrays) < tiles.Machine.holding(problem).memory:
        stays = common.mesh is None and _on_one_device(problem)
        arrays = jax.device_put(arrays, platforms.device_of(problem) if stays else None)
    x, model_state, value, gap, status, scores = arrays
    return Sweep(
        *(unpack(x), value, gap, status, outcome.steps.read(), scores),
        *(History(counts, outcome.values), state, seeds, method),
        *(tuple(entries.values.values()), tuple(entries.values), run.output.name),
        model_state=unpack(model_state),
        metrics=outcome.metrics or {},
        maximize=common.measures.maximize,
        _score_name=common.measures.score_name,
        _is_list=entries.is_list,
    )
