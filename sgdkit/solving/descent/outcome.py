"""The engine's results in a descent's terms."""

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import tree
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.results import Results
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method
from sgdkit.solving.descent.state import RunState
from sgdkit.sweeps.running import Outcome
from sgdkit.sweeps.solution import History, Solution


def split(experiment: Experiment, answer: Tree) -> tuple[Tree, Tree]:
    """Return an answer's x and its model state."""
    return experiment.groups[0].program.split(answer)  # type: ignore[attr-defined]


def solution(results: Results, experiment: Experiment, method: Method) -> Solution:
    """Return the solution of an experiment that has one run."""
    (x, model_state), run = split(experiment, results.answers[0]), results.states[0]
    outcome = Outcome.of(results, experiment, tree.dtype(x))
    value, gap, count, values, metrics, status = jax.tree.map(
        lambda leaf: leaf[0],
        (*outcome[:3], outcome.history.value, outcome.metrics, results.ledger.status),
    )
    steps, counts = count.read(), outcome.history.steps
    if tree.is_traced(value):  # A run that ended early repeats its last record.
        history = History(jnp.minimum(counts, steps), jnp.where(counts <= steps, values, value))
    else:
        kept = np.searchsorted(counts, steps) + 1
        history, status = (
            History(np.minimum(counts[:kept], steps), values[:kept]),
            Status(int(status)),
        )
        metrics = {name: table[:kept] for name, table in metrics.items()}
        value, gap, count = jax.device_put((value, gap, count))
    state = RunState(run.at(count), run.averager, experiment.seed_bits[0], type(method).__name__)
    return Solution(
        unpack(x),
        value,
        gap,
        status,
        steps,
        history,
        state,
        method,
        run.averager.name,
        model_state=unpack(model_state),
        metrics=metrics,
    )
