import gc
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from bench.device_large import filling
from sgdkit.core import tree
from sgdkit.core.xla import devices
from sgdkit.engine.compiling import Compiled
from sgdkit.engine.machine import Machine
from sgdkit.engine.tiles import Shelf


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It caps the address space.")
def test_sweeps_whose_allocations_really_fail():
    # Otherwise glibc would serve large arrays from addresses that it has reserved already.
    env = os.environ | {"MALLOC_ARENA_MAX": "1", "MALLOC_MMAP_THRESHOLD_": "1048576"}
    names = ["at_each_stage", "late_in_a_pruned_sweep", "not_even_one_run", "while_collecting"]
    command = [sys.executable, "-m", "tests.engine.capped", *names, "what_is_free"]
    child = subprocess.run(command, env=env, capture_output=True, text=True, timeout=400)
    assert child.returncode == 0, child.stdout + child.stderr


@pytest.mark.parametrize("share", [0.08, 0.27, 1.5])
@pytest.mark.slow
def test_a_whole_call_fits_a_device_whatever_the_states_take(share, monkeypatch):
    free, call, join, peaks = 4 * 10**7, Compiled.__call__, Shelf.on_device, []

    def in_use():
        gc.collect(0)
        return sum(array.nbytes for array in jax.live_arrays())

    def calling(compiled, *args):
        peaks.append(in_use() + compiled.further_bytes)
        return call(compiled, *args)

    def joining(*args):
        joined = join(*args)
        peaks.append(in_use() + 2 * tree.nbytes(joined))  # its pieces, and those in one array
        return joined

    def to_host(arrays):  # A CPU's arrays would stay alive behind NumPy's views.
        return jax.tree.map(np.array, arrays)

    monkeypatch.setattr(Machine, "of", lambda *_: Machine(False, free, 1))
    monkeypatch.setattr(Compiled, "__call__", calling)
    monkeypatch.setattr(Shelf, "on_device", joining)
    monkeypatch.setattr(devices, "fetch", to_host)
    gc.collect()
    before = in_use()
    filling(share, free)
    print(f"The peak is {(max(peaks) - before) / free:.0%} of the device.")
    assert min(share, 0.25) * free <= max(peaks) - before <= free
