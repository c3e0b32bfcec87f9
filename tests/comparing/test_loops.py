"""Tuning and comparing a user's own loops."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import sgdkit as sk
from tests.helpers import close, no_compilation
from tests.search.toys import init, noisy


def valley(x, batch, key, hp):
    return x, {"loss": jnp.log(hp["rate"] * hp["width"]) ** 2 + hp["width"] / 1e6}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"static": ["width"]}, {"prune": sk.Halving()}, {"steps": 800}]
)
def test_each_setting_gets_its_own_best_rate(options):
    options = {"steps": 9} | options
    runs = sk.tune_loop(init, valley, "rate", {"width": [1, 30, 1e5]}, **options)
    for width in 1, 30, 1e5:
        assert 0.75 < runs.where({"width": width}).best_params["rate"] * width < 1.34
    assert runs.best_params["width"] == 1 and "The best rate for each width" in str(runs)
    assert not any(own in str(runs) for own in ["edge", "that was tried", "worse entries"])
    if "static" not in options:
        with no_compilation():
            sk.tune_loop(init, valley, "rate", {"width": [1e-12, 7, 1e15]}, **options)


@pytest.mark.slow
def test_tune_takes_a_grid_of_other_keys():
    problem = sk.Objective(lambda x, a: a * x**2 / 2, args=(1.0,))
    grid = {"problem.args.0": [0.01, 100.0]}
    runs = sk.tune(problem, sk.GradientDescent(), grid=grid, x0=1.0, steps=2)
    for a in 0.01, 100.0:
        close(runs.where({"problem.args.0": a}).best_params["step_size"] * a, 1, 0.3)


@pytest.mark.slow
def test_tuning_stays_within_what_a_config_allows():
    @dataclasses.dataclass
    class Config:
        rate: float = 0.1

        def __post_init__(self):
            if self.rate > 0.5:
                raise ValueError("rate is too large")

    runs = sk.tune_loop(
        init, lambda x, b, k, hp: (x, {"loss": -hp.rate}), "rate", base=Config(), steps=1
    )
    assert 0.49 < runs.best_params["rate"] <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("how", ["mean", "iqm"])
def test_loops_are_tuned_in_each_way_and_judged_on_fresh_seeds(how, tmp_path):
    loops = {
        "grid": (*noisy(3.0), {"a": [1.0, 0.0], "w": [1]}),
        "search": (*noisy(1.0), sk.Search({"a": scipy.stats.uniform(-1, 2)}, 32)),
        "tuned": (*noisy(2.0), "a"),
        "plain": noisy(0.0),
        "own": (*noisy(0.0), None, {"base": {"a": 2.0}}),
    }
    result = sk.compare_loops(loops, steps=4, aggregate=how, static=["w"], target=9.0)
    assert result.names == ["plain", "search", "tuned", "grid", "own"]
    assert [*result.tuning] == result.names[1:4]
    noise = sk.sweep_loop(*noisy(0.0), seeds=range(4, 14), steps=4).score
    centre = scipy.stats.trim_mean(noise, 0.25 * (how == "iqm"))
    close(result.to_frame()["mean"], centre + np.arange(5), 0.01)
    close(result.difference("grid", "plain"), (3, 3, 3))
    assert "plain wins" in str(result) and (result.to_frame()["to_target"] == 1).all()
    result.save(tmp_path / "result.npz")
    assert str(sk.load(tmp_path / "result.npz")) == str(result)


@pytest.mark.slow
def test_compare_takes_a_search_and_its_difference_is_students():
    problem = sk.LinearModel(np.eye(4), np.arange(4.0), sk.losses.Squared())
    space = {"step_size": scipy.stats.loguniform(1e-4, 0.1)}
    methods = {"a": (sk.SGD(), sk.Search(space, 16)), "b": (sk.SGD(0.01), None)}
    result = sk.compare(problem, methods, steps=20)
    expected = scipy.stats.ttest_rel(result.scores("a"), result.scores("b")).confidence_interval()
    close(result.difference("a", "b")[1:], tuple(expected))
    assert result["a"].best_params == result.tuning["a"].best_params
    with pytest.raises(ValueError, match="Search changes the steps"):
        sk.compare(problem, {"a": (sk.SGD(), sk.Search({"batch_size": [1, 2]}, 2))}, passes=4)


def test_bad_input():
    for key, grid, options, message in [
        ("rate", {"rate": [1]}, {}, "key to tune"),
        ("rate", None, {"static": ["rate"]}, "is static"),
        ("rat", None, {"base": {"rate": 1}}, "Did you mean"),
        ({"rate": [1]}, None, {}, "key must be"),
        ("rate", sk.Search({"a": [1]}, 1), {}, "grid is a Search"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sk.tune_loop(init, valley, key, grid, steps=1, **options)
    for entry, options, message in [
        (valley, {}, r"loops\['b'\]: it must be"),
        ((init, valley, {"a": []}), {}, r"loops\['b'\].*empty"),
        ((init, valley, None, {"score": "x"}), {}, "its own options"),
        (noisy(0.0), {"static": "w"}, "no loop has"),
        (noisy(0.0), {"grid": {}}, "takes no grid"),
        ((init, lambda x, *_: (x, {"error": x})), {}, "cannot be compared"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sk.compare_loops({"a": noisy(0.0), "b": entry}, steps=1, **options)
