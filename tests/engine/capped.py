"""Sweeps whose allocations really fail, for test_recovery.py to run in a process of their own."""

import contextlib
import resource
import sys
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.engine import loop, machine, recovery, transfers
from sgdkit.engine.compiling import Compiled
from sgdkit.engine.machine import Machine
from sgdkit.engine.turns import Turn
from tests.helpers import close

MB = 2**20
SIZE = 6 * MB  # floats, so that `costly` needs 24 MB for each run
GRID = {"rate": np.linspace(0.1, 0.8, 8)}


def address_space():
    return 1024 * machine._numbers("/proc/self/status", "VmSize:")[0]


def cap(spare):
    limit = resource.RLIM_INFINITY if spare is None else address_space() + spare
    resource.setrlimit(resource.RLIMIT_AS, (limit, resource.RLIM_INFINITY))


def await_release(before):
    """XLA frees a call's scratch just after it ends. Freed under the cap, that would be spare."""
    deadline = time.monotonic() + 1
    while address_space() > before + 20 * MB and time.monotonic() < deadline:
        time.sleep(0.002)


@contextlib.contextmanager
def short(spare, owner, name, when=lambda *args: True):
    """Leave so many bytes while this method runs, as if another program had taken the rest.

    It yields the failures that the engine recovers from.
    """
    method, call, make_room, failures = getattr(owner, name), Compiled.__call__, loop.make_room, []
    depth, before = [], [np.inf]

    def cramped(self, *args, **options):
        depth.append(when(self, *args))
        if name == "results":
            await_release(before[0])
            cap(spare)
        try:
            return method(self, *args, **options)
        finally:
            depth.pop()
            cap(None)

    def calling(compiled, *args):
        compiled.wait()  # The compiler would abort the process.
        await_release(before[0])
        before[0] = address_space()
        cap(spare if any(depth) else None)
        return call(compiled, *args)

    def noting(shortage, *args):
        failures.append(shortage.__cause__)
        return make_room(shortage, *args)

    with (
        mock.patch.object(owner, name, cramped),
        mock.patch.object(Compiled, "__call__", calling),
        mock.patch.object(loop, "make_room", noting),
        mock.patch.object(recovery, "make_room", noting),
        mock.patch.object(Machine, "of", lambda *_: Machine(True, 2**34, 1)),
    ):
        yield failures


def costly(x):
    """The loop makes XLA hold the whole array."""
    whole = x + jnp.arange(SIZE, dtype=float) / SIZE
    return jax.lax.fori_loop(0, 3, lambda i, own: own.at[SIZE // 2 + i].add(-0.5), whole)[SIZE // 2]


def swept(where, **options):
    def maybe(name):
        return costly if name == where else lambda x: x

    def step(x, batch, key, hp):
        return maybe("step")(x) + hp["rate"] * (batch - x), {"loss": (x - 2) ** 2}

    usual = {
        "data": lambda first: (np.float32(n % 5) for n in range(first, 99)),
        "metrics": {"size": lambda x, hp: maybe("metric")(x)},
        "score": lambda x, hp: maybe("score")(x - 2) ** 2,
    }
    return sk.sweep_loop(
        lambda key, hp: maybe("init")(hp["rate"]),
        step,
        GRID,
        steps=12,
        records=6,
        tile_size=8,
        **usual | options,
    )


def agree(runs, expected):
    assert np.array_equal(runs.status, expected.status) and np.array_equal(
        runs.steps, expected.steps
    )
    close((runs.x, runs.score), (expected.x, expected.score))
    np.testing.assert_allclose(runs.metrics["size"], expected.metrics["size"], 1e-5)


def at_each_stage():
    places = {
        "init": (transfers, "fill"),
        "step": (Turn, "_take_leg"),
        "metric": (Turn, "_take_leg"),
        "score": (Turn, "conclusion"),
    }
    expected = swept(None)
    for where, place in places.items():
        with (
            short(90 * MB, *place) as failures,
            mock.patch("sgdkit.engine.runner._CPU_OBSERVING_BYTES", 2**32),
        ):
            agree(swept(where), expected)
        assert len(failures) == 2, (where, failures)


def late_in_a_pruned_sweep():
    """The step takes the states with it, so those runs begin again, and no record comes twice."""

    def is_late(turn, leg, *_):
        return int(leg.count) >= 6

    def pruned(where):
        rows = []
        return swept(where, prune=sk.Halving(2, 4), on_record=rows.extend), rows

    expected, expected_rows = pruned(None)
    with short(60 * MB, Turn, "_take_leg", is_late) as failures:
        runs, rows = pruned("step")
    agree(runs, expected)
    assert failures and [(r["rate"], r["steps"]) for r in rows] == [
        (r["rate"], r["steps"]) for r in expected_rows
    ]
    once = (np.float32(n % 5) for n in range(99))
    with (
        short(90 * MB, Turn, "_take_leg", is_late),
        pytest.raises(Exception, match="cannot be read again"),
    ):
        swept("step", data=once)


def not_even_one_run():
    with (
        short(10 * MB, Turn, "_take_leg"),
        pytest.raises(MemoryError, match=r"One run needs 50\.\d MB"),
    ):
        swept("step")


def while_collecting():
    """On a device the results are joined there, and if that fails, on the host."""

    def call():
        return sk.sweep_loop(
            lambda key, hp: jnp.full(SIZE // 2, hp["rate"]),
            lambda x, *_: (x + 1, {"loss": x[0]}),
            GRID,
            steps=1,
            tile_size=4,
        )

    on_a_device = mock.patch.object(Machine, "of", lambda *_: Machine(False, 2**34, 1))
    with on_a_device:
        call()  # It compiles what joins them.
    with short(130 * MB, transfers, "results") as failures, on_a_device:
        runs = call()
    close(runs.x[:, 0, -1], GRID["rate"] + 1)
    assert len(failures) == 1


def what_is_free():
    machine.largest_allocation(jax.devices()[0], 2**21)  # The compiler starts its threads.
    cap(300 * MB)
    assert 290 * MB < Machine.of().memory <= 300 * MB
    cap(1500 * MB)
    assert 1100 * MB < machine.largest_allocation(jax.devices()[0], 2**32) < 1500 * MB
    cap(None)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
