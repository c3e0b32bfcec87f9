"""Calling the engine for a user: its reports, its loader, and what an exception is given."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.count import INT32_MAX, Count
from sgdkit.engine import inline, interrupts
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.loop import Loop
from sgdkit.engine.measures import ALL
from sgdkit.engine.results import Ledger, Results
from sgdkit.engine.saving.checkpoint import Checkpoint
from sgdkit.engine.status import Status
from sgdkit.sweeps.loaders import Loader
from sgdkit.sweeps.solution import History

T = TypeVar("T")
_ABOUT_A_MESH = re.compile("ShardingTypeError|shard_map|PartitionSpec")


def run(
    experiment: Experiment,
    traced: bool,
    checkpoint: Checkpoint | None,
    package: Callable[[Results], T],
    name: str,
) -> T:
    """Run the experiment. If it ends in an exception, that gets the result so far under `name`."""
    try:
        if traced:
            return package(inline.run(experiment))
        return _on_host(experiment, checkpoint, package, name)
    except Exception as error:
        if not experiment.is_sharded and _ABOUT_A_MESH.search(f"{error!r}"):
            error.add_note(
                "If your functions are sharded on a mesh of their own, use sweep_loop, outside jit."
            )
        raise


def _on_host(
    experiment: Experiment,
    checkpoint: Checkpoint | None,
    package: Callable[[Results], T],
    name: str,
) -> T:
    loop, result = Loop(experiment, checkpoint), None
    loader = experiment.feed if isinstance(experiment.feed, Loader) else None
    try:
        with interrupts.deferred():
            try:
                results = loop.run()
            finally:
                if loop.partial is not None:
                    result = package(loop.partial)
            if loader is not None:
                loader.warn(int(results.records[-1]))
            result = package(results)
    except BaseException as error:
        attach(error, name, result)
        raise
    finally:
        if loader is not None:
            loader.close(int(loop.ledger.steps.max()))
    return result


def attach(error: BaseException, name: str, progress: Any) -> None:
    """Give the exception the work that was done, if there is any."""
    note = f"The progress so far is in this exception's .{name}."
    if progress is not None:
        setattr(error, name, progress)
        if note not in getattr(error, "__notes__", ()):
            error.add_note(note)


def in_subfolder(options: dict, name: str) -> dict:
    """Return the options of one of several sweeps, each of which has its own checkpoints."""
    if options.get("checkpoint") is None:
        return options
    folder = Path(checks.local_path("checkpoint", options["checkpoint"]))
    return options | {"checkpoint": folder / name}


def check_traced(**options: Any) -> None:
    """Refuse the options that need the host."""
    for name, value in options.items():
        if value is not None:
            what = {"loader": "A loader", "keep": 'keep="best"'}.get(name, name)
            raise ValueError(
                f"{what} needs the host, so it cannot be used under jit, vmap or grad. "
                "Call sgdkit outside them."
            )


def column_names(metrics: Any, taken: Any) -> dict[str, str]:
    """A metric with the name of another column, such as `gap`, gets the suffix `_metric`."""
    taken = {*taken, "value", "gap", "score", "steps", "best_steps", "status"}
    return {f"{name}_metric" if name in taken else name: name for name in metrics}


def reporter(on_record: Callable, labels: list[dict], first: int, *also: str) -> Callable:
    """Return a function of a record's rows in the form that the engine calls.

    Each run's rows begin with its `labels`. `also` names further numbers that the program observes.
    """
    checks.function("on_record", on_record, "on_record(rows)")

    def report(ledger: Ledger, runs: np.ndarray, column: int, steps: int) -> Any:
        names = column_names(ledger.metrics, labels[0])

        def row(run: int) -> dict:
            value = ledger.observed["value"][run, column] if "value" in ledger.observed else np.nan
            lost = ledger.status[run] == Status.DIVERGED and ledger.steps[run] == steps
            metrics = {k: ledger.metrics[own][run, column] for k, own in names.items()}
            return {
                **labels[run],
                "steps": first + steps,
                "value": np.inf if lost else float(value),
                **{name: float(ledger.observed[name][run, column]) for name in also},
                **{name: own.copy() if own.ndim else float(own) for name, own in metrics.items()},
            }

        return on_record([*map(row, runs)])

    return report


class Outcome(NamedTuple):
    """All but the history's steps have a first axis for the runs. Earlier calls' steps count."""

    value: Any
    gap: Any
    counts: Count
    history: History
    metrics: dict[str, Any]

    @staticmethod
    def of(results: Results, experiment: Experiment, dtype: Any) -> "Outcome":
        ledger, records, first = results.ledger, results.records, experiment.first
        if traced := tree.is_traced(ledger):
            records = np.minimum(records, INT32_MAX).astype(np.int32)
            first = jax.tree.map(lambda word: jnp.broadcast_to(word, ledger.steps.shape), first)
        counts = first + ledger.steps if traced else Count.of(int(first) + ledger.steps)
        blank = np.full((len(ledger.steps), len(records)), np.nan, dtype)
        values = ledger.observed.get("value", blank)
        # What the host never measured, as when every run diverged, is taken for one number.
        unseen = [
            key
            for key in experiment.groups[0].measures.metrics
            if key != ALL and not any(name.startswith(f"{key}/") for name in ledger.metrics)
        ]
        metrics = dict.fromkeys(unseen, blank) | ledger.metrics
        lost = (ledger.status == Status.DIVERGED.value)[:, None] & (
            records[None] >= ledger.steps[:, None]
        )
        values = (jnp if traced else np).where(lost, np.inf, values)
        history = History((first.read()[0] if traced else int(first)) + records, values)
        value, gap = ledger.column("value", np.nan, dtype), ledger.column("gap", np.inf, dtype)
        return Outcome(value, gap, counts, history, metrics)
