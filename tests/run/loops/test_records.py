"""What happens at a record: reports, the best state and early stopping; and merging."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.sweeps.user_loop import UserLoop
from tests.helpers import close, same

SPEEDS = [0.5, 1.0, 2.0]


def miss(x):
    return jnp.abs(x - 4.1)


def walking(speeds=SPEEDS, **options):
    """x is the speed times the steps, so each run passes 4.1 at its own time."""
    problem, options = (
        sk.Objective(jnp.negative),
        {"x0": 0.0, "steps": 10, "output": "last"} | options,
    )
    return sk.sweep(
        problem, sk.SGD(), {"step_size": speeds}, metrics={"miss": miss}, score="miss", **options
    )


def test_on_record_gets_the_rows_of_the_table_in_order():
    calls = []
    runs = walking(seeds=2, prune=sk.Halving(first=3), on_record=calls.append)
    assert [len(rows) for rows in calls] == [6] * 3 + [2] * 7
    table = runs.to_frame(curves=True).sort_values("steps", kind="stable")
    assert [row for rows in calls for row in rows] == table.to_dict("records")


def test_any_number_of_records():
    assert walking(steps=300, records=300).metrics["miss"].shape == (3, 1, 300)


def test_a_callback_that_raises_loses_nothing(tmp_path):
    def failing(rows):
        if rows[0]["steps"] == 4:
            raise ConnectionError

    with pytest.raises(ConnectionError) as caught:
        walking(on_record=failing, checkpoint=tmp_path)
    same(caught.value.runs.x[:, 0], 4 * np.array(SPEEDS))
    seen = []
    same(walking(on_record=seen.append, checkpoint=tmp_path).x, walking().x)
    assert [rows[0]["steps"] for rows in seen] == [*range(4, 11)]


@pytest.mark.parametrize("tile_size", [1, 3])
def test_keep_best_gives_each_run_its_best_record(tile_size):
    runs = walking(keep="best", tile_size=tile_size)
    close(
        (runs.x, runs.score, runs.value),
        (np.full((3, 1), 4), np.full((3, 1), 0.1), np.full((3, 1), -4)),
    )
    same(runs.state.x[:, 0], 10 * np.array(SPEEDS))


def test_the_best_record_of_a_network_outlasts_its_divergence():
    def loss(x, count, batch, key):
        return -x + 0 * jnp.sqrt(6.5 - x), count + 1

    runs = sk.sweep(
        sk.Training(loss, np.zeros(2)),
        sk.SGD(1.0),
        x0=(0.0, 0),
        steps=10,
        score=lambda pair: miss(pair[0]),
        keep="best",
    )
    assert runs.status[0] == sk.Status.DIVERGED
    close((runs.best.x, runs.best.model_state, runs.best.value), (4, 4, -4))


@pytest.mark.parametrize("tile_size", [1, 3])
def test_patience_stops_each_run_on_its_own_and_one_that_stopped_can_win(tile_size):
    runs = walking([0.25, 1.0, 2.0], prune=sk.Patience(2), tile_size=tile_size)
    same((runs.steps[:, 0], runs.x[:, 0]), (np.array([10, 6, 4]), np.array([2.5, 6, 8])))
    assert [sk.Status(int(s)).name for s in runs.status[:, 0]] == [
        "MAX_STEPS",
        "STOPPED",
        "STOPPED",
    ]
    both = walking([0.25, 1.0, 3.0], prune=[sk.Patience(2), sk.Halving(first=8)], keep="best")
    assert (both.best_params, both.best.status) == ({"step_size": 1.0}, sk.Status.STOPPED)


def noisy(grid, seeds):
    problem = sk.FiniteSum(lambda x, y: (x - y) ** 2, np.arange(8.0))
    return sk.sweep(problem, sk.SGD(), grid, x0=0.0, seeds=seeds, steps=9, metrics={"miss": miss})


@pytest.mark.slow
def test_merging_points_and_seeds_equals_one_sweep(tmp_path):
    whole = noisy({"step_size": [0.1, 0.2, 0.3]}, [0, 1])
    noisy({"step_size": [0.3]}, [0]).save(tmp_path / "runs")
    points = noisy({"step_size": [0.1, 0.2]}, [0]).merge(sk.load(tmp_path / "runs"))
    runs = points.merge(noisy({"step_size": [0.3, 0.1, 0.2]}, [1]))
    close(
        (runs.x, runs.metrics, runs.grid, runs.seeds),
        (whole.x, whole.metrics, whole.grid, whole.seeds),
    )
    assert runs.best_params == whole.best_params
    with pytest.raises(ValueError, match="neither sweep ran"):
        points.merge(noisy({"step_size": [0.3]}, [1]))
    with pytest.raises(ValueError, match="differs in its keys"):
        points.merge(noisy(None, [0]))


def test_points_that_fill_no_grid_are_merged_as_a_list():
    first, second = (
        noisy({"step_size": [rate], "batch_size": [size]}, 1) for rate, size in [(0.1, 1), (0.2, 2)]
    )
    runs = first.merge(second)
    same(runs.x, np.array([first.x[0, 0], second.x[0, 0]]))
    assert runs[1, 0].method.batch_size == 2


def test_log_integers_reach_both_ends_and_halve_by_the_logarithm():
    widths = [point["width"] for point in sk.random_grid({"width": sk.log_integers(1, 4)}, 64)]
    shares = np.diff(np.log(np.arange(0.5, 5))) / np.log(9)
    close(np.bincount(widths)[1:] / 64, shares, 0.02)


def test_going_on_from_a_state_warns_that_the_earlier_best_is_not_seen():
    with pytest.warns(UserWarning, match="only the records of this call"):
        walking(keep="best", x0=None, state=walking(keep="best").state)


def with_gaps(known, **options):
    """The loss falls at the speed's pace, and is NaN at the steps where it is not `known`."""

    def step(count, batch, key, hp):
        return count + 1, {"loss": jnp.where(known(count, hp), -hp["speed"] * count, jnp.nan)}

    return sk.sweep_loop(lambda *_: 0.0, step, {"speed": SPEEDS}, steps=20, **options)


@pytest.mark.parametrize(
    "options", [{}, {"keep": "best"}, {"prune": sk.Patience(1)}, {"prune": sk.Halving(first=4)}]
)
def test_a_score_that_is_not_known_yet_stops_no_run(options):
    runs = with_gaps(lambda count, hp: (hp["speed"] < 2) | (count < 2) | (count > 11), **options)
    assert (runs.best_params, runs.best.status, runs.best.x) == ({"speed": 2}, 1, 20)
    assert np.isnan(runs.best.metrics["loss"]).tolist() == [False] + [True] * 5 + [False] * 4


@pytest.mark.parametrize("step", [5, 19])
def test_jit_picks_the_same_winner_when_a_loss_is_nan_at_one_step(step):
    def run():
        return with_gaps(lambda count, hp: (hp["speed"] < 2) | (count != step))

    eager, compiled = run(), jax.jit(run)()
    same(*((runs.status, runs.score, runs.metrics, runs.steps) for runs in (eager, compiled)))
    assert eager.best_params == compiled.best_params == {"speed": 2 if step == 5 else 1}
    assert ("the state stayed sound" in str(eager)) == (step == 19)


def test_a_large_state_is_checked_seldom_but_always_at_the_end(monkeypatch):
    checks, fault = [], UserLoop.fault

    def counted(*args):
        jax.debug.callback(lambda: checks.append(1))
        return fault(*args)

    def step(state, batch, key, hp):
        buffer, count = state
        return (buffer.at[count].set(jnp.where(count == 2990, jnp.nan, 1)), count + 1), {"loss": 0}

    monkeypatch.setattr(UserLoop, "fault", counted)
    runs = sk.sweep_loop(lambda *_: (jnp.zeros(10**6), 0), step, steps=3000, records=1000)
    jax.effects_barrier()
    assert (runs.status[0], runs.steps[0], len(checks)) == (sk.Status.DIVERGED, 3000, 1)
    assert "stayed sound" not in str(runs)


def test_methods_that_print_alike_are_not_merged(tmp_path):
    def swept(diagonal, rate):
        problem, method = sk.Objective(lambda x: x @ x), sk.VariableMetric(metric=diagonal)
        return sk.sweep(problem, method, {"step_size": [rate]}, x0=np.ones(40), steps=2)

    swept(np.ones(40), 0.1).save(tmp_path / "runs")
    for first in swept(np.ones(40), 0.1), sk.load(tmp_path / "runs"):
        assert first.merge(swept(np.ones(40), 0.2)).value.shape == (2, 1)
        with pytest.raises(ValueError, match="differs in a number"):
            first.merge(swept(np.full(40, 2.0), 0.2))
