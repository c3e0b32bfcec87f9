"""The host loop, with a program that is no descent and a device whose calls block."""

import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.engine import host, inline
from sgdkit.engine.compiling import Compiled
from sgdkit.engine.experiment import Experiment, Group, evenly
from sgdkit.engine.legs import Leg
from sgdkit.engine.loop import Loop
from sgdkit.engine.program import Program
from tests.accelerators.imitation import branches_of, counting_waits
from tests.helpers import same

pytestmark = pytest.mark.compatibility

COMPUTED = []


class Walk(Program):
    """Adds its stride at each step, and logs the count."""

    stride: int = 1

    def at(self, values):
        return self._replace(**values)

    def init(self, seed_bits, shared, own):
        return seed_bits[1].astype(jnp.int32), None

    def step(self, state, batch, count):
        return state + self.stride, {"count": count.to_float(jnp.float32)}

    def is_healthy(self, state, count):
        return state >= 0


class CountedWalk(Walk):
    def step(self, state, batch, count):
        jax.debug.callback(lambda: COMPUTED.append(1))
        return super().step(state, batch, count)

    def exercise(self, seed_bits, shared, own):
        return None


def walks(records, strides=(1,), seeds=1, kind=Walk, **options):
    group = Group(kind(), np.arange(len(strides)), {"stride": np.int32(strides)})
    seed_bits = np.uint32([[0, 100 * seed] for seed in range(seeds)])
    return Experiment([group], seed_bits, np.array(records), **options)


@pytest.mark.parametrize("run", [lambda experiment: Loop(experiment).run(), inline.run])
def test_any_program_runs_with_its_logs_averaged_between_records(run):
    results = run(walks([4, 10], strides=(1, 2, 3), seeds=2))
    same(results.answers[0], np.array([10, 110, 20, 120, 30, 130]))
    same(results.ledger.metrics["count"], np.tile([1.5, 6.5], (6, 1)))


def leg_in(args):
    nodes = jax.tree.leaves(args, lambda node: isinstance(node, Leg))
    return next((node for node in nodes if isinstance(node, Leg)), None)


@pytest.fixture
def device(monkeypatch):
    """A call blocks for its overhead and `seconds` a step, by a clock that only calls advance."""
    jax.clear_caches()  # The engine remembers how long a program's steps took.
    device = types.SimpleNamespace(now=0.0, seconds=0.0, rounds=[], interrupt_at=np.inf)
    device.overhead, call = 50e-6, Compiled.__call__

    def blocking(compiled, *args):
        if leg := leg_in(args):
            device.rounds.append(device.seconds * int(leg.lengths.sum()))
            device.now += device.overhead + device.rounds[-1]
            if device.now >= device.interrupt_at:  # Python hears of it only when the call returns.
                raise KeyboardInterrupt
        return call(compiled, *args)

    monkeypatch.setattr(Compiled, "__call__", blocking)
    monkeypatch.setattr(host, "time", types.SimpleNamespace(perf_counter=lambda: device.now))
    return device


SECONDS = [1e-5, 1e-3, 5e-3, 0.02, 1.0]


@pytest.mark.parametrize("seconds", SECONDS)
def test_rounds_are_short_and_few_and_progress_is_steady(seconds, device, monkeypatch):
    shown, add = [], host.Bar.add
    monkeypatch.setattr(host.Bar, "add", lambda bar, n: (shown.append(n), add(bar, n)))
    device.seconds, steps = seconds, round(200 / seconds)
    assert Loop(walks([steps])).run().answers[0] == steps
    assert max(device.rounds) <= max(seconds, 0.3)
    assert device.now <= 200.1
    assert sum(shown) == steps
    assert max(shown) * seconds <= max(seconds, 0.3)


@pytest.mark.parametrize("seconds", SECONDS)
def test_ctrl_c_is_heard_within_a_round(seconds, device):
    device.seconds, device.interrupt_at = seconds, 7.3
    with pytest.raises(KeyboardInterrupt):
        Loop(walks([10**9])).run()
    assert device.now <= 7.3 + max(seconds, 0.3)


@pytest.mark.slow
def test_a_gpu_computes_each_step_once_at_any_cost_of_a_step(device):
    with branches_of("cuda"):
        for device.seconds in SECONDS:
            jax.clear_caches()
            COMPUTED.clear()
            Loop(walks([40, 100, 333, 400], kind=CountedWalk)).run()
            jax.effects_barrier()
            assert len(COMPUTED) == 400


@pytest.mark.parametrize("overhead", [0.2, 1.0])
def test_rounds_outgrow_a_fixed_cost(overhead, device):
    device.seconds, device.overhead = 1e-3, overhead
    Loop(walks([100_000])).run()
    assert device.now < 135


@pytest.mark.slow
@pytest.mark.parametrize("records", [4, 10, 100, 1000])
def test_a_gpu_seldom_waits_in_a_whole_call_of_cheap_steps(records, device):
    device.seconds = 1e-5
    with counting_waits() as waits:
        results = Loop(walks(evenly(4000, records, []))).run()
        jax.effects_barrier()
    same(results.ledger.metrics["count"][0], np.arange(4000).reshape(records, -1).mean(1))
    assert len(waits) + len(device.rounds) <= 0.05 * 4000


def test_an_error_in_one_thread_stops_the_others_soon():
    def work(item, cancelled):
        if item:
            raise KeyboardInterrupt
        return cancelled.wait(60)

    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        host.in_threads(work, [0, 1], 2)
    assert time.monotonic() - began < 30


@pytest.mark.parametrize("stage", ["start", "step"])
def test_a_tile_that_does_not_fit_is_halved_and_the_work_goes_on(stage, monkeypatch):
    call = Compiled.__call__

    def cramped(compiled, *args):
        is_late_step = (leg := leg_in(args)) and int(leg.count) >= 4
        if np.size(args[1].values["stride"]) > 2 and (stage == "start" or is_late_step):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return call(compiled, *args)

    monkeypatch.setattr(Compiled, "__call__", cramped)
    jax.clear_caches()
    results = Loop(walks([4, 10], strides=range(7), tile_size=7)).run()
    same(results.answers[0], 10 * np.arange(7))
    same(results.ledger.metrics["count"], np.tile([1.5, 6.5], (7, 1)))


def test_debug_nans_objects_to_a_state_that_holds_nan_and_to_nothing_else():
    def swept(start):
        return sk.sweep_loop(
            lambda *_: start, lambda x, *_: (jnp.sqrt(x), {"loss": x}), seeds=2, steps=9
        )

    with jax.debug_nans():
        assert swept(1.0).best.x == 1
        with pytest.raises(FloatingPointError, match="holds NaN"):
            swept(-1.0)
