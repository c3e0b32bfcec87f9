"""A sweep as jobs: one for each compiled program, and for each stretch between two prunings."""

from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method
from sgdkit.problems.base import Problem, split_start
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.run import request
from sgdkit.run.descent.blocks import Mode
from sgdkit.run.descent.driver import Run, RunState
from sgdkit.run.descent.outputs import Output
from sgdkit.run.descent.recorder import Outcome
from sgdkit.run.saving.checkpoint import Saver
from sgdkit.run.sweeps import grid, pruning
from sgdkit.run.sweeps.batched import Inputs, Job, Layout
from sgdkit.run.sweeps.entries import Entries
from sgdkit.run.sweeps.measures import Measures


class Common(NamedTuple):
    """What all the jobs of a sweep share."""

    entries: Entries
    x0: Tree
    template: Tree
    seed_bits: Any
    starts: Tree
    state: Any
    output: str | None
    steps: int
    records: int | None
    measures: Measures
    traced: bool
    mesh: Any
    tile_size: int | None
    progress: bool | None


def run_all(
    common: Common,
    problem: Problem,
    method: Method,
    record_steps: np.ndarray,
    cuts: dict[int, int],
    checkpoint: Any,
) -> tuple[Run, Any, np.ndarray]:
    """Every run and its score, by entry and seed; and the steps that were recorded."""
    groups = [_Group(common, problem, method, members) for members in common.entries.groups()]
    alive, done = np.arange(common.entries.count), 0
    for stop in *cuts, common.steps:
        for number, group in enumerate(groups):
            directory = checkpoint
            if checkpoint is not None and (cuts or len(groups) > 1):
                directory = Path(checkpoint) / f"program_{number}_from_{done}"
            counts = record_steps[(record_steps > done) & (record_steps <= stop)] - done
            counts = group.advance(alive, counts, directory, cuts)
            record_steps = record_steps if cuts else counts
        if stop in cuts:
            scores = _joined(groups, [group.scores for group in groups])[alive]
            alive = np.sort(alive[pruning.ranking(scores, common.measures.maximize)[: cuts[stop]]])
        done = stop
    runs = [group.run for group in groups]
    if len({_layout(run) for run in runs}) > 1:  # The states cannot be joined.
        runs = [Run(None, Output(runs[0].output.name), run.outcome) for run in runs]  # type: ignore[arg-type]
    return _joined(groups, runs), _joined(groups, [g.scores for g in groups]), record_steps


def _layout(run: Run) -> tuple:
    return jax.tree.structure(run), *(leaf.shape[2:] for leaf in jax.tree.leaves(run))


def _joined(groups: list["_Group"], parts: list) -> Any:
    if len(groups) == 1:
        return parts[0]
    xp = jnp if tree.is_traced(parts) else np
    order = np.argsort(np.concatenate([group.members for group in groups]))
    return jax.tree.map(lambda *leaves: xp.concatenate(leaves)[order], *parts)


class _Group:
    """Entries that share a compiled program, and their results so far."""

    def __init__(
        self, common: Common, problem: Problem, method: Method, members: np.ndarray
    ) -> None:
        self.common, self.members, self.dtype = common, members, tree.dtype(common.template)
        values, first = common.entries.values, common.entries.at(members[0])
        modes = {key: first[key] for key in values if isinstance(values[key], grid.Choices)}
        self.numbers = {
            key: _as_numbers(key, values[key], self.dtype) for key in values if key not in modes
        }
        self.problem, method = grid.configure(problem, method, modes)
        self.method = request.for_shards(problem, method)
        if modes and _shapes(request.starting_point(self.problem, common.x0)[1]) != _shapes(
            common.template
        ):
            raise ValueError(f"grid: {modes} changes the parameters' shape. Sweep it on its own.")
        one, method = grid.configure(problem, self.method, first)
        self.first = one if common.x0 is None else split_start(one, common.x0)[0], method
        if common.state is None:
            method.check(self.first[0], common.template)
        self.run: Any = None
        self.scores: Any = None

    def advance(
        self, alive: np.ndarray, record_steps: np.ndarray, checkpoint: Any, cuts: dict
    ) -> np.ndarray:
        """Take the entries that are alive through these records, and return those it took."""
        going = np.isin(self.members, alive)
        if self.run is None:
            self.run, self.scores, record_steps = self._job(going, record_steps, checkpoint, cuts)
            return record_steps
        self.run, self.scores = jax.tree.map(np.array, (self.run, self.scores))
        old, columns = self.run.outcome, len(record_steps)
        lost = old.status == Status.DIVERGED
        old.status[~going[:, None] & ~lost] = Status.PRUNED
        values, metrics = jax.tree.map(
            lambda table: np.pad(table, [(0, 0), (0, 0), (0, columns)], constant_values=np.nan),
            (old.values, old.metrics),
        )
        self.run = self.run._replace(outcome=old._replace(values=values, metrics=metrics))
        if going.any():
            run, scores, _ = self._job(going, record_steps, checkpoint, cuts)
            self._write(going, lost[going], jax.tree.map(np.array, run), np.array(scores), columns)
        return record_steps

    def _write(
        self, going: np.ndarray, lost: np.ndarray, run: Run, scores: Any, columns: int
    ) -> None:
        def parts(run: Run, scores: Any) -> tuple[list, list]:
            rest = run._replace(outcome=run.outcome._replace(values=None, metrics=None)), scores  # type: ignore[arg-type]
            return jax.tree.leaves(rest), jax.tree.leaves((run.outcome.values, run.outcome.metrics))

        # A run that had diverged keeps the step at which it did.
        for new, old in zip(
            *map(jax.tree.leaves, (run.outcome.steps, self.run.outcome.steps)), strict=True
        ):
            new[lost] = old[going][lost]
        run.outcome.status[lost], scores[lost] = Status.DIVERGED, self.scores[going][lost]
        (wholes, tables), (rows, stretches) = parts(self.run, self.scores), parts(run, scores)
        for whole, new in zip(wholes, rows, strict=True):
            whole[going] = new
        for table, new in zip(tables, stretches, strict=True):
            table[going, :, -columns:] = new

    def _state(self, going: np.ndarray) -> Any:
        common = self.common
        if self.run is not None:
            bits = np.broadcast_to(common.seed_bits, (len(going), *common.seed_bits.shape))
            name = type(self.method).__name__
            return grid.entry(RunState(self.run.state, self.run.output, bits, name), going)  # type: ignore[arg-type]
        axes = len(common.entries.shape)
        flat = jax.tree.map(
            lambda v: v.reshape(common.entries.count, *v.shape[axes:]), common.state
        )
        return flat if len(self.members) == common.entries.count else grid.entry(flat, self.members)

    def _job(
        self, going: np.ndarray, record_steps: np.ndarray, checkpoint: Any, cuts: dict
    ) -> tuple[Run, Any, np.ndarray]:
        common, members, state = self.common, self.members[going], self._state(going)
        fresh, shape = state is None, (len(members), len(common.seed_bits))
        positions = [common.entries.positions()[key][members] for key in self.numbers]
        numbers, starts = list(self.numbers.values()), common.starts if fresh else None
        inputs = Inputs(numbers, positions, common.seed_bits, starts, state)
        gpu = None if common.traced else platforms.takes_gpu_forms(self.problem)
        job = Job(
            Mode(common.output, None, gpu=gpu),
            tuple(self.numbers),
            *request.in_dtype(self.problem, self.method, self.dtype),
            common.x0 if fresh and starts is None else None,
            record_steps,
            self.dtype,
            common.mesh,
            common.steps,
            common.measures,
        )
        if common.traced:
            layout = Layout(shape, *shape, keep_state=True)
            run = job.run_traced(layout, inputs)
        else:
            layout = job.lay_out(shape, self.first, common.template, common.tile_size)
            layout = layout._replace(keep_state=layout.keep_state or bool(cuts))
            mesh = common.mesh or mesh_of_rows(self.problem)
            saver = None if checkpoint is None else Saver(checkpoint, mesh)
            if saver is not None:
                saver.check(
                    problem=job.problem,
                    method=job.method,
                    request=self._request(job, members, cuts),
                )
                job.record_steps = saver.keep_record_steps(record_steps)
                # Rounding depends on the tiles' shape, so a run keeps the one that it began with.
                entries, seeds = saver.keep("tile", [layout.entries, layout.seeds])
                layout = layout._replace(entries=entries, seeds=seeds)
            pace = request.pace(*self.first, common.template, mesh, layout.entries * layout.seeds)
            run = job.run(layout, inputs, pace, common.progress, saver)
        return run, _scores(job, layout, run.outcome), job.record_steps

    def _request(self, job: Job, members: np.ndarray, cuts: dict) -> tuple:
        """What a checkpoint must have been written for. A plain call keeps format 1's digest."""
        common = self.common
        asked = tuple(self.numbers), list(self.numbers.values()), job.x0, common.seed_bits
        newer = common.starts, sorted(common.measures.metrics), cuts, common.entries.is_list
        plain = (
            common.starts is None and not any(newer[1:]) and len(members) == common.entries.count
        )
        rest = common.state, common.output, common.steps, common.records
        return *asked, *rest, *(() if plain else (*newer, members))


def _scores(job: Job, layout: Layout, outcome: Outcome) -> Any:
    """A run that diverged, or has no score, gets the worst."""
    score, scores = job.measures.score, outcome.value
    if isinstance(score, str):
        scores = cast(dict, outcome.metrics)[score][..., -1]
    elif score is not None:
        scores = job.measure(score, outcome, layout)
    xp = jnp if tree.is_traced(scores, outcome.status) else np
    fine = (xp.asarray(outcome.status) != Status.DIVERGED.value) & ~xp.isnan(scores)
    return xp.where(fine, scores, -np.inf if job.measures.maximize else np.inf)


def _shapes(template: Tree) -> Tree:
    return jax.tree.map(np.shape, template)


def _as_numbers(key: str, values: Any, dtype: Any) -> Any:
    """Floats, unless they are data, in which integers may be labels or indices."""
    if key.split(".")[:2] in (["problem", "data"], ["problem", "args"], ["problem", "b"]):
        return values
    return jax.tree.map(lambda leaf: leaf.astype(dtype), values)
