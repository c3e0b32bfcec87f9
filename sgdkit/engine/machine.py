"""What the machine has to spare, and what a failure to allocate looks like."""

import contextlib
import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sgdkit.core.xla import platforms

_EXHAUSTED = re.compile("RESOURCE_EXHAUSTED|out of memory|bad_alloc|cannot allocate memory", re.I)


class Machine(NamedTuple):
    """The device that holds a problem, as far as the host's decisions depend on it."""

    is_cpu: bool
    memory: int  # the bytes that are free now
    cores: int  # that need a program each to be kept busy

    @staticmethod
    def of(*arrays: Any) -> "Machine":
        memory = _free_on(platforms.device_of(arrays) or jax.local_devices()[0])
        if platforms.platform_of(arrays) != "cpu":
            return Machine(False, memory, 1)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return Machine(True, memory, cores or 1)


def _free_on(device: Any) -> int:
    if device.platform == "cpu":
        return free_host_memory()
    stats = device.memory_stats() or {}
    if stats.get("bytes_limit"):
        return max(stats["bytes_limit"] - stats.get("bytes_in_use", 0), 1)
    return largest_allocation(device)


def largest_allocation(device: Any, most: int = 2**38) -> int:
    """Find by trial what a device can give, to within an eighth. Some allocators do not say."""

    def fits(size: int) -> bool:
        try:
            jnp.zeros((max(size >> 16, 1), 2**14), jnp.uint32, device=device).block_until_ready()
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            return False
        return True

    size = most
    while size > 2**20 and not fits(size):
        size //= 2
    for step in (size // 2, size // 4, size // 8) if size < most else ():
        size += step * fits(size + step)
    return size


def host_memory() -> int:
    """Return the bytes that this process may use in all, as far as the system says."""
    limits = [2**36]
    with contextlib.suppress(ValueError, OSError, AttributeError):
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    return min([*limits, *_numbers("/sys/fs/cgroup/memory.max", "")])


def free_host_memory() -> int:
    """Return the bytes that it can still get. Files in the page cache make room."""
    total = host_memory()
    capped = _numbers("/proc/self/limits", "Max address space")
    free = [1024 * size for size in _numbers("/proc/meminfo", "MemAvailable:")]
    free += [total - used for used in _numbers("/sys/fs/cgroup/memory.stat", "anon ")]
    free += [cap - 1024 * n for cap in capped for n in _numbers("/proc/self/status", "VmSize:")]
    return max(min([total, *free]), 1)


def _numbers(path: str, label: str) -> list[int]:
    """Return the number after this label in one of Linux's files, if there is one."""
    try:
        return [*map(int, re.findall(rf"^{label}\s*(\d+)", Path(path).read_text(), re.M))]
    except OSError:
        return []


def is_out_of_memory(error: BaseException) -> bool:
    """JAX raises `ValueError` if the function has run before, and its own error if it has not."""
    is_of_jax = isinstance(error, RuntimeError | ValueError)
    return isinstance(error, MemoryError) or bool(is_of_jax and _EXHAUSTED.search(str(error)))


def amount(size: float) -> str:
    unit, name = (1e9, "GB") if size >= 1e9 else (1e6, "MB") if size >= 1e6 else (1e3, "kB")
    return f"{size / unit:,.1f} {name}"
