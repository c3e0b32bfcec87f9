"""The host's side of the driver: compiled rounds, between which it reports, saves and stops."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core.count import Count
from sgdkit.core.xla import devices
from sgdkit.engine.status import Status
from sgdkit.run.descent import records
from sgdkit.run.host.progress import Bar, Pace
from sgdkit.run.sweeps import tiles


class Tile(NamedTuple):
    """Runs that one call advances together. For `solve`, a single one."""

    values: list
    seed_bits: Any
    run: Any
    clock: Any


def all_record_steps(record_steps: np.ndarray) -> Count:
    return Count.of(records.padded(record_steps))


def _going(tile: Tile) -> bool:
    return bool((devices.fetch(tile.run.outcome.status) == Status.MAX_STEPS).any())


def drive(
    begins: Sequence[Callable[[], Tile]],
    go_on: Callable[[Tile, int, int], Tile],
    steps: int,
    pace: Pace,
    progress: bool | None,
    saver: Any = None,
    workers: int = 1,
    finish: Callable[[int, Tile], Any] = lambda _, tile: tile,
) -> list:
    """Take every tile to the end, and return what `finish` makes of each.

    `go_on(tile, done, stop)` takes a tile from `done` steps to `stop`. Without a saver each tile
    is finished before the next begins, so only those in flight take memory. With one they move in
    step, so that one checkpoint holds them all.
    """

    def until(done: int, end: int, tile: Tile, cancelled: threading.Event) -> Tile:
        for stop in pace.stops(done, end):
            before, tile = tile, go_on(tile, done, stop)
            # A round after the last run has ended takes no step.
            if cancelled.is_set() or not _going(before if pace.ahead else tile):
                break
            bar.add(stop - done)
            done = stop
        bar.add(end - done)
        return tile

    def whole(index: int, cancelled: threading.Event) -> Any:
        return finish(index, until(0, steps, begins[index](), cancelled))

    with Bar(steps * len(begins), progress) as bar:
        if saver is None:
            return tiles.in_threads(whole, range(len(begins)), workers)
        every = [begin() for begin in begins]
        every, done = saver.resume(every, go_on(every[0], 0, min(2, steps)))
        bar.add(done * len(every))
        for stop in saver.stops(done, steps, pace.size) if any(map(_going, every)) else ():
            work = functools.partial(until, done, stop)
            every, done = tiles.in_threads(work, every, workers), stop
            ended = not any(map(_going, every))
            saver.offer(every, done, steps, ended)
            if ended:
                break
        return [finish(index, tile) for index, tile in enumerate(every)]
