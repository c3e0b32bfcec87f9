"""Aggregates over seeds, their intervals, ties, and importances."""

import jax
import jax.numpy as jnp
import numpy as np
import optuna
import pytest
import scipy.stats

import sgdkit as sk
from sgdkit.sweeps import estimates
from tests.helpers import close
from tests.search.coverage import KINDS, coverage
from tests.search.toys import planted

REFERENCES = {
    "mean": lambda scores: np.mean(scores, -1),
    "median": lambda scores: np.median(scores, -1),
    "iqm": lambda scores: scipy.stats.trim_mean(scores, 0.25, axis=-1),
}


@pytest.mark.parametrize("how", REFERENCES)
def test_aggregates_are_scipys(how):
    for seeds in range(1, 14):
        scores = np.random.default_rng(seeds).lognormal(size=(3, seeds))
        close(estimates.aggregated(scores, how), REFERENCES[how](scores))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["median", "iqm"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_robust_aggregate_forgives_one_diverged_seed_everywhere(how, sign, tmp_path):
    def init(key, hp):
        return jax.random.uniform(key)

    def step(x, batch, key, hp):
        is_lost = (hp["a"] == 0) & (x == unlucky)
        return jnp.where(is_lost, jnp.nan, x), {"loss": sign * (hp["a"] + x)}

    unlucky, grid = -1.0, {"a": [2.0, 0.0, 1.0]}
    options = {"seeds": 5, "steps": 9, "score": "loss", "maximize": sign < 0}
    unlucky = float(sk.sweep_loop(init, step, grid, **options).x[0, 0])
    assert sk.sweep_loop(init, step, grid, **options).best_params == {"a": 1.0}
    options["aggregate"] = how
    for prune in None, sk.Halving():
        runs = sk.sweep_loop(init, step, grid, prune=prune, **options)
        assert runs.best_params == {"a": 0.0} and np.isfinite(runs.best.value)
    assert jax.jit(lambda: sk.sweep_loop(init, step, grid, **options).best_params)()["a"] == 0
    runs.save(tmp_path / "runs.npz")
    assert sk.load(tmp_path / "runs.npz").best_params == runs.top(1).best_params == {"a": 0.0}
    assert f"{REFERENCES[how](np.asarray(runs.score[1], float)):.6g}" in str(runs)


@pytest.mark.slow
@pytest.mark.parametrize("how", REFERENCES)
def test_intervals_cover_as_often_as_the_docs_say(how):
    for kind in KINDS:
        for share in coverage(how, kind, repeats=600):
            is_known_to_fail = how == "mean" and kind != "normal"
            assert (0.78 if is_known_to_fail else 0.92) <= share <= 0.99, kind


def test_the_printout_names_the_settings_that_tie():
    noise = np.random.default_rng(0).normal(size=(3, 10))
    text = str(planted(noise - noise.mean(1, keepdims=True) + np.array([[0], [0.1], [9]])))
    assert "10 seeds cannot tell the winner from one other setting" in text
    assert [line.endswith("yes") for line in text.splitlines()[2:5]] == [False, True, False]
    assert "cannot tell" not in str(planted(noise[0] + np.array([[0], [0.1]])))  # They are paired.


def test_importance_on_a_grid_is_the_analysis_of_variance_of_the_ranks():
    table = np.random.default_rng(0).normal(size=(4, 3, 1)) + np.arange(3)[:, None]
    ranks = scipy.stats.rankdata(table).reshape(4, 3)
    found = planted(table, {"a": [1, 2, 3, 4], "b": [5, 6, 7]}).importance()
    assert [*found] == ["b", "a"]
    close([found["a"], found["b"]], [ranks.mean(i).var() / ranks.var() for i in (1, 0)])
    assert planted(np.ones((2, 1))).importance() == {"row": 0}


@pytest.mark.slow
def test_importance_of_a_planted_function_is_near_the_truth_and_in_optunas_order():
    def score(a, b, c, d):
        return (np.log10(a) + 2) ** 2 / 2 + 1.2 * b + 0.35 * (np.asarray(c) == "y")

    space = {"a": scipy.stats.loguniform(1e-4, 1), "b": scipy.stats.uniform(), "c": ["x", "y"]}
    points = sk.random_grid(space | {"d": scipy.stats.uniform()}, 128)
    scores = np.array([score(**point) for point in points])
    found = planted(np.exp(9 * scores)[:, None], points).importance()
    even = (np.arange(40) + 0.5) / 40
    dense = score(*np.meshgrid(1e-4**even, even, ["x", "y"], indexing="ij"), None)
    ranks = scipy.stats.rankdata(dense).reshape(dense.shape)
    truth = [ranks.mean(axes).var() / ranks.var() for axes in [(1, 2), (0, 2), (0, 1)]]
    np.testing.assert_allclose([*map(found.get, "abcd")], [*truth, 0], atol=0.04)

    def step(x, batch, key, hp):
        return x, {
            "loss": (jnp.log10(hp["a"]) + 2) ** 2 / 2 + 1.2 * hp["b"] + 0.35 * (hp["c"] == "y")
        }

    search = sk.Search(space | {"d": scipy.stats.uniform()}, 128, finalists=0)
    crowded = sk.sweep_loop(lambda key, hp: 0.0, step, search, steps=1).importance()
    np.testing.assert_allclose([*map(crowded.get, "abcd")], [*truth, 0], atol=0.1)

    study, kinds = optuna.create_study(), optuna.distributions
    known = dict.fromkeys("bd", kinds.FloatDistribution(0, 1))
    known |= {
        "a": kinds.FloatDistribution(1e-4, 1, log=True),
        "c": kinds.CategoricalDistribution("xy"),
    }
    for point, value in zip(points, scipy.stats.rankdata(scores), strict=True):
        study.add_trial(optuna.trial.create_trial(params=point, distributions=known, value=value))
    theirs = optuna.importance.FanovaImportanceEvaluator(seed=0).evaluate(study)
    assert [*theirs][:2] == [*found][:2]


def test_a_setting_that_is_far_worse_on_every_seed_is_no_tie_however_much_it_varies():
    assert "cannot tell" not in str(planted([[1, 1.1, 1.2], [10, 100, 1000]]))
