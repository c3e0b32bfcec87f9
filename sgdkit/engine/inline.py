"""A whole experiment inside a caller's `jit`, `vmap` or `grad`: one stretch for each group."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.engine import plan
from sgdkit.engine.compiling import signature
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.functions import trace
from sgdkit.engine.hooks import Hooks
from sgdkit.engine.judge import Judge
from sgdkit.engine.layout import Inputs, Layout, Shape
from sgdkit.engine.measures import title_of
from sgdkit.engine.program import Moment, Program
from sgdkit.engine.results import Ledger, Results
from sgdkit.engine.rewriting import programs
from sgdkit.engine.runner import first_run, look_up
from sgdkit.engine.status import Status
from sgdkit.engine.stretch import Stretch

_LONGEST = 2**30  # steps between two records, so that they count in 32 bits


def run(experiment: Experiment) -> Results:
    """Run the experiment as `Loop.run` would. The ledger's steps stop counting at 2³¹ − 1."""
    records = np.union1d(experiment.records, np.arange(_LONGEST, experiment.records[-1], _LONGEST))
    ledgers, answers, states = zip(
        *(_run_group(experiment, group, records) for group in experiment.groups), strict=True
    )
    ledger = ledgers[0] if len(ledgers) == 1 else experiment.joined(list(ledgers))
    return Results(records, ledger, list(answers), list(states), list(states))


def _run_group(experiment: Experiment, group: Group, records: np.ndarray) -> tuple:
    for fn in group.measures.on_host.values():
        raise TypeError(f"{title_of(fn.key)} must be written with JAX to run under jit.")
    layout, first = (
        Layout(Shape(len(group.entries), experiment.seeds)),
        first_run(experiment, group),
    )
    runs = np.arange(layout.shape.runs).reshape(layout.shape).T.reshape(layout.axes)
    rewrite = programs.for_any_platform if programs.is_enabled() else programs.as_written
    lookup = look_up(group.program, first, "inline", rewrite, experiment.runs == 1)
    hooks = lookup.workspace.keep("hooks", lambda: Hooks(group.program, first, False, rewrite))
    forms = [plan.form(hooks.work, layout.shape.runs, gpu) for gpu in (True, False)]
    forms[0] = forms[0]._replace(gap=plan.regular_gap(hooks, forms[0], records))
    routes = (experiment.route(records, form.spacing, len(records)) for form in forms)
    args = (
        group.program,
        layout.inputs(
            group.values, experiment.seed_bits, group.entries, np.arange(experiment.seeds)
        ),
        (jax.tree.map(lambda leaf: leaf[runs], group.starts), experiment.start),
        (experiment.judge(group), group.measures.scorer),
        [route.leg(experiment.first, 0, 0, int(records[-1])) for route in routes],
        Count.of(records[-1]),
    )

    def whole(*args: Any) -> tuple:
        stretches = [Stretch(hooks, layout, form, None, args[0].ends_early) for form in forms]
        ledger, *rest = _whole_run(stretches, *args)
        return _by_run(ledger, layout), *(rest if experiment.runs == 1 else _by_run(rest, layout))

    key = layout, len(records), *forms, signature(args[3])
    traced = lookup.workspace.keep(key, lambda: trace(whole, *args))
    lookup.seal()
    return traced(*args)


def _by_run(arrays: Tree, layout: Layout) -> Tree:
    def reorder(leaf: Array) -> Array:
        rest = leaf.shape[len(layout.axes) :]
        by_seed = leaf.reshape(layout.sizes[1:] + rest)
        return by_seed.swapaxes(0, 1).reshape(layout.shape.runs, *rest)

    return jax.tree.map(reorder, arrays)


def _whole_run(
    stretches: list,
    program: Program,
    inputs: Inputs,
    starts: tuple,
    measures: tuple[Judge, dict],
    legs: list,
    steps: Count,
) -> tuple[Ledger, Tree, Tree]:
    """Start, advance and conclude a group's runs.

    The caller may compile for any platform, so there is a stretch for a GPU and one for the rest.
    """
    (hooks, layout, *_), (judge, scorer) = stretches[0], measures
    shapes = judge.last_shapes(hooks.row_shapes(program, judge, {}))
    last = {name: jnp.full(layout.axes, np.nan, own.dtype) for name, own in shapes.items()}
    going = jnp.full(layout.axes, Status.MAX_STEPS.value, jnp.int32)
    own: tuple = layout.each_run(hooks.start)(program, inputs, *starts), going, last, {}
    (carry, memory), report = platforms.on_gpu(
        *(
            functools.partial(stretch, program, inputs, own, (judge, leg))
            for stretch, leg in zip(stretches, legs, strict=True)
        )
    )
    status, steps_taken, recorded, _, last, observed, metrics = report
    ledger = Ledger(status, steps_taken, recorded, None, observed, metrics, last)

    # The report's steps stop counting at 2³¹, so a run that took them all gets the leg's own.
    ends, first = report.status == going, legs[0].count
    taken = tree.where(ends, steps, Count.of(0) + report.steps)
    count = Count(first.high + taken.high, first.low) + taken.low
    moment = Moment(count, taken, jnp.ones_like(ends))
    answer = layout.each_run(hooks.read)(program, inputs, (carry.state, moment.count), None)
    own = carry.state, answer, memory, moment
    found = layout.each_run(hooks.conclude)(program, inputs, own, scorer)
    return ledger.concluded(found, ends), answer, carry.state
