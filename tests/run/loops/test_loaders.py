"""Loaders, for `sweep_loop` and for a `Training`; and checkpoints of streams."""

import itertools
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, interrupted, same

RATES = [0.1, 0.3]


def batch(step, rows=4):
    return np.full(rows, np.sin(step)) + np.arange(rows)


def endless(first_step=0):
    return map(batch, itertools.count(first_step))


def by_hand(batches):
    x = np.zeros(2)
    for rows in batches:
        x -= np.array(RATES) * (x - rows.mean())
    return x


def by_sweep_loop(data, **options):
    def step(x, rows, key, hp):
        return x - hp["rate"] * (x - rows.mean()), {"loss": x}

    return sk.sweep_loop(lambda *_: 0.0, step, {"rate": RATES}, data=data, **options)


def loss(x, _, rows, key):
    return jnp.mean((x - rows) ** 2) / 2, None, {"mean": rows.mean()}


def by_sweep(data, **options):
    start = {} if "state" in options else {"x0": (0.0, None)}
    return sk.sweep(sk.Training(loss, data), sk.SGD(), {"step_size": RATES}, **start, **options)


either = pytest.mark.parametrize("run", [by_sweep_loop, by_sweep])


@either
def test_each_batch_is_read_once_for_all_runs_and_none_beyond_the_last_step(run):
    buffer, read = np.zeros(4), []

    def reusing():
        for step in itertools.count():
            buffer[:] = batch(step)
            read.append(step)
            yield buffer

    close(run(reusing(), steps=300, seeds=2).x[:, 1], by_hand(map(batch, range(300))))
    assert read == [*range(300)]


@either
def test_a_loader_that_ends_early_gives_the_result_so_far(run):
    batches = [*map(batch, range(7)), batch(7, rows=3)]
    with pytest.warns(UserWarning) as caught:
        runs = run(iter(batches), steps=20)
    assert "another shape, [(3,)], at step 7" in str(caught[0].message)
    assert "ended after 8 of 20 steps" in str(caught[1].message)
    close(runs.x[:, 0], by_hand(batches))
    assert runs.history.steps[-1] == runs.steps.max() == 8
    assert np.isfinite(runs.score).all()


@either
def test_a_loader_that_raises_loses_nothing(run, tmp_path):
    def failing(first_step):
        yield from map(batch, range(first_step, 150))
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="disk") as caught:
        run(failing, steps=200, checkpoint=tmp_path)
    whole, asked = run(endless, steps=200), []
    same(run(endless, steps=50, state=caught.value.runs.state).x, whole.x)
    resumed = run(
        lambda first: asked.append(first) or endless(first), steps=200, checkpoint=tmp_path
    )
    same((resumed.x, resumed.metrics, resumed.value), (whole.x, whole.metrics, whole.value))
    assert asked[-1] == 150


@either
def test_a_plain_iterable_resumes_by_passing_over_what_was_trained_on(run, tmp_path):
    with interrupted(after=20):
        run(endless(), steps=50, checkpoint=tmp_path)
    for _ in range(2):
        close(run(endless(), steps=50, checkpoint=tmp_path).x[:, 0], by_hand(map(batch, range(50))))


def test_solve_takes_a_loader_and_the_losss_logs():
    seen = []
    solution = sk.solve(
        sk.Training(loss, endless),
        sk.SGD(0.1),
        x0=(0.0, None),
        steps=6,
        records=2,
        metrics={"x": lambda pair: pair[0]},
        on_record=seen.extend,
    )
    means = np.reshape([batch(step).mean() for step in range(6)], (2, 3)).mean(1)
    close((solution.x, solution.metrics["mean"]), (by_hand(map(batch, range(6)))[0], means))
    assert seen[-1] == {
        "seed": 0,
        "steps": 6,
        "value": solution.value,
        "mean": solution.metrics["mean"][-1],
        "x": solution.x,
    }


@pytest.mark.slow
def test_memory_stays_flat_over_more_data_than_is_held():
    def large():
        return (np.full(2**18, step, np.float32) for step in itertools.count())

    tracemalloc.start()
    try:
        by_sweep_loop(large(), steps=600)
        assert tracemalloc.get_traced_memory()[1] < 600 * 2**20 / 5
    finally:
        tracemalloc.stop()


@pytest.mark.slow
@either
def test_grain(run):
    grain = pytest.importorskip("grain")
    data = grain.MapDataset.source(np.arange(40.0)).shuffle(seed=1).repeat().batch(4)
    runs = run(lambda first_step: data[first_step:].to_iter_dataset(), steps=30)
    close(runs.x[:, 0], by_hand(data[step] for step in range(30)))
    same(run(data, steps=30).x, runs.x)


@pytest.mark.parametrize("form", [lambda: np.arange(200.0), lambda: map(batch, range(200))])
def test_a_stream_resumes_from_its_checkpoint(form, tmp_path):
    def run(**options):
        return sk.solve_stream(
            lambda x, y: (x - y) ** 2, form(), sk.SGD(0.01, 4), x0=0.0, chunk_bytes=500, **options
        )

    with interrupted(after=15):
        run(checkpoint=tmp_path)
    resumed, whole = run(checkpoint=tmp_path), run()
    same((resumed.x, resumed.steps), (whole.x, whole.steps))


def test_a_loader_that_raises_among_the_rows_for_the_value_loses_nothing():
    def failing():
        yield from map(batch, range(5))
        raise OSError("the disk is gone")

    with pytest.raises(OSError, match="disk") as caught:
        by_sweep(failing(), steps=20)
    close(caught.value.runs.x[:, 0], by_hand(map(batch, range(5))))


def test_going_on_with_an_iterator_that_was_read_ahead_warns():
    data = (batch(step) for step in itertools.count())
    with pytest.raises(ZeroDivisionError) as caught:
        by_sweep_loop(data, steps=20, on_record=lambda rows: 1 / 0)
    with pytest.warns(UserWarning, match="batches are skipped"):
        by_sweep_loop(data, steps=2, state=caught.value.runs.state)
