"""How a step is compiled, given what it costs: its tiles, its loop and XLA's options."""

import math
import os
from typing import Any, NamedTuple

import numpy as np

from sgdkit.engine.blocks import GPU_BLOCK, GPU_DRAWN_BYTES, Form, power_of_two
from sgdkit.engine.hooks import Hooks
from sgdkit.engine.layout import Shape
from sgdkit.engine.machine import Machine
from sgdkit.engine.work import Work

_CACHE_BYTES = 2**20  # of a CPU's core
_SHARED_ENOUGH = 32  # runs in a tile, for reading their batch to be a small part of a step
_FEW = 64  # instructions in a step; unrolling a longer one only slows a GPU's compiler
# The operations in a GPU's step up to which it takes 64 steps without a wait, and up to which 8.
_CHEAP, _MODERATE = 5e9, 2e11
_SMALL_STATE = 2**14  # bytes, which cost next to nothing to check
_LINEAR_PRODUCTS = 4  # the most that a step of a linear model usually has
_MANY_RANDOM = 1024  # numbers in a step, as for dropout
_MANY_RECORDS, _LONGEST_GAP = 32, 256


class Plan(NamedTuple):
    """Chooses the shapes of a group's tiles."""

    work: Work
    machine: Machine
    workers: int  # the tiles in flight at once

    def most_runs(self) -> int:
        """Return the most runs that a tile should hold.

        A CPU joins runs only while they fit its cache, or while they share most of their input. It
        never joins convolutions, which would become grouped ones and run slowly.
        """
        own = max(self.work.own_bytes, 64)
        fitting = self.machine.memory / self.machine.cores / (3 * own)
        if self.machine.is_cpu:
            sharing = min(8 * self.work.shared_bytes / own, _SHARED_ENOUGH)
            fitting = min(fitting, max(_CACHE_BYTES / own, sharing if sharing >= 8 else 1))
        return 1 if self.machine.is_cpu and self.work.convolves else max(int(fitting), 1)

    def shape(self, entries: int, seeds: int, most: int) -> Shape:
        """Return a shape of at most `most` runs.

        Entries are joined first, as they share batches.
        """
        columns = -(-entries // min(most, entries))
        across = -(-entries // columns)
        rows = -(-seeds // min(max(most // across, 1), seeds))
        # Equal numbers of tiles for each worker leave none idle at the end.
        multiple = self.workers // math.gcd(self.workers, columns)
        rows = min(-(-rows // multiple) * multiple, seeds)
        return Shape(across, -(-seeds // rows))

    def spread(self, entries: int, seeds: int, most: int) -> Shape:
        """Return a shape of at most `most` runs, small enough that every worker gets a tile."""
        return self.shape(entries, seeds, min(most, -(-entries * seeds // self.workers)))

    def time(self, shape: Shape, entries: int, seeds: int) -> float:
        """Estimate, in operations, one step of so many entries and seeds in tiles of this shape."""
        tiles = -(-entries // shape.entries) * -(-seeds // shape.seeds)
        overhead = self.work.instructions * (300 if self.machine.is_cpu else 1e7)
        reading = shape.seeds * self.work.shared_bytes
        return -(-tiles // self.workers) * (overhead + reading + shape.runs * self.work.operations)

    def after_pruning(self, first: Shape, stages: list[tuple[int, int]], seeds: int) -> Shape:
        """Choose a second shape of tile, for the runs that are left after the cuts.

        Each stage is a count of entries and their steps. One shape must serve all the stages. Every
        further shape would compile the step again.
        """

        def total(shape: Shape) -> float:
            times = (n * min(self.time(s, e, seeds) for s in (first, shape)) for e, n in stages)
            return sum(times)

        return min([first, *(self.spread(e, seeds, first.runs) for e, _ in stages)], key=total)


def form(work: Work, runs: int, gpu: bool) -> Form:
    """Choose how a tile of so many runs loops over its steps."""
    spacing = check_spacing(work, gpu)
    # A GPU moves a byte in the time of ten operations, and a step moves its state a few times.
    cost = runs * (work.operations + 40 * (work.own_bytes - work.idle_bytes))
    if not gpu or cost > _MODERATE:
        return Form(runs, gpu, spacing)
    longest = GPU_BLOCK if cost <= _CHEAP else 8
    return Form(runs, gpu, spacing, longest, 4 if work.instructions < _FEW else 1)


def check_spacing(work: Work, gpu: bool) -> int:
    """Return how many steps cost some fifty times as much as one check of the state."""
    if gpu:  # It checks seldom, and a step reads all of the state that is not idle.
        share = work.idle_bytes / max(work.own_bytes - work.idle_bytes, _SMALL_STATE)
        return 1 if share < 1 else min(power_of_two(64 * share), 2**30)
    # Testing a byte takes as long as four operations of a matrix product.
    share = 4 * work.state_bytes / max(work.operations, 300 * work.instructions, 1)
    return 1 if work.state_bytes <= _SMALL_STATE else min(power_of_two(64 * share), 2**30)


def regular_gap(hooks: Hooks, form: Form, records: np.ndarray) -> int | None:
    """Return the steps between records, if a GPU should have that number compiled in.

    That saves it several waits for the host at each record.
    """
    gap = int(records[0])
    is_regular = len(records) > _MANY_RECORDS and (np.diff(records) == gap).all()
    is_short = gap <= _LONGEST_GAP and gap * hooks.batch_bytes <= GPU_DRAWN_BYTES
    is_plain = form.longest > 1 and form.spacing == 1 and not hooks.rhythm.pauses
    return gap if is_regular and is_short and is_plain else None


def compiler_options(
    work: Work, machine: Machine, runs: int, starting: bool = False
) -> dict[str, Any]:
    """Return the options that make this step quicker, or the program that starts its runs.

    Those in `XLA_FLAGS` take precedence.
    """
    options: dict[str, Any] = {}
    if work.idle_bytes > _CACHE_BYTES:  # Without this XLA often copies a buffer to write one row.
        platform = "cpu" if machine.is_cpu else "gpu"
        options[f"xla_{platform}_copy_insertion_use_region_analysis"] = True
    if machine.is_cpu:
        options["xla_cpu_prefer_vector_width"] = 512
        # A network compiles sooner at this level. Random numbers and linear models run slower.
        if work.products > _LINEAR_PRODUCTS and (starting or work.random_numbers < _MANY_RANDOM):
            options["xla_backend_optimization_level"] = 1
        if runs >= machine.cores > 1:  # Each core has a tile, so sharing one out is pure overhead.
            options["xla_cpu_multi_thread_eigen"] = False
            options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
            options["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    return {k: v for k, v in options.items() if k not in os.environ.get("XLA_FLAGS", "")}
