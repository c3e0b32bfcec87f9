"""Whatever ends a call early, its work is on the exception and in the checkpoint."""

import contextlib
import errno
import itertools
import os
import signal
import sqlite3
import subprocess
import sys
import threading
import time
from unittest import mock

import jax
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.engine.saving.folder import Folder
from sgdkit.engine.turns import Turn
from tests.helpers import interrupted, same, toy


@pytest.fixture(autouse=True)
def _keyboard():
    """A process that a shell starts in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def step(state, batch, key, hp):
    x = state[0] * (1 - hp["rate"]) + 0.01 * jax.random.normal(key)
    return (x + (0 if batch is None else batch.sum()), state[1] + 1), {"loss": x**2}


def swept(**options):
    options = {"steps": 90, "seeds": 2, "tile_size": 3} | options
    return sk.sweep_loop(lambda *_: (1.0, 0), step, {"rate": np.geomspace(1e-3, 0.1, 9)}, **options)


def outcome(runs):
    return runs.x, runs.status, runs.steps, runs.score, runs.metrics


def press():
    os.kill(os.getpid(), signal.SIGINT)


@contextlib.contextmanager
def ctrl_c_in_leg(number, delay=0.0):
    """A real signal comes so long after that leg began. Each leg is slow enough to be caught."""
    legs, take, timer = itertools.count(), Turn._take_leg, threading.Timer(delay, press)

    def slowly(*args):
        if next(legs) == number:
            timer.start()
        time.sleep(0.003)
        take(*args)

    with mock.patch.object(Turn, "_take_leg", slowly), pytest.raises(KeyboardInterrupt) as caught:
        yield caught
        timer.join()
        pytest.fail("The call ended before the signal.")


def batches(first):
    return (np.float32([count % 7]) / 100 for count in itertools.count(first))


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 1)) for seed in range(12)]
)
def test_ctrl_c_at_a_random_moment_loses_nothing(seed, tmp_path):
    rng = np.random.default_rng(seed)
    options = [
        {"prune": sk.Halving()},
        {"data": batches},
        {"prune": [sk.Halving(), sk.Patience(2)], "keep": "best", "on_record": len},
        {"score": lambda state, hp: np.asarray(state[0]) ** 2, "prune": sk.Halving()},
    ][seed % 4]
    expected = swept(**options)
    with ctrl_c_in_leg(rng.integers(2, 14), rng.uniform(0, 0.004)) as caught:
        swept(checkpoint=tmp_path, **options)
    runs = caught.value.runs
    assert runs.steps.any() and str(runs) and len(runs.to_frame()) == 18
    if "keep" not in options:
        same(runs.x[1], runs.steps)
    same(outcome(swept(checkpoint=tmp_path, **options)), outcome(expected))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_without_a_checkpoint_the_runs_that_were_finished_win():
    expected = swept(tile_size=1)
    with ctrl_c_in_leg(8) as caught:
        swept(tile_size=1)
    runs = caught.value.runs
    finished = np.asarray(runs.status) == sk.Status.MAX_STEPS
    assert finished.any() and (np.asarray(runs.status)[~finished] == sk.Status.INTERRUPTED).all()
    same(runs.score[finished], expected.score[finished])
    assert runs.best.steps == 90 and "were interrupted" in str(runs)


@pytest.mark.parametrize("name", ["metrics", "score"])
def test_a_numpy_function_that_raises_loses_nothing(name, tmp_path):
    calls, most = itertools.count(), [np.inf]

    def size(state, hp):
        x = np.abs(np.asarray(state[0]))
        if next(calls) == most[0]:
            raise ZeroDivisionError
        return x

    options = {"metrics": {"size": size}} if name == "metrics" else {"score": size}
    expected = swept(**options)
    most[0] = next(calls) + (40 if name == "metrics" else 12)
    with pytest.raises(ZeroDivisionError) as caught:
        swept(checkpoint=tmp_path, **options)
    same(caught.value.runs.x[1], caught.value.runs.steps)
    same(outcome(swept(checkpoint=tmp_path, **options)), outcome(expected))


def test_a_disk_that_fills_keeps_the_runs(tmp_path):
    def write(folder, step, *_):
        if step == 90:
            raise OSError(errno.ENOSPC, "No space left on device")

    with mock.patch.object(Folder, "write", write), pytest.raises(OSError, match="No space") as e:
        swept(checkpoint=tmp_path)
    same(outcome(e.value.runs), outcome(swept()))


@pytest.mark.skipif(sys.platform != "linux", reason="It needs a folder that even root cannot use.")
def test_the_folder_is_tried_before_the_first_step():
    with pytest.raises(OSError, match="cannot be written to") as caught:
        swept(checkpoint="/proc/self/fdinfo")
    assert not hasattr(caught.value, "runs")


@pytest.mark.filterwarnings("ignore:data gave a batch of another shape")
@pytest.mark.slow
def test_it_resumes_just_before_a_short_batch(tmp_path):
    def epochs(first):
        return (np.ones(1 if n % 10 == 9 else 4, np.float32) for n in itertools.count(first))

    with interrupted(9):
        swept(data=epochs, checkpoint=tmp_path)
    same(outcome(swept(data=epochs, checkpoint=tmp_path)), outcome(swept(data=epochs)))


def test_an_iterator_that_has_moved_on_is_refused(tmp_path):
    def counted(first):
        return (np.float32([count]) for count in itertools.count(first))

    with interrupted(9):
        swept(data=(used := counted(0)), checkpoint=tmp_path)
    for moved in used, map(np.float32, counted(9)):
        with pytest.raises(ValueError, match="does not begin where it did"):
            swept(data=moved, checkpoint=tmp_path)
    same(outcome(swept(data=counted(0), checkpoint=tmp_path)), outcome(swept(data=counted)))


def test_a_loader_stays_in_the_callers_thread():
    def rows(first):
        with contextlib.closing(sqlite3.connect(":memory:")) as database:
            for _ in range(first, 600):
                yield np.float32(database.execute("select 0").fetchone())

    assert (swept(data=rows, steps=600).steps == 600).all()


def test_ctrl_c_reaches_a_loader_that_hangs():
    def hanging(first):
        yield from itertools.islice(batches(0), 300)
        threading.Timer(0.2, press).start()
        threading.Event().wait(60)
        pytest.fail("Ctrl-C was put off.")

    with pytest.raises(KeyboardInterrupt) as caught:
        swept(data=hanging, steps=1000)
    same(caught.value.runs.x[1], caught.value.runs.steps)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["tune", "compare"])
def test_the_sweeps_that_were_finished_outlast_a_later_one(name):
    problem, seen = sk.LinearModel(*toy(), sk.losses.Logistic()), set()

    def watch(rows):
        seen.update((row.get("step_size"), row["seed"]) for row in rows)
        if len(seen) > (16 if name == "tune" else 2) or len(rows) == 1:
            raise KeyboardInterrupt

    methods = {"a": (sk.SGD(0.1), None), "b": (sk.SGD(), {"step_size": [1.0]})}
    with pytest.raises(KeyboardInterrupt) as caught:
        if name == "tune":
            sk.tune(problem, sk.SGD(), steps=50, on_record=watch)
        else:
            sk.compare(problem, methods, steps=50, seeds=1, test_seeds=2, on_record=watch)
    if name == "tune":
        assert caught.value.runs.value.shape == (16, 1) and caught.value.runs.best.steps == 50
    else:
        assert caught.value.comparison.names == ["a"] and caught.value.runs.steps.any()


@pytest.mark.slow
def test_the_process_does_not_outlive_ctrl_c_to_finish_compiling():
    program = """
import os, signal, time, sgdkit as sk
from sgdkit.engine.compiling import Compiled
Compiled._compile = lambda *_: (time.sleep(1), os.kill(os.getpid(), signal.SIGINT), time.sleep(600))
sk.sweep_loop(lambda *_: 1.0, lambda x, *_: (x, {"loss": x}), steps=1)
"""
    child = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert b"KeyboardInterrupt" in child.stderr


def test_ctrl_c_that_python_drops_still_ends_the_call():
    def dropping(rows):
        with contextlib.suppress(KeyboardInterrupt):  # as a garbage collector's callback does
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt) as caught:
        swept(on_record=dropping)
    assert caught.value.runs.steps.max() == 9


@pytest.mark.slow
def test_a_grain_iterator_at_the_checkpoints_step_is_not_moved_on_again(tmp_path):
    data = pytest.importorskip("grain").MapDataset.source(np.arange(200.0)).batch(2)
    with interrupted(9):
        swept(data=iter(data), checkpoint=tmp_path)
    (moved := iter(data)).set_state({"next_index": 9})
    with pytest.raises(ValueError, match="does not begin where it did"):
        swept(data=moved, checkpoint=tmp_path)
    same(outcome(swept(data=iter(data), checkpoint=tmp_path)), outcome(swept(data=data)))
