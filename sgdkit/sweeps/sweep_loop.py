"""Many runs of a user's own training loop."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.arrays import as_arrays, checked_rows
from sgdkit.core.logs import visible
from sgdkit.core.module import describe
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import under_jit
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.core.xla.scattered import on_mesh
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.measures import check_direction, check_shape
from sgdkit.engine.results import Results
from sgdkit.engine.saving.checkpoint import Checkpoint, position
from sgdkit.engine.saving.folder import opened
from sgdkit.sweeps import loaders, resuming, running, sharding
from sgdkit.sweeps.config import Config
from sgdkit.sweeps.faults import Faults
from sgdkit.sweeps.going_on import Lineage
from sgdkit.sweeps.grid import entry
from sgdkit.sweeps.loop_grid import GridReader, static_keys
from sgdkit.sweeps.loop_groups import GroupBuilder, Part, Source, on_their_mesh, traced_groups
from sgdkit.sweeps.options import Options
from sgdkit.sweeps.packaging import Packager
from sgdkit.sweeps.ragged import Ragged
from sgdkit.sweeps.result import Sweep
from sgdkit.sweeps.resuming import LoopState
from sgdkit.sweeps.rounds import Sweeper, check_rounds
from sgdkit.sweeps.search.search import Search, searched
from sgdkit.sweeps.user_code import UserCode, unjitted


@jax.tree_util.register_static
class StepName(str):
    """The `method` of a result. JAX takes it for no leaf, so `jit` can return the result."""


@outside_user_mesh
def sweep_loop(
    init: Callable[[Any, Any], Tree],
    step: Callable[[Tree, Any, Any, Any], tuple[Tree, Mapping[str, Any]]],
    grid: Mapping[str, Any] | Sequence[Mapping[str, Any]] | Search | None = None,
    *,
    base: Any = None,
    static: Collection[str] = (),
    data: Any = None,
    batch_size: int | None = None,
    reshuffle: bool = False,
    seeds: Any = 1,
    steps: int,
    metrics: Mapping[str, Callable[[Tree, Any], Any]] | Callable | None = None,
    score: Callable[[Tree, Any], Any] | str | None = None,
    maximize: bool | None = None,
    aggregate: str = "mean",
    keep: str = "last",
    prune: Any = None,
    on_record: Callable[[list[dict]], Any] | None = None,
    records: int | Sequence[int] | None = None,
    metrics_every: int | None = None,
    state: Sweep | LoopState | None = None,
    checkpoint: Any = None,
    tile_size: int | None = None,
    mesh: Any = None,
    run_axis: str | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Run your own training loop for every entry of the grid, with every seed.

    The result's `x` is your state, and its `value` the log called `"loss"`. Its `metrics` hold each
    log's mean over the steps between two records. A run has `DIVERGED` once an array of its state
    that began finite holds NaN, or if it has no score at its end. The other arguments are those of
    `sweep`.

    Args:
        init: `init(key, hp)` returns the state, any pytree. `hp` is a dict of this run's values.
        step: `step(state, batch, key, hp)` returns the next state and a dict to log. A log is a
            number, an array, an `sk.Mean`, or a tree of them.
        grid: Each name's values, a list of points, or a `Search`. A dict inside it sweeps its own
            keys. With arrays as `data`, the key `"batch_size"` takes the place of that argument.
        base: A dict, a dataclass or a named tuple. Then `hp` is a copy of it with the run's values,
            the grid's keys are dotted paths into it, and a point may leave keys out.
        static: The keys to compile in, such as a width; `hp` has their values as they are. So it
            is with any key whose values are not numbers. The others' values are traced.
        data: `None`; arrays to sample `batch_size` rows from; or a loader, whose batches all the
            runs share. That is an iterable of batches, or a function of the first step that
            returns one.
        reshuffle: Take the rows in epochs without replacement, in each seed's own order.
        metrics: Functions `metric(state, hp)` by name, or one that returns a dict.
        score: Such a function, or the name of a metric or a log. By default it is `"loss"`.
        mesh: The devices to use. If your functions are sharded, it is their mesh, and each run
            spans all of it.
        run_axis: An axis of `mesh` to spread the runs along. Each then spans the other axes.

    >>> def step(x, batch, key, hp):
    ...     return x - hp["rate"] * 2 * x, {"loss": x**2}
    >>> runs = sk.sweep_loop(lambda key, hp: 1.0, step, {"rate": [0.1, 0.5, 2.0]}, steps=20)
    >>> print(runs.best_params, runs.best.x)
    {'rate': 0.5} 0.0
    """
    arguments = dict(locals())
    checks.function("init", init, "init(key, hp)")
    checks.function("step", step, "step(state, batch, key, hp)")
    if isinstance(grid, Search):
        check_rounds("Search", state, data, seeds)
        return searched(grid, Sweeper(sweep_loop, arguments))
    samples = data is not None and not loaders.gives_batches(data, batch_size)
    config = None if base is None else Config.of(base)
    batch_size = config.batch_size(batch_size) if config and samples else batch_size
    reader = GridReader(static_keys(static), samples, batch_size, config)
    lineage = None
    if isinstance(state, Sweep):
        lineage = Lineage.of("sweep_loop", state, grid, seeds, reader.grid)
        if lineage.catches_up_first(
            config.has if config else lambda key: False, None if samples else data
        ):
            return lineage.in_two_calls(sweep_loop, arguments)
        given, seeds, state = lineage.grid, state.seeds, lineage.before.state
    else:
        given = reader.grid(resuming.points_of(state) if grid is None else grid)
        if isinstance(state, LoopState):
            given, seeds, state = state._narrowed(given, seeds, reader.parse)
    if config is not None and not tree.is_traced(given.values):
        config = config.for_grid(given)
    options = Options.of(given, arguments, seeds=seeds, state=state, lineage=lineage)
    if state is not None:
        checks.instance("state", state, LoopState, "an earlier sweep_loop's result")
    values = {key: _traceable(key, own) for key, own in given.numbers().items()}
    batch_size = None if batch_size is None else checks.integer("batch_size", batch_size)
    fixed = [given.compiled_in(entries[0]) for entries in given.groups()]
    sizes = [own.get("batch_size", batch_size) if samples else batch_size for own in fixed]
    is_loaded, reshuffle = _is_loaded(data, sizes[0]), bool(reshuffle)
    if reshuffle and not samples:
        raise ValueError("reshuffle orders the rows of arrays, but data is a loader or None.")
    traced = under_jit() or tree.is_traced(
        values, options.seed_bits, state, None if is_loaded else data
    )
    if traced:
        options.check_traced(data if is_loaded else None)
        running.check_traced(run_axis=run_axis)

    with contextlib.ExitStack() as stack:
        folder, loader = stack.enter_context(opened(checkpoint)), None
        if is_loaded:
            done, notes = position(folder)
            loader = loaders.Loader(data, int(options.first), options.length, notes)
            data = loaders.stand_in(loader.first_batch(done))
        elif data is not None:
            data = checked_rows("data", data, finite=False)
        source = Source(data, sizes, is_loaded, reshuffle)
        code = functools.partial(UserCode, init, step, config=config)
        trace = functools.partial(traced_groups, code, given, values, source, metrics, score)
        parts, site = (trace(None), None) if traced else on_their_mesh(trace, mesh, run_axis)
        if site is not None:
            stack.enter_context(jax.set_mesh(site.mesh))
            if site.axis and any(sharding.manual_axes(part.functions) for part in parts):
                options.tile_size = 1  # JAX cannot put a further vmap inside one along a mesh axis.
        options.score = _score(parts, score, maximize)
        # A checkpoint from before arrays were frozen has a copy of them for each run.
        freezes = not traced and not (
            folder and folder.stored and folder.stored.header["format"] < 3
        )
        data = source.on_devices(site)
        builder = GroupBuilder(options, values, source._replace(data=data), site, freezes, {})
        groups, frozen = zip(*map(builder.group, itertools.count(), parts), strict=False)
        if site is not None:
            stack.enter_context(jax.set_mesh((site := builder.for_engine(site)).mesh))
        options.check_room(groups[0].program.start.shapes, site)
        traced = traced or tree.is_traced([group.program for group in groups])
        experiment = options.experiment([*groups], traced, site=site, feed=loader)
        identity = options.identity(given, parts[0].measures.metrics) | {
            "data": (
                (
                    None if is_loaded else source.whole() if site and folder else data,
                    batch_size,
                    *[True] * reshuffle,
                ),
                "other data, or another batch_size or reshuffle",
            ),
            "start": ((state, options.seed_bits), "another call: the state or the seeds differ"),
            "length": ((options.steps, options.schedule), "another call: steps or records differ"),
        }
        version = 3 if site or any(own.arrays for own in frozen) else 2
        saver = Checkpoint(folder, experiment, identity, version=version) if folder else None
        codes = [*zip((part.code for part in parts), frozen, strict=True)]
        package = functools.partial(
            _package, options, experiment, builder.site, codes, describe(unjitted(step))
        )
        return running.run(experiment, traced, saver, package, "runs")


def _traceable(key: str, values: Any) -> Any:
    values = as_arrays(f"grid[{key!r}]", values)
    return values.astype(jax.dtypes.canonicalize_dtype(values.dtype))


def _is_loaded(data: Any, batch_size: int | None) -> bool:
    if loaders.is_loader(data) or data is None:
        if batch_size is not None:
            raise ValueError(
                "batch_size is for sampling rows from arrays, but data is a loader or None. "
                "Leave it out."
            )
        return data is not None
    if batch_size is None and type(data) is not list:
        raise ValueError(
            "batch_size is needed to sample rows from data. For a loader, give a list of "
            "batches, another iterable or a function."
        )
    return batch_size is None


def _score(parts: Sequence[Part], score: Any, maximize: Any) -> Any:
    _, updates, measures, _ = zip(*parts, strict=True)
    shapes, *others = (own.shapes(fn.shapes[1]) for own, fn in zip(measures, updates, strict=True))
    for own in others:
        if own.keys() != shapes.keys():
            raise ValueError(
                "step must return logs of the same names for every value of the static keys, and "
                f"so must the metrics, but only some have {min(own.keys() ^ shapes.keys())!r}."
            )
        for name in own:
            check_shape(name, shapes[name], own[name])
    logs = sorted(visible(updates[0].shapes[1]))
    if score is None and maximize and "loss" in logs:
        raise ValueError('maximize=True needs a score, since the default is the log "loss".')
    if score is None and ("loss" in logs or len(logs) == 1):
        score = "loss" if "loss" in logs else logs[0]
    elif score is None:
        raise ValueError(
            f"score is needed to rank the runs. Name one of the logs {logs} or a metric, "
            "or give a function."
        )
    measures[0].check_score(score, updates[0].shapes[1])
    check_direction(score, maximize)
    return score


def _package(
    options: Options,
    experiment: Experiment,
    site: Any,
    pairs: list[tuple],
    name: str,
    results: Results,
) -> Sweep:
    """Build the result. `pairs` has each group's `UserCode`, and its `Frozen` arrays."""
    (codes, frozen), answers, states = zip(*pairs, strict=True), results.answers, results.states
    if experiment.runs == 1 and not experiment.is_sharded:
        answers, states = jax.tree.map(lambda leaf: leaf[None], (answers, states))
    if site != experiment.site and site is not None:
        answers, states = on_mesh((answers, states), site.mesh)
    packager = Packager(options, experiment)
    fields, counts = packager.fields(results, tree.dtype(answers), needs_score=True)
    parts = [
        code.structure.unflatten(own.put_in(leaves))
        for code, own, leaves in zip(codes, frozen, answers, strict=True)
    ]
    x = Ragged.of(parts, [*map(experiment.runs_of, experiment.groups)], options.shape).joined()
    is_ragged = isinstance(x, Ragged)
    placed = packager.placed(x.parts if is_ragged else x)
    x = x._replace(parts=placed) if is_ragged else placed
    state = None
    if states[0] is not None:
        states = [
            v._replace(leaves=own.put_in(v.leaves)) for v, own in zip(states, frozen, strict=True)
        ]
        paths = tuple(tuple(code.paths) for code in codes)
        state = LoopState(states, counts, packager.every_seed(tree.is_traced(counts)), None, paths)
        state = resuming.with_origin(state, options.state, options.grid, fields["status"])

    entries, values = [own.entries for own in experiment.groups], experiment.groups[0].values

    def rebuilt(number: int, x: Tree) -> Tree:
        """With this entry's own numbers in its static fields."""
        code = next(code for code, own in zip(codes, entries, strict=True) if number in own)
        return code.state(jax.tree.leaves(x), jax.tree.map(_plain, entry(values, number)))

    captures = any(code.captures for code in codes)
    faults = Faults()
    if not tree.is_traced(counts):
        floats = [
            (experiment.runs_of(g), code.float_paths)
            for g, code in zip(experiment.groups, codes, strict=True)
        ]
        faults = Faults.of(results.ledger, int(experiment.first), floats)
    with jax.set_mesh(None) if site else contextlib.nullcontext():  # Keys stay off the mesh.
        x = unpack(x)
    runs = Sweep(
        x=x,
        state=state,
        method=StepName(name),
        output=options.keep,
        _rebuilt=rebuilt if captures else None,
        _faults=faults,
        **fields,
    )
    return options.lineage.joined(runs) if options.lineage else runs


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
