"""Going on after a failure to allocate, with smaller tiles and fewer of them on the device.

A step is given its tile's arrays to overwrite, and XLA takes them even if it then fails. Their runs
begin again, which gives the same results, since a step depends only on the seed and the count.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sgdkit.core.xla import devices
from sgdkit.engine.machine import Machine, amount, is_out_of_memory
from sgdkit.engine.results import Ledger
from sgdkit.engine.runner import Runner
from sgdkit.engine.status import Status
from sgdkit.engine.tiles import Tile


class Shortage(Exception):
    """Its arguments are a runner, and the tile that did not fit or `None` for the results."""


class OutOfMemory(jax.errors.JaxRuntimeError, MemoryError):
    """Nothing is left to make smaller."""


@contextlib.contextmanager
def allocating(runner: Runner, tile: Tile | None) -> Iterator[None]:
    """Turn a failure to allocate into a `Shortage`. Several processes could not agree on a cure."""
    try:
        yield
    except Exception as error:
        if not is_out_of_memory(error) or devices.spans_processes(runner.experiment.mesh):
            raise
        # The frames would keep the arrays of the failed call alive.
        raise Shortage(runner, tile) from error.with_traceback(None)


def retrying(attempt: Callable[[], Any], runners: list[Runner]) -> Any:
    """Repeat work that takes no step, until it fits."""
    while True:
        try:
            return attempt()
        except Shortage as shortage:
            make_room(shortage, runners)


def make_room(shortage: Shortage, runners: list[Runner]) -> None:
    """Lower what the next attempt needs, or say why that cannot be done."""
    runner, tile = shortage.args
    can_halve = tile is not None and tile.layout.shape.runs > 1
    if can_halve:
        runner.halve_tiles(tile.layout.shape)
    elif runners[0].threads > 1:
        for own in runners:
            own.threads = 1
    elif runner.machine.is_cpu or not any(own.waits_on_device for own in runners):
        raise OutOfMemory(f"RESOURCE_EXHAUSTED: {_account(runner, tile)}") from shortage.__cause__
    for own in runners if not runner.machine.is_cpu else ():  # A CPU's memory is the host's.
        own.waits_on_device = False
        for waiting in dict.fromkeys(own.shelf.holders(own.runs)).keys() - {None}:
            waiting.move_to_host()


def _account(runner: Runner, tile: Tile | None) -> str:
    free = amount(Machine.of(runner.program).memory)
    if tile is None:
        return (
            f"The results of these {len(runner.runs):,} runs need "
            f"{amount(len(runner.runs) * runner.run_bytes)}, and {free} of memory is free. Use a "
            "smaller grid or fewer seeds."
        )
    return (
        f"One run needs {amount(runner.needed(tile))} of memory on a device, of which its state "
        f"takes {amount(runner.run_bytes)}, and {free} is free. Use a smaller batch or model, "
        "jax.checkpoint, or metrics that take their rows in parts; or shard the step over a mesh."
    )


def rewind(tile: Tile, runner: Runner, ledger: Ledger) -> int:
    """Put the runs of a lost tile back at their start. Return the steps that they had taken."""
    runs, experiment = runner.shelf.drop(tile), runner.experiment
    taken = int(ledger.steps[runs].max(initial=0))
    tile.carry = tile.memory = tile.answer = None
    ledger.status[runs] = Status.MAX_STEPS
    ledger.steps[runs] = np.broadcast_to(experiment.ahead, experiment.runs)[runs]
    ledger.recorded[runs] = experiment.records.searchsorted(ledger.steps[runs], "right")
    for numbers in ledger.last.values():
        numbers[runs] = np.nan
    return taken
