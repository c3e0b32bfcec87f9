"""The shapes of tiles and the form of their loops, from what a step costs."""

import math
from typing import NamedTuple

from sgdkit.engine.blocks import GPU_BLOCK, Form
from sgdkit.engine.host import Machine
from sgdkit.engine.work import Work

_CACHE_BYTES = 2**20  # of a CPU's core
_SHARED_ENOUGH = 32  # runs in a tile, for reading their batch to be a small part of a step
_FEW = 64  # instructions in a step; unrolling a longer one only slows a GPU's compiler
_CHEAP = 5e9  # operations in a GPU's step beside which a wait for the host still matters


class Shape(NamedTuple):
    """Of a tile: the runs that one core or device advances together."""

    entries: int
    seeds: int

    @property
    def runs(self) -> int:
        return self.entries * self.seeds


class Plan(NamedTuple):
    work: Work
    machine: Machine
    workers: int  # the tiles in flight at once

    def most_runs(self) -> int:
        """In a tile. A CPU joins runs only while they fit its cache, or share most of their input.

        It never joins convolutions, which would become grouped ones and run slowly.
        """
        own = max(self.work.own_bytes, 64)
        fitting = self.machine.memory / self.machine.cores / (3 * own)
        if self.machine.is_cpu:
            sharing = min(8 * self.work.shared_bytes / own, _SHARED_ENOUGH)
            fitting = min(fitting, max(_CACHE_BYTES / own, sharing if sharing >= 8 else 1))
        return 1 if self.machine.is_cpu and self.work.convolves else max(int(fitting), 1)

    def shape(self, entries: int, seeds: int, most: int) -> Shape:
        """Entries are joined before seeds, since they share batches."""
        columns = -(-entries // min(most, entries))
        across = -(-entries // columns)
        rows = -(-seeds // min(max(most // across, 1), seeds))
        # Equal numbers of tiles for each worker leave none idle at the end.
        multiple = self.workers // math.gcd(self.workers, columns)
        rows = min(-(-rows // multiple) * multiple, seeds)
        return Shape(across, -(-seeds // rows))

    def spread(self, entries: int, seeds: int, most: int) -> Shape:
        """The shape of tiles of at most so many runs, of which every worker gets one."""
        return self.shape(entries, seeds, min(most, -(-entries * seeds // self.workers)))

    def time(self, shape: Shape, entries: int, seeds: int) -> float:
        """Of a step of all these runs, in operations. A tile costs some however few it holds."""
        tiles = -(-entries // shape.entries) * -(-seeds // shape.seeds)
        overhead = self.work.instructions * (300 if self.machine.is_cpu else 1e7)
        reading = shape.seeds * self.work.shared_bytes
        return -(-tiles // self.workers) * (overhead + reading + shape.runs * self.work.operations)

    def after_pruning(self, first: Shape, stages: list[tuple[int, int]], seeds: int) -> Shape:
        """One more shape for all the stages, each a count of entries and of steps.

        Every further shape would compile the step again.
        """

        def total(shape: Shape) -> float:
            times = (n * min(self.time(s, e, seeds) for s in (first, shape)) for e, n in stages)
            return sum(times)

        return min([first, *(self.spread(e, seeds, first.runs) for e, _ in stages)], key=total)


def form(work: Work, runs: int, gpu: bool) -> Form:
    # A GPU moves a byte in the time of ten operations, and a step moves its state a few times.
    if not gpu or runs * (work.operations + 40 * work.own_bytes) > _CHEAP:
        return Form(runs, gpu)
    return Form(runs, gpu, GPU_BLOCK, 4 if work.instructions < _FEW else 1)
