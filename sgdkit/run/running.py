"""Calling the engine for a user: its reports, its loader, and what an exception is given."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from sgdkit.core import checks
from sgdkit.core.count import Count
from sgdkit.data import loaders
from sgdkit.data.loaders import Loader
from sgdkit.engine import inline
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.loop import Loop
from sgdkit.engine.results import Ledger, Results
from sgdkit.engine.saving.checkpoint import Checkpoint
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method
from sgdkit.problems.base import Problem
from sgdkit.problems.training import VALUE_ROWS, loader_of, with_chunk, with_rows

T = TypeVar("T")


def run(
    experiment: Experiment,
    traced: bool,
    checkpoint: Checkpoint | None,
    package: Callable[[Results], T],
    name: str,
) -> T:
    """If the loader or `on_record` raises, the exception gets the result so far under `name`."""
    if traced:
        return package(inline.run(experiment))
    loop = Loop(experiment, checkpoint)
    try:
        results = loop.run()
    except BaseException as error:
        if loop.partial is not None:
            setattr(error, name, package(loop.partial))
            error.add_note(f"The progress so far is in this exception's .{name}.")
        raise
    finally:
        if isinstance(experiment.feed, Loader):
            experiment.feed.close(int(loop.ledger.steps.max()))
    if isinstance(experiment.feed, Loader):
        experiment.feed.warn(int(results.records[-1]))
    return package(results)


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
    taken = {*taken, "value", "gap", "score", "steps", "status"}
    return {f"{name}_metric" if name in taken else name: name for name in metrics}


def reporter(on_record: Callable, labels: list[dict], first: int) -> Callable:
    """`on_record` as the engine calls it. `labels` begin each run's rows."""
    checks.function("on_record", on_record, "on_record(rows)")

    def report(ledger: Ledger, runs: np.ndarray, column: int, steps: int) -> None:
        names = column_names(ledger.metrics, labels[0])

        def row(run: int) -> dict:
            value = ledger.observed["value"][run, column] if "value" in ledger.observed else np.nan
            lost = ledger.status[run] == Status.DIVERGED and ledger.steps[run] == steps
            metrics = {k: float(ledger.metrics[own][run, column]) for k, own in names.items()}
            return {
                **labels[run],
                "steps": first + steps,
                "value": np.inf if lost else float(value),
                **metrics,
            }

        on_record([*map(row, runs)])

    return report


def with_loader(
    problem: Problem, method: Any, first: Any, steps: Any
) -> tuple[Problem, Method, Loader | None]:
    """A `Training` that has a loader gets its first rows as its data, and the method their size."""
    if (source := loader_of(problem)) is None:
        return problem, method, None
    if method is None or steps is None:
        raise ValueError("A Training with a loader needs a method and steps.")
    loader = Loader(source, int(first), checks.integer("steps", steps))
    batches = loader.peek(0, VALUE_ROWS)
    size = len(jax.tree.leaves(batches[0])[0])
    if method.batch_size not in (1, size) or method.reshuffle:
        raise ValueError(
            f"The loader decides the batches, and gives {size} rows at a time. So leave reshuffle "
            f"out of the method, and batch_size too or make it {size}; but got {method}."
        )
    problem = with_rows(problem, jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches))
    return (
        with_chunk(problem, Count.of(0), loaders.stand_in(batches[0])),
        method._replace(batch_size=size),
        loader,
    )
