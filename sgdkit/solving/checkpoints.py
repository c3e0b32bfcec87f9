"""What must be the same for a call of `solve` or `sweep` to go on from a checkpoint."""

from typing import Any

from sgdkit.compat import format_1
from sgdkit.engine.experiment import Experiment
from sgdkit.engine.functions import Traced
from sgdkit.engine.saving.checkpoint import Checkpoint, position
from sgdkit.engine.saving.folder import Folder
from sgdkit.solving.request import Beginning
from sgdkit.sweeps.grid import Choices, Grid
from sgdkit.sweeps.loaders import Loader
from sgdkit.sweeps.options import Options


def _identity(experiment: Experiment, start: Beginning, records: Any) -> dict[str, tuple[Any, str]]:
    programs: list = [group.program for group in experiment.groups]
    problems, methods = ([getattr(p, name) for p in programs] for name in ("problem", "method"))
    if isinstance(experiment.feed, Loader):  # It may shuffle anew in every process.
        problems = [problem._replace(data=None) for problem in problems]
    if len(programs) == 1:  # An automatic solve finds its method by this digest, as in format 1.
        (problems,), (methods,) = problems, methods
    point = None if isinstance(start.shared, Traced) else start.shared, start.by_seed, start.state
    length = experiment.start.horizon, programs[0].tol, programs[0].output, records
    return {
        "problem": (problems, format_1.DIFFERENCES["problem"]),
        "method": (methods, format_1.DIFFERENCES["method"]),
        "start": ((point, experiment.seed_bits), "another call: the start or the seeds differ"),
        "length": (length, "another call: steps, tol, output or records differ"),
    }


def _check_loader(folder: Folder, experiment: Experiment) -> None:
    if isinstance(experiment.feed, Loader):
        experiment.feed.resumes(position(folder)[1])


def _initialiser(start: Beginning) -> dict[str, Traced]:
    return {"init": start.shared} if isinstance(start.shared, Traced) else {}


def for_solve(folder: Folder, experiment: Experiment, start: Beginning, records: Any) -> Checkpoint:
    """For a stream, `records` is what decides the order of its rows."""
    program: Any = experiment.groups[0].program
    _check_loader(folder, experiment)

    def request(*_: Any) -> tuple:
        starts = start.evaluated()
        x0 = start.shared if starts is None else format_1.first_of(starts)
        inputs = x0, experiment.start.horizon, experiment.seed_bits[0], start.state
        return inputs, program.tol, program.output, records

    identity = _identity(experiment, start, records) | {
        "grid": (None, "a sweep"),
        "metrics": (
            sorted(experiment.groups[0].measures.metrics),
            "another call: the metrics differ",
        ),
    }
    return Checkpoint(
        folder,
        experiment,
        identity,
        _initialiser(start),
        lambda: format_1.upgrade(folder, experiment, request),
    )


def for_sweep(
    folder: Folder, experiment: Experiment, start: Beginning, options: Options, grid: Grid
) -> Checkpoint:
    """`grid` has its numbers in the working dtype."""
    measures, steps = experiment.groups[0].measures, int(experiment.records[-1])
    names, output = sorted(measures.metrics), experiment.groups[0].program.output  # type: ignore[attr-defined]

    _check_loader(folder, experiment)
    records, prune = options.records, options.halving

    def request(members: Any, cuts: dict, is_first: bool) -> tuple:
        numbers = {k: v for k, v in grid.values.items() if not isinstance(v, Choices)}
        starts = start.evaluated()
        x0 = start.shared if is_first and starts is None else None
        newer = starts, names, cuts, grid.is_list
        plain = starts is None and not any(newer[1:]) and len(members) == grid.count
        asked = tuple(numbers), list(numbers.values()), x0, experiment.seed_bits
        return *asked, start.state, output, steps, records, *(() if plain else (*newer, members))

    identity = _identity(experiment, start, options.schedule) | options.identity(grid, names)
    return Checkpoint(
        folder,
        experiment,
        identity,
        _initialiser(start),
        lambda: format_1.upgrade(folder, experiment, request, prune, records),
    )
