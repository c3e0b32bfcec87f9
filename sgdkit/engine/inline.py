"""The loop inside a caller's `jit`, `vmap` or `grad`: one tile for each group, and no host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core.chunks import along_rows
from sgdkit.core.count import INT32_MAX, Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.engine import stages
from sgdkit.engine.blocks import HEALTHY, Round
from sgdkit.engine.compiling import signature
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.functions import Traced, trace
from sgdkit.engine.plan import Shape
from sgdkit.engine.program import Moment, Observation, Program, split_logs
from sgdkit.engine.results import Ledger, Results
from sgdkit.engine.runner import first_run, look_up
from sgdkit.engine.stages import Inputs, Layout, OneRun
from sgdkit.engine.status import Status, code

_LONGEST = 2**30  # steps between two records, so that they count in 32 bits


def run(experiment: Experiment) -> Results:
    """As `Loop.run`. The steps in the ledger stop counting at 2³¹ − 1."""
    records = np.union1d(experiment.records, np.arange(_LONGEST, experiment.records[-1], _LONGEST))
    ledgers, answers, states = zip(
        *(_run_group(experiment, group, records) for group in experiment.groups), strict=True
    )
    ledger = ledgers[0] if len(ledgers) == 1 else experiment.joined(list(ledgers))
    return Results(records, ledger, list(answers), list(states), list(states))


def _run_group(experiment: Experiment, group: Group, records: np.ndarray) -> tuple:
    layout, measures = Layout(Shape(len(group.entries), experiment.seeds)), group.measures
    for fn in (measures.metrics | measures.scorer).values():
        if not isinstance(fn, Traced):
            raise TypeError(f"{fn.name} must be written with JAX to run under jit.")
    runs = np.arange(layout.shape.runs).reshape(layout.shape).T.reshape(layout.axes)
    first = first_run(experiment, group)
    args = (
        group.program,
        layout.inputs(
            group.values, experiment.seed_bits, group.entries, np.arange(experiment.seeds)
        ),
        jax.tree.map(lambda leaf: leaf[runs], group.starts),
        experiment.start,
        (experiment.first, Count.of(records), np.diff(records, prepend=0).astype(np.int32)),
        (measures.metrics, measures.scorer),
    )

    def whole(*args: Any) -> tuple:
        one_run = OneRun(group.program, *first)
        ledger, answer, state = _whole_run(one_run, layout, *args)
        if isinstance(measures.score, str):
            ledger.last["score"] = ledger.metrics[measures.score][..., -1]
        if args[0].diverges_with_score:
            lost = jnp.isnan(ledger.last["score"])
            ledger = ledger._replace(status=jnp.where(lost, code(Status.DIVERGED), ledger.status))
        ledger, rest = _by_run(ledger, layout), (answer, state)
        return ledger, *(rest if experiment.runs == 1 else _by_run(rest, layout))

    lookup = look_up(group.program, first, "inline", experiment.runs == 1)
    key = layout, len(records), signature(args[-1]), None if measures.scorer else measures.score
    traced = lookup.workspace.keep(key, lambda: trace(whole, *args))
    lookup.seal()
    return traced(*args)


def _by_run(arrays: Tree, layout: Layout) -> Tree:
    def reorder(leaf: Array) -> Array:
        rest = leaf.shape[len(layout.axes) :]
        return (
            leaf.reshape(layout.sizes[1:] + rest).swapaxes(0, 1).reshape(layout.shape.runs, *rest)
        )

    return jax.tree.map(reorder, arrays)


def _whole_run(
    run: OneRun,
    layout: Layout,
    program: Program,
    inputs: Inputs,
    own: Tree,
    start: Tree,
    times: tuple,
    measures: tuple,
) -> tuple[Ledger, Tree, Tree]:
    (first, records, lengths), (metrics, scorer), over = times, measures, layout.over
    last, going, diverged = len(lengths) - 1, code(Status.MAX_STEPS), code(Status.DIVERGED)

    def observe(fn: Any, column: Any, count: Count, own: tuple, is_last: Any) -> Any:
        moment = Moment(count, jax.tree.map(lambda word: word[column], records), is_last)  # type: ignore[arg-type]
        return over(fn)(program, inputs, own, moment)

    def to_record(column: Array, count: Count, carry: Any, memory: Tree) -> tuple:
        length, yes = lengths[column], jnp.bool(True)
        advance = over(run.advance(layout.shape.runs, None))
        carry, lost = advance(program, inputs, carry, Round(count, length, yes, yes))
        count += length
        answer = over(stages.read)(program, inputs, carry.state, count)
        seen = Observation({}, None, memory)
        if last > 0 or not program.concludes:
            is_last = (column == last) & (not program.concludes)
            seen = observe(stages.observe, column, count, (carry.state, answer, memory), is_last)
        logs = {name: total / length.astype(total.dtype) for name, total in carry.totals[0].items()}
        objective, logs = split_logs(logs)
        tables = (
            objective | seen.numbers,
            logs | over(stages.measure)(metrics, inputs, answer, None),
        )
        return count, (carry, seen.memory, answer), tables, lost, seen.status

    def written(ledger: Ledger, active: Array, column: Any, tables: tuple, status: Any) -> Ledger:
        status = ledger.status if status is None else jnp.where(active, status, ledger.status)

        def write(old: dict, new: dict) -> dict:
            fine = active & (status != diverged)
            old = {k: _blank(v, len(lengths)) for k, v in new.items()} | old
            return old | {
                k: old[k].at[..., column].set(jnp.where(fine, v, jnp.nan)) for k, v in new.items()
            }

        ends = {k: jnp.where(active, v, ledger.last.get(k, jnp.nan)) for k, v in tables[0].items()}
        recorded = jnp.where(active, column + 1, ledger.recorded)
        observed, metrics = map(write, (ledger.observed, ledger.metrics), tables)
        return Ledger(status, ledger.steps, recorded, None, observed, metrics, ledger.last | ends)

    def next_record(loop: tuple) -> tuple:
        column, count, old, ledger = loop
        count, new, tables, lost, status = traced(column, count, *old[:2])
        active = ledger.status == going
        if program.ends_early:  # A run that has ended is held still while the others go on.
            new = jax.tree.map(lambda a, b: jnp.where(along_rows(active, a), a, b), new, old)
        taken = jnp.where(lost == HEALTHY, lengths[column], lost)
        ledger = ledger._replace(
            status=jnp.where(active & (lost != HEALTHY), diverged, ledger.status),
            steps=ledger.steps + jnp.where(active, jnp.minimum(taken, INT32_MAX - ledger.steps), 0),
        )
        return (
            column + 1,
            count,
            new,
            written(ledger, ledger.status == going, column, tables, status),
        )

    carry, memory = over(run.start)(program, inputs, own, start)
    zeros, column = jnp.zeros(layout.axes, jnp.int32), jnp.int32(0)
    traced = trace(to_record, column, first, carry, memory)
    (*_, answer), tables = jax.tree.map(jnp.zeros_like, traced.shapes[1:3])
    ledger = written(
        Ledger(zeros + going, zeros, zeros, None, {}, {}, {}), zeros > 0, column, tables, None
    )
    _, count, (carry, memory, answer), ledger = lax.while_loop(
        lambda loop: (loop[0] <= last) & anywhere(loop[3].status == going),
        next_record,
        (column, jax.tree.map(jnp.asarray, first), (carry, memory, answer), ledger),
    )
    if program.concludes:
        seen = observe(stages.conclude, last, count, (carry.state, answer, memory), jnp.bool(True))
        ledger = written(ledger, ledger.status == going, last, (seen.numbers, {}), seen.status)
    ledger.last.update(over(stages.measure)(scorer, inputs, answer, None))
    return ledger, answer, carry.state


def _blank(numbers: Array, records: int) -> Array:
    return jnp.full((*numbers.shape, records), jnp.nan, numbers.dtype)
