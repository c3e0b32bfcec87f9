"""Timing peers side by side, and the rows of the table."""

import dataclasses
import importlib
import json
import os
import statistics
import subprocess
import sys
import time

import jax
import numpy as np


@dataclasses.dataclass
class Timing:
    seconds: float
    first: float
    result: object


@dataclasses.dataclass
class Row:
    work: str
    ours: str
    peer: str
    ratio: float | None
    target: float | None
    first: str = ""

    def markdown(self):
        ratio = "" if self.ratio is None else f"{self.ratio:.3g}×"
        target = "" if self.target is None else f"{self.target:.3g}×"
        missed = None not in (self.ratio, self.target) and self.ratio < self.target
        cells = self.work, self.ours, self.peer, ratio, target + " **missed**" * missed, self.first
        return "| " + " | ".join(cells) + " |"


def once(fn):
    began = time.perf_counter()
    result = jax.block_until_ready(fn())
    return time.perf_counter() - began, result


def race(contenders, blocks=5, block_seconds=0.1):
    """Each one's median time over interleaved blocks of warm calls."""
    firsts = {name: once(fn) for name, fn in contenders.items()}
    samples = {name: [] for name in contenders}
    for _ in range(blocks):
        for name, fn in contenders.items():
            time.sleep(0.05)  # BLAS's threads spin for a while after the last one's work.
            times = [once(fn)[0]]
            while sum(times) < block_seconds:
                times.append(once(fn)[0])
            samples[name].append(statistics.median(times))
    return {name: Timing(statistics.median(samples[name]), *firsts[name]) for name in contenders}


def duration(seconds):
    seconds = float(f"{seconds:.3g}")  # Rounded first, so that 999.7 µs becomes 1 ms.
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def versus(work, ours, name, peer, target, per=1):
    """A row whose ratio is how many times faster sgdkit is."""
    firsts = f"{duration(ours.first)}; {duration(peer.first)}"
    times = duration(ours.seconds / per), f"{name} {duration(peer.seconds / per)}"
    return Row(work, *times, peer.seconds / ours.seconds, target, firsts)


def geometric_mean(work, rows, target):
    return Row(work, "", "", statistics.geometric_mean(row.ratio for row in rows), target)


def agree(ours, theirs, rtol, atol=0.0):
    np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=atol, err_msg="the results differ")


def in_child(function, *args):
    """What a function such as "networks.first_call" returns in a fresh process."""
    command = [sys.executable, "-m", "bench.timing", function, json.dumps(args)]
    # An installed package comes with its bytecode, so a checkout may keep its own too.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    child = subprocess.run(command, check=True, capture_output=True, text=True, env=env)
    return json.loads(child.stdout)


if __name__ == "__main__":
    module, name = sys.argv[1].split(".")
    print(
        json.dumps(
            getattr(importlib.import_module(f"bench.{module}"), name)(*json.loads(sys.argv[2]))
        )
    )
