"""Cutting a sweep into tiles that fit the cache and the memory, and running them on all cores."""

import contextlib
import math
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax

from sgdkit.core.xla import platforms

_CACHE_BYTES = 2**21
_SCRATCH_BYTES = 2**26  # evaluating the objective takes a few numbers for each row and run
_SHARED_ENOUGH = 32  # step sizes in a tile, for the batch's gather to be a small part of a step


def host_memory() -> int:
    """The bytes that this process may use, as far as the system says."""
    limits = [2**36]
    with contextlib.suppress(ValueError, OSError, AttributeError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(ValueError, OSError), open("/sys/fs/cgroup/memory.max") as file:
        limits.append(int(file.read()))
    return min(limits)


class Machine(NamedTuple):
    """The device that holds a problem, as far as the host's decisions depend on it."""

    is_cpu: bool
    memory: int
    cores: int  # that need a program each to be kept busy

    @staticmethod
    def holding(*arrays: Any) -> "Machine":
        stats = (platforms.device_of(arrays) or jax.local_devices()[0]).memory_stats() or {}
        memory = stats.get("bytes_limit") or host_memory()
        if platforms.platform_of(arrays) != "cpu":
            return Machine(False, memory, 1)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return Machine(True, memory, cores or 1)

    def most_runs(self, entries: int, hot_bytes: int, peak_bytes: float) -> int:
        """In a tile: on a CPU what fits its cache, and elsewhere what fits the memory."""
        if not self.is_cpu:
            return int(self.memory / 4 // peak_bytes)
        modest = min(_CACHE_BYTES // hot_bytes, int(_SCRATCH_BYTES // peak_bytes))
        most = int(self.memory / 8 / self.cores // peak_bytes)
        return min(most, max(modest, min(entries, _SHARED_ENOUGH)))


def shape(entries: int, seeds: int, most: int, workers: int) -> tuple[int, int]:
    """The grid entries and the seeds in a tile. Entries come first, since they share batches."""
    columns = -(-entries // min(max(most, 1), entries))
    across = -(-entries // columns)
    rows = -(-seeds // min(max(most // across, 1), seeds))
    # Equal numbers of tiles for each worker leave none idle at the end.
    multiple = workers // math.gcd(workers, columns)
    rows = min(-(-rows // multiple) * multiple, seeds)
    return across, -(-seeds // rows)


def in_threads(work: Callable[[Any, threading.Event], Any], items: Sequence, workers: int) -> list:
    """`work(item, cancelled)` for each item. A compiled loop uses one core, hence the threads."""
    cancelled = threading.Event()
    if workers == 1 or len(items) == 1:
        return [work(item, cancelled) for item in items]
    task = as_caller(lambda item: None if cancelled.is_set() else work(item, cancelled))
    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(task, item) for item in items]
        try:
            while (state := wait(futures, 0.2, FIRST_EXCEPTION)).not_done:
                for future in state.done:
                    future.result()
        finally:
            cancelled.set()
        return [future.result() for future in futures]


def as_caller(fn: Callable) -> Callable:
    """`fn` for another thread. JAX's context managers act on one, so it enters this one's again."""
    names = ["enable_x64", "default_device", "default_matmul_precision", "debug_nans"]
    names += ["numpy_dtype_promotion", "numpy_rank_promotion"]
    settings = [(getattr(jax, name), getattr(jax.config, f"jax_{name}")) for name in names]

    def wrapped(*args: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for manager, value in settings:
                stack.enter_context(manager(value))
            return fn(*args)

    return wrapped
