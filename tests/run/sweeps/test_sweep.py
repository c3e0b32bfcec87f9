import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from sgdkit.engine import machine
from tests.helpers import close, same, toy


def ridge(strength=0.1):
    return sk.LinearModel(*toy(), sk.losses.Squared(), penalty=sk.penalties.SquaredL2(strength))


METHOD = sk.SGD(sk.schedules.InverseSqrt(), 4)
GRID = {"step_size.initial": [0.03, 0.2, 1e9], "problem.penalty.strength": [0, 0.3]}


@pytest.fixture(scope="module")
def runs():
    return sk.sweep(ridge(), METHOD, GRID, seeds=3, steps=200)


def test_entries_follow_the_keys_and_equal_solve(runs):
    assert runs.value.shape == runs.status.shape == runs.x.shape[:-1] == (3, 2, 3)
    for i, j, seed in np.ndindex(2, 2, 3):
        method = sk.SGD(sk.schedules.InverseSqrt(GRID["step_size.initial"][i]), 4)
        one = sk.solve(ridge([0, 0.3][j]), method, steps=200, seed=seed)
        close((runs.x[i, j, seed], runs.history.value[i, j, seed]), (one.x, one.history.value))


def test_a_run_that_blows_up_is_never_best(runs):
    assert (runs.status[2, 0] == sk.Status.DIVERGED).all()
    assert (runs.status[:2] == sk.Status.MAX_STEPS).all()
    assert runs.best_params == {"step_size.initial": 0.2, "problem.penalty.strength": 0}
    assert runs.best.value == runs.value[1, 0].min()
    assert runs.best.method.step_size.initial == 0.2


def test_printing_and_the_table(runs):
    assert "3 step_size.initial × 2 problem.penalty.strength × 3 seeds" in str(runs)
    frame = runs.to_frame().set_index([*GRID, "seed"])
    assert frame.loc[(0.2, 0.3, 2), "value"] == runs.value[1, 1, 2]
    assert frame.loc[(1e9, 0, 0), "status"] == "DIVERGED"


@pytest.mark.slow
def test_tiles_and_resuming_change_nothing(runs):
    close(sk.sweep(ridge(), METHOD, GRID, seeds=3, steps=200, tile_size=4).x[:2], runs.x[:2])
    first = sk.sweep(ridge(), METHOD, GRID, seeds=3, steps=77)
    same(sk.sweep(ridge(), METHOD, GRID, seeds=3, steps=123, state=first.state).x[:2], runs.x[:2])
    further = sk.solve(ridge(0), first.best.method, state=first[1, 0, 2].state, steps=123)
    close(further.x, runs.x[1, 0, 2])


def test_short_memory_means_smaller_tiles_and_no_states(monkeypatch, runs):
    monkeypatch.setattr(machine, "host_memory", lambda: 5000)
    tight = sk.sweep(ridge(), METHOD, GRID, seeds=3, steps=200)
    close(tight.x[:2], runs.x[:2])
    assert tight.state is None


def test_a_result_that_cannot_fit_is_refused_at_once():
    with pytest.raises(ValueError, match=r"1,000,000 runs.* 4,000\.1 GB"):
        sk.sweep(
            sk.Objective(jnp.sum),
            sk.SGD(),
            {"step_size": np.ones(1000)},
            seeds=1000,
            x0=np.zeros(10**6, np.float32),
            steps=1,
        )


def test_a_score_ranks_the_runs():
    for norm in jnp.linalg.norm, np.linalg.norm:
        runs = sk.sweep(ridge(), METHOD, GRID, seeds=3, steps=200, score=norm)
        close(runs.score[:2], np.linalg.norm(runs.x[:2], axis=-1))
        assert runs.best_params == {"step_size.initial": 0.03, "problem.penalty.strength": 0.3}


def test_inside_jit(runs):
    def best(rates):
        runs = sk.sweep(ridge(), METHOD, GRID | {"step_size.initial": rates}, seeds=3, steps=200)
        return runs.best.x, runs.best_params

    close(jax.jit(best)(jnp.array(GRID["step_size.initial"])), (runs.best.x, runs.best_params))


def test_optax_hyperparameters_and_arguments():
    problem, method = (
        sk.Objective(lambda x, c: -c * x, (1.0,)),
        sk.Optax(optax.sgd, learning_rate=1.0, momentum=0.0),
    )
    runs = sk.sweep(
        problem, method, {"momentum": [0, 0.5], "problem.args.0": [1.0, 2.0]}, x0=0.0, steps=2
    )
    close(runs.x[..., 0], np.array([[2, 4], [2.5, 5]]))


def test_workers_see_the_callers_x64(x64):
    runs = sk.sweep(
        sk.Objective(lambda x: -x), sk.SGD(1e-12), seeds=4, x0=1.0, steps=1, output="last"
    )
    same(runs.x, np.full(4, 1 + 1e-12))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        (
            {"stepsize": [1]},
            "Did you mean 'step_size'.*step_size.initial.*problem.penalty.strength",
        ),
        ({"batch_size": [0]}, "batch_size must be an integer"),
        ({"step_size.initial": [1, np.nan]}, "initial.*nan"),
        ({"problem.penalty.strength": [1, -1]}, "strength.*-1"),
        ({"step_size": []}, "empty"),
        ({"step_size": 0.1}, "must be a list"),
    ],
)
def test_a_bad_grid_is_named(grid, message):
    with pytest.raises(ValueError, match=message):
        sk.sweep(ridge(), METHOD, grid, steps=1)


def test_plots_show_the_results(runs):
    ax = sk.plot.convergence(runs)
    close(ax.lines[0].get_ydata(), runs.history.value[0, 0].mean(0))
    assert len(ax.collections) == len(ax.lines) == 6
    line = sk.plot.sensitivity(runs, "step_size.initial").lines[0]
    close(line.get_ydata()[:2], np.mean(runs.value, 2).min(1)[:2])
    close(sk.plot.sensitivity(runs).images[0].get_array()[:, :2], np.mean(runs.value, 2).T[:, :2])
