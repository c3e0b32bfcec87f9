"""Metrics, lists of points, compiled-in keys and pruning."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import sgdkit as sk
from tests.helpers import close, interrupted, no_compilation, same, toy

A, B = toy()
PROBLEM, METHOD = sk.LinearModel(A, B, sk.losses.Logistic()), sk.SGD(0.1, 4)
RATES = {"step_size": np.geomspace(1e-3, 1, 9)}


def margin(x):
    return jnp.mean(jnp.tanh(B * (A @ x)))


def tuned(grid=RATES, **options):
    options = {"score": "margin", "maximize": True, "seeds": 2, "steps": 90, **options}
    return sk.sweep(PROBLEM, METHOD, grid, metrics={"margin": margin}, **options)


@pytest.mark.slow
def test_a_metric_is_recorded_at_each_record_and_can_be_maximised():
    runs = tuned()
    assert runs.metrics["margin"].shape == (9, 2, 10)
    early = sk.solve(PROBLEM, sk.SGD(1.0, 4), steps=int(runs.history.steps[2]), seed=1)
    close(runs.metrics["margin"][8, 1, 2], margin(early.x))
    assert runs.best_params == {"step_size": 1.0}
    assert "highest mean margin wins" in str(runs)
    assert "edge of the grid. Try larger" in str(runs)
    assert tuned(maximize=False).best_params == {"step_size": 1e-3}
    close(jax.jit(lambda: tuned().metrics)(), runs.metrics)
    frame = runs.to_frame(curves=True)
    close(frame["margin"].to_numpy(), runs.metrics["margin"].ravel())
    close(runs.to_frame()["margin"].to_numpy(), runs.score.ravel())


@pytest.mark.slow
def test_a_metric_does_not_replace_another_column_of_the_table():
    runs = sk.sweep(PROBLEM, METHOD, steps=20, metrics={"value": margin, "steps": margin})
    for frame in runs.to_frame(), runs.to_frame(curves=True):
        close(frame["value"].iloc[-1], runs.value[0])
        close(frame["value_metric"].iloc[-1], margin(runs.x[0]))
        assert frame["steps"].iloc[-1] == 20


def test_a_metric_written_with_numpy():
    runs = sk.sweep(
        PROBLEM, METHOD, steps=20, metrics={"size": lambda x: np.abs(np.asarray(x)).sum()}
    )
    close(runs.metrics["size"][0, -1], np.abs(runs.x).sum())


def test_a_winner_inside_the_grid_brings_no_warning():
    runs = sk.sweep(
        sk.Objective(jnp.square),
        sk.SGD(),
        {"step_size": [0.01, 0.5, 0.99]},
        x0=1.0,
        steps=3,
        output="last",
    )
    assert "lowest mean value wins" in str(runs)
    assert "edge" not in str(runs)


def test_a_score_called_accuracy_warns_unless_told_which_way():
    def accuracy(x):
        return margin(x)

    with pytest.warns(UserWarning, match="maximize=True"):
        sk.sweep(PROBLEM, METHOD, steps=2, score=accuracy)


@pytest.mark.slow
def test_compiled_in_keys_look_like_any_other():
    losses = [sk.losses.Logistic(), sk.losses.Hinge()]
    grid = {"batch_size": [2, 8], "step_size": [0.1, 0.3, 1.0], "problem.loss": losses}
    runs = sk.sweep(PROBLEM, METHOD, grid, seeds=2, steps=20)
    problem = sk.LinearModel(A, B, losses[1])
    close(runs[0, 2, 1, 1].x, sk.solve(problem, sk.SGD(1.0, 2), steps=20, seed=1).x)
    assert runs[1, 0, 0, 0].method.batch_size == 8
    assert list(runs.to_frame()["batch_size"][::12]) == [2, 8]
    more = sk.sweep(PROBLEM, METHOD, grid, seeds=2, steps=5, state=runs.state)
    close(more[0, 2, 1, 1].x, sk.solve(problem, sk.SGD(1.0, 2), steps=25, seed=1).x)
    with pytest.raises(ValueError, match="another binary loss"):
        sk.sweep(PROBLEM, METHOD, {"problem.loss": [sk.losses.Squared()]}, steps=1)


@pytest.mark.slow
def test_optimisers_whose_states_differ_are_swept_together():
    grid = {"optimizer": [optax.sgd, optax.adam], "learning_rate": [0.1]}
    runs = sk.sweep(PROBLEM, sk.Optax(optax.sgd), grid, steps=5)
    close(runs[1, 0, 0].x, sk.solve(PROBLEM, sk.Optax(optax.adam, learning_rate=0.1), steps=5).x)


@pytest.mark.slow
def test_a_random_grid_is_even_and_has_one_axis():
    space = {"step_size": scipy.stats.loguniform(1e-4, 1), "batch_size": scipy.stats.randint(1, 3)}
    points = sk.random_grid(space, 8)
    assert points == sk.random_grid(space, 8) != sk.random_grid(space, 8, seed=1)
    assert sorted(int(-2 * np.log10(point["step_size"])) for point in points) == list(range(8))
    runs = sk.sweep(PROBLEM, METHOD, points, steps=10)
    assert runs.value.shape == (8, 1)
    assert runs.best_params == points[runs.best_index[0]]
    close(runs[5, 0].x, sk.solve(PROBLEM, sk.SGD(**points[5]), steps=10).x)


@pytest.mark.parametrize("grid", [RATES, {**RATES, "batch_size": [2, 4]}], ids=len)
@pytest.mark.slow
def test_survivors_equal_unpruned_runs_and_the_rest_keep_their_records(grid):
    runs, whole = tuned(grid, prune=sk.Halving()), tuned(grid, records=9)
    count, kept = runs.score.size // 2, np.asarray(runs.status) != sk.Status.PRUNED
    assert [(runs.steps[..., 0] >= k).sum() for k in (10, 30, 90)] == [
        count,
        count // 3,
        count // 9,
    ]
    close(runs.x[kept], whole.x[kept])
    assert runs.best_params == whole.best_params
    worst = (0,) * runs.score.ndim
    assert runs[worst].status == sk.Status.PRUNED
    close(runs.score[worst], whole.metrics["margin"][worst][0])
    assert np.isnan(runs.metrics["margin"][worst][runs.history.steps > 10]).all()
    with no_compilation():
        tuned(grid, prune=sk.Halving())
    with pytest.raises(ValueError, match="after pruning"):
        tuned(grid, state=runs.state)


def test_a_pruned_run_is_never_best_and_a_diverged_one_stays_so():
    def fading(x):
        return x**2

    grid = {"step_size": [0.01, 0.02, 0.03, 0.04, 0.05, 1e30]}
    options = {"x0": 1.0, "steps": 30, "output": "last", "score": fading, "maximize": True}
    runs = sk.sweep(sk.Objective(jnp.square), sk.SGD(), grid, prune=sk.Halving(2, 20), **options)
    assert runs.score[3, 0] > runs.score[2, 0]
    assert (runs.status[3:5] == sk.Status.PRUNED).all()
    assert runs.status[5, 0] == sk.Status.DIVERGED
    assert runs.best_params == {"step_size": 0.01}


@pytest.mark.slow
def test_a_pruned_sweep_resumes_after_a_crash(tmp_path):
    whole = tuned(prune=sk.Halving())
    with interrupted(after=18):
        tuned(prune=sk.Halving(), checkpoint=tmp_path)
    runs = tuned(prune=sk.Halving(), checkpoint=tmp_path)
    same((runs.x, runs.metrics, runs.status), (whole.x, whole.metrics, whole.status))


@pytest.mark.slow
def test_the_warm_up_equals_optaxs_and_its_peak_is_swept():
    ours, counts = sk.schedules.WarmupCosine(0.5, 3, 11, 0.1, 0.05), jnp.arange(14)
    with jax.numpy_dtype_promotion("standard"):
        close(ours(counts), optax.warmup_cosine_decay_schedule(0.1, 0.5, 3, 11, 0.05)(counts))
    runs = sk.sweep(
        PROBLEM,
        sk.Optax(optax.sgd, learning_rate=ours),
        {"learning_rate.peak": [0.2, 0.5]},
        steps=9,
    )
    close(runs[1, 0].x, sk.solve(PROBLEM, sk.SGD(ours), steps=9, output="last").x)

    def factory(peak=1.0):
        return optax.sgd(optax.warmup_cosine_decay_schedule(0, peak, 3, 11))

    with pytest.raises(TypeError, match="WarmupCosine"):
        sk.sweep(PROBLEM, sk.Optax(factory), {"peak": [0.1]}, steps=9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": {"margin": margin}, "score": "margn"}, "Did you mean 'margin'"),
        ({"metrics": {"all": jnp.abs}, "score": "all"}, "score='all' has the shape"),
        ({"maximize": True}, "needs a score"),
        ({"grid": [{"step_size": 1.0}, {"batch_size": 2}]}, "the same keys"),
        ({"prune": sk.Halving(first=7)}, "below steps"),
    ],
)
def test_bad_input_is_named_before_compiling(options, message):
    with no_compilation(), pytest.raises(ValueError, match=message):
        sk.sweep(PROBLEM, METHOD, steps=7, **options)


@pytest.mark.slow
def test_the_plots_of_a_pruned_search():
    runs = tuned(
        [{"step_size": rate, "batch_size": 4} for rate in RATES["step_size"]], prune=sk.Halving()
    )
    lines = sk.plot.convergence(runs, metric="margin").lines
    assert sum(line.get_label() == "pruned" for line in lines) == 8
    assert any(np.allclose(line.get_ydata()[-1], runs.score[8].mean()) for line in lines)
    rates, sizes = sk.plot.sensitivity(runs)
    close(rates.lines[0].get_xydata(), np.array([[1, runs.score[8].mean()]]))
    assert sizes.get_xlabel() == "batch_size"


def test_a_single_record_is_drawn_as_a_point():
    (line,) = sk.plot.convergence(sk.sweep(PROBLEM, METHOD, steps=5, records=1)).lines
    assert line.get_marker() == "o"
