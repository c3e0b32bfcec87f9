"""How long a method's step size goes on rising, before which no run should be pruned."""

from typing import Any

import jax
import numpy as np

from sgdkit import schedules
from sgdkit.core.count import Count
from sgdkit.core.module import Module
from sgdkit.core.part import is_a
from sgdkit.engine.compiling import jit
from sgdkit.methods.base import Method, step_size_of
from sgdkit.problems.base import Problem
from sgdkit.solving import settings
from sgdkit.sweeps.grid import Grid


def warm_up(problem: Problem, method: Method, grid: Grid, first: int, steps: int) -> int:
    """The longest in the grid, counted from step `first`. One inside an optimiser is not seen."""
    entries = {int(group[0]) for group in grid.groups()}
    for values in jax.tree.leaves(grid.numbers()):
        entries |= {int(values.argmin()), int(values.argmax())} if values.ndim == 1 else set()
    methods = (settings.configure(problem, method, grid.at(entry))[1] for entry in entries)
    return max(_rise(step_size_of(own), first, steps) for own in methods)


def _rise(rate: Any, first: int, steps: int) -> int:
    if is_a(rate, schedules.WarmupCosine):
        return max(int(np.ceil(rate.warmup_steps)) - first, 0) if rate.peak > rate.initial else 0
    if (
        not isinstance(rate, Module)
        or isinstance(rate, schedules.Polyak)
        or schedules.is_monotone(rate)
    ):
        return 0
    offsets = np.unique(np.linspace(0, steps, 4097).astype(np.int64))
    sizes = np.asarray(_sizes(rate, Count.of(first + offsets)))
    falls = np.append(np.flatnonzero(np.diff(sizes) < 0), len(sizes))[0]
    return int(offsets[sizes[: falls + 1].argmax()])


@jit
def _sizes(rate: Any, counts: Count) -> Any:
    return jax.vmap(lambda count: schedules.step_at(rate, count, np.float32))(counts)
