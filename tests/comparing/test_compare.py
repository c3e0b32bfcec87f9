import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import sgdkit as sk
from tests.helpers import close, optimum, toy

PROBLEM = sk.LinearModel(*toy(200), sk.losses.Logistic(), constraint=sk.sets.L2Ball(2.0))


@pytest.fixture(scope="module")
def result():
    methods = {
        "SGD": (sk.SGD(batch_size=8), {"step_size": [1e-4, 0.5]}),
        "DoG": (sk.DoG(batch_size=8), None),
    }
    return sk.compare(PROBLEM, methods, passes=40, seeds=2, test_seeds=6, target=3e-3)


@pytest.mark.slow
def test_the_frame_holds_gaps_on_fresh_seeds_with_paired_intervals(result):
    frame, (winner, other) = result.to_frame(), result.names
    close(result.optimum, optimum(PROBLEM), 1e-6)
    assert result["SGD"].seeds.tolist() == [2, 3, 4, 5, 6, 7]
    assert result.tuning["SGD"].seeds.tolist() == [0, 1]
    assert frame.loc["SGD", ["settings", "tried", "steps"]].tolist() == [
        {"step_size": 0.5},
        2,
        1000,
    ]
    gaps = {
        name: np.ravel(result[name].value).astype(float) - result.optimum for name in result.names
    }
    np.testing.assert_allclose(
        frame.loc[other, ["lower", "upper", "difference_lower", "difference_upper"]].astype(float),
        [
            *stats.ttest_1samp(gaps[other], 0).confidence_interval(),
            *stats.ttest_rel(gaps[other], gaps[winner]).confidence_interval(),
        ],
    )
    assert result.winner == min(gaps, key=lambda name: gaps[name].mean())
    steps, values = result["DoG"].history
    met = np.mean(np.maximum.accumulate(values - result.optimum <= 3e-3, 1), 0) > 0.5
    close(frame.loc["DoG", "to_target"], steps[met][0] * 8 / 200)


@pytest.mark.slow
def test_it_is_saved_and_plotted_whole(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = sk.load(tmp_path / "result.npz")
    assert str(loaded) == str(result)
    pd.testing.assert_frame_equal(loaded.to_frame(), result.to_frame())
    lines = {line.get_label(): line for line in sk.plot.comparison(loaded).lines}
    assert set(lines) == {"SGD", "SGD bound", "DoG", "target"}
    assert lines["SGD"].get_color() == lines["SGD bound"].get_color()
    close(
        lines["SGD bound"].get_xydata()[-1],
        np.array([40, sk.theory.guarantee(PROBLEM, sk.SGD(0.5, 8), 1000).value]),
    )


@pytest.mark.slow
def test_passes_count_every_full_gradient():
    methods = {
        "full": (sk.GradientDescent(), None),
        "SVRG": (sk.SVRG(batch_size=10), None),
        "SAGA": (sk.SAGA(batch_size=10), None),
        "SGD": (sk.SGD(0.1), {"batch_size": [4, 50]}),
    }
    frame = sk.compare(PROBLEM, methods, passes=6, seeds=1, test_seeds=2, optimum=False).to_frame()
    assert frame["steps"].to_dict() == {"full": 6, "SVRG": 60, "SAGA": 100, "SGD": 300}
    assert (frame["passes"] == 6).all()
    assert frame.loc["SGD", "tried"] == 2


@pytest.mark.slow
def test_intervals_cover_the_truth_and_equal_methods_are_rarely_told_apart():
    # After one step of length 1, x is its batch's mean, so the score is N(0, 1/batch_size).
    problem = sk.Expectation(lambda x, y: (x - y) ** 2 / 2, jax.random.normal, value=jnp.square)
    methods = {"one": (sk.SGD(1.0), None), "four": (sk.SGD(1.0, 4), None)}
    options = {"x0": 0.0, "steps": 1, "output": "last", "score": "x", "metrics": {"x": jnp.sum}}
    covered, apart = [], []
    for repeat in range(300):
        result = sk.compare(
            problem,
            methods,
            seeds=[5 * repeat + 10**6],
            test_seeds=np.arange(5) + 5 * repeat,
            **options,
        )
        frame = result.to_frame()
        covered += [*((frame["lower"] <= 0) & (frame["upper"] >= 0))]
        apart.append("cannot tell" not in " ".join(str(result).split()))
        assert apart[-1] == (frame["difference_lower"].iloc[1] > 0)
    assert 0.925 < np.mean(covered) < 0.975
    assert 0.02 < np.mean(apart) < 0.08


@pytest.mark.slow
def test_a_run_that_diverges_is_shown_and_never_wins():
    problem = sk.Expectation(
        lambda x, y: y * x**2,
        lambda key: jnp.where(jax.random.uniform(key) < 0.1, 1e30, 0.5),
        value=jnp.square,
    )
    methods = {
        "bold": (sk.SGD(0.9), None),
        "still": (sk.SGD(0.0), None),
        "lost": (sk.SGD(), {"step_size": [1e20]}),
    }
    result = sk.compare(problem, methods, x0=1.0, steps=5, output="last")
    frame, lost = result.to_frame(), (result["bold"].status == sk.Status.DIVERGED).sum()
    assert result.names == ["still", "bold", "lost"]
    assert 0 < lost == frame.loc["bold", "diverged"] < 10
    assert frame.loc["bold", "mean"] == np.inf
    assert f"bold diverged on {lost} of 10 seeds" in str(result)


@pytest.mark.slow
def test_networks_with_a_metric_and_pruning():
    A, b = toy(200)

    def scores(params, A):
        return jnp.tanh(A @ params[0]) @ params[1]

    def loss(params, _, batch, key):
        return jax.nn.softplus(-batch[1] * scores(params, batch[0])).mean(), None

    def init(key):
        return (jax.random.normal(key, (5, 8)), jnp.zeros(8)), None

    def accuracy(model):
        return jnp.mean(scores(model[0], A) * b > 0, dtype=float)

    methods = {"Adam": sk.Optax(optax.adam, 16), "still": (sk.SGD(0.0, 16), None)}
    options = {"init": init, "score": accuracy, "maximize": True, "prune": sk.Halving()}
    result = sk.compare(
        sk.Training(loss, (A, b)), methods, passes=20, seeds=1, test_seeds=3, target=0.7, **options
    )
    frame = result.to_frame()
    assert (result.winner, result.optimum) == ("Adam", None)
    assert (result.tuning["Adam"].status == sk.Status.PRUNED).any()
    close(
        frame.loc["Adam", "mean"], np.mean([accuracy((result["Adam"][0, s].x,)) for s in range(3)])
    )
    assert frame.loc["Adam", "to_target"] < 20 < frame.loc["still", "to_target"]


@pytest.mark.parametrize(
    ("methods", "options", "message"),
    [
        ({"a": sk.SGD()}, {}, "exactly one of steps and passes"),
        ([sk.SGD()], {"steps": 1}, "must be a dict by name"),
        ({"a": optax.sgd(0.1)}, {"steps": 1}, r"methods\['a'\]: .*Wrap it"),
        ({"a": sk.SGD()}, {"steps": 1, "test_seeds": [3, 4]}, "none of"),
        ({"a": sk.SGD()}, {"steps": 1, "test_seeds": 1}, "two or more"),
        ({"a": sk.SVRG()}, {"passes": 1}, "passes must be at least"),
        (
            {"a": (sk.SGD(), {"problem.constraint.radius": [1]})},
            {"steps": 1},
            "changes the problem",
        ),
    ],
)
def test_bad_input(methods, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sk.compare(PROBLEM, methods, **options)


@pytest.mark.slow
def test_convergence_draws_each_bound_with_its_method_and_whole_bands(result):
    short = sk.sweep(PROBLEM, sk.SGD(0.5, 8), seeds=4, steps=50)
    runs, bounds = (
        {"long": result["SGD"], "short": short},
        {"long": lambda k: 1 / k, "short": lambda k: 2 / k},
    )
    # Half of the seeds end below this "optimum".
    ax = sk.plot.convergence(runs, optimum=np.median(result["SGD"].value), bound=bounds)
    lines = {line.get_label().split(",")[0]: line for line in ax.lines}
    for name in runs:
        assert lines[name].get_color() == lines[f"{name} bound"].get_color()
        close(lines[name].get_xdata(), lines[f"{name} bound"].get_xdata())
    assert all((band.get_paths()[0].vertices[:, 1] > 0).all() for band in ax.collections)


@pytest.mark.slow
def test_the_best_record_hides_no_divergence_and_a_false_optimum_is_named():
    problem, methods = (
        sk.Objective(lambda x: x[0] ** 2 + 100 * x[1] ** 2),
        {"a": (sk.SGD(0.0125), None)},
    )
    options = {"x0": jnp.array([1, 1e-12]), "steps": 500, "output": "last", "keep": "best"}
    with pytest.warns(UserWarning, match="optimum=0.5 is too high"):
        result = sk.compare(problem, methods, optimum=0.5, **options)
    assert "a diverged on 10 of 10 seeds" in str(result)
    assert (np.diff(sk.plot.comparison(result).lines[0].get_ydata()) <= 0).all()
