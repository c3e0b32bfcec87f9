import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import loguniform, norm, randint, uniform

import sgdkit as sk
from sgdkit.sweeps import surrogate
from sgdkit.sweeps.search import proposer
from tests.helpers import close, no_compilation, same, toy
from tests.search.toys import SPACE, bowl, init, points, search, step


def test_it_beats_twice_the_random_points_and_each_run_is_its_own_point(tmp_path):
    runs = search(64)
    random = min(bowl(point) for point in sk.random_grid(SPACE, 128))
    assert bowl(runs.best_params) < min(random, 0.01)
    expected = [np.inf if own["rate"] > 0.3 else bowl(own) for own in points(runs)]
    close(runs.score[:, 0], np.array(expected))
    assert len({tuple(own.values()) for own in points(runs)}) == 64
    assert runs.finalists.score.shape == (4, 8) and not {*runs.finalists.seeds} & {*runs.seeds}
    runs.save(tmp_path / "runs.npz")
    assert str(sk.load(tmp_path / "runs.npz")) == str(runs)
    runs.save(tmp_path / "runs.npz", states=True)
    for earlier in runs.top(2), sk.load(tmp_path / "runs.npz").finalists:
        same(sk.sweep_loop(init, step, state=earlier, steps=3).x, 12)
    assert "edge" not in str(runs.top(3))
    with pytest.warns(UserWarning, match="no finalists"):
        runs.merge(runs)


def test_a_space_may_be_nested_and_a_value_that_it_repeats_is_tried_once():
    def step(x, batch, key, hp):
        return x, {"loss": hp["opt"]["rate"]}

    runs = search(8, {"opt": {"rate": [1.0, 3.0, 3.0]}}, step, {"finalists": 0})
    assert sorted(runs.grid["opt.rate"]) == [1, 3]
    with pytest.warns(UserWarning, match="choice between two numbers"):
        sk.Search({"a": (0.0, 10.0)}, 4)


def test_fresh_seeds_overrule_a_lucky_winner():
    def step(x, batch, key, hp):
        return x, {"loss": hp["a"] * (0.3 + x)}

    def init(key, hp):
        return jax.random.normal(key) * 0.3

    luck = sk.sweep_loop(init, step, {"a": [1.0]}, seeds=32, steps=1).score[0]
    grid = sk.Search({"a": [0.0, 1.0, 2.0]}, 8, test_seeds=32)
    runs = sk.sweep_loop(init, step, grid, seeds=[luck.argmin()], steps=1)
    assert runs.grid["a"][runs.score.argmin()] == 2 and len(runs.score) == 3
    assert runs.best_params == runs.top(1).best_params == {"a": 0.0}
    assert "On the fresh seeds the winner's mean loss is 0" in str(runs)


@pytest.mark.slow
@pytest.mark.parametrize("prune", [None, sk.Halving()])
def test_later_rounds_compile_nothing(prune):
    options = {"settings": {"finalists": 0}, "prune": prune}
    space = SPACE if prune is None else SPACE | {"kind": ["b"]}
    search(16, space, **options)
    with no_compilation():
        search(48 if prune else 70, space, **options)


@pytest.mark.slow
def test_it_finds_a_narrow_island_after_a_round_that_wholly_diverges():
    def step(x, batch, key, hp):
        return jnp.where(abs(hp["a"] - 0.52) < 0.02, x, jnp.nan), {"loss": hp["a"]}

    runs = search(64, {"a": uniform(0, 1)}, step, {"at_once": 4, "seed": 1})
    assert np.isinf(runs.score[:8]).all() and 0.5 <= runs.best_params["a"] < 0.51


@pytest.mark.slow
@pytest.mark.parametrize("loss", [1.0, np.nan])
def test_a_search_in_which_all_tie_or_diverge_goes_on_spreading_its_points(loss):
    space = {"a": uniform(0, 1)}
    runs = search(32, space, lambda x, *_: (x + loss, {"loss": x}))
    assert points(runs) == sk.random_grid(space, 32)
    assert ("all the entries tie" if loss == 1 else "32 of 32 runs diverged") in str(runs)


@pytest.mark.slow
def test_every_kind_of_key_keeps_its_type_in_every_round(tmp_path):
    seen = set()

    def step(x, batch, key, hp):
        seen.add((hp["n"].dtype.name, hp["r"].dtype.name, hp["clip"], hp["betas"], hp["width"]))
        return x, {"loss": hp["act"](hp["r"] + hp["z"] ** 2) + hp["n"].astype(float)}

    space = {"n": randint(1, 9), "r": [0, 0.5], "z": norm(), "clip": [None, 1.0]}
    space |= {"betas": [(0.9, 0.99)], "width": sk.log_integers(1, 2), "act": [jnp.abs]}
    runs = search(12, space, step, {"at_once": 1, "finalists": 1}, static="width")
    assert seen == {("int32", "float32", c, (0.9, 0.99), w) for c in (None, 1.0) for w in (1, 2)}
    assert type(runs.best_params["n"]) is int and runs.best_params["act"] is jnp.abs
    runs.save(tmp_path / "runs.npz")
    assert sk.load(tmp_path / "runs.npz").grid["clip"] == runs.grid["clip"]


@pytest.mark.slow
def test_a_pruned_search_of_a_problem_maximises_and_confirms_only_what_finished():
    problem = sk.LinearModel(*toy(), sk.losses.Squared())
    grid = sk.Search({"learning_rate": loguniform(1e-5, 1e3), "batch_size": [4]}, 32)
    options = {"steps": 90, "score": lambda x: -problem.value(x), "maximize": True, "seeds": 2}
    runs = sk.sweep(problem, sk.Optax(optax.sgd), grid, prune=sk.Halving(), **options)
    assert 0.003 < runs.best_params["learning_rate"] < 0.3
    assert (runs.top(2).steps == 90).all() and (runs.finalists.steps == 90).all()
    close(runs.best.x, sk.solve(problem, runs.best.method, steps=90, seed=runs.best_index[1]).x)


@pytest.mark.slow
def test_a_killed_search_resumes_to_the_same_result_whatever_would_be_proposed_now(
    tmp_path, monkeypatch
):
    child = subprocess.run([sys.executable, "-m", "tests.search.toys", tmp_path], check=False)
    assert child.returncode == -9
    assert len(json.loads((tmp_path / "search.json").read_text())["rounds"]) == 3
    whole, resumed = search(64), search(64, checkpoint=tmp_path, on_record=list)
    assert points(resumed) == points(whole) and str(resumed) == str(whole)
    monkeypatch.setattr(proposer, "_CANDIDATES", 50)
    longer = search(80, checkpoint=tmp_path, on_record=list)
    assert points(longer)[:64] == points(whole) and len(longer.score) == 80
    for trials, space, reason in (48, SPACE, "80 trials"), (80, SPACE | {"mix": norm()}, "space"):
        with pytest.raises(ValueError, match=f"cannot be used.*{reason}"):
            search(trials, space, checkpoint=tmp_path)
    (tmp_path / "search.json").write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        search(80, checkpoint=tmp_path)


def test_an_exception_has_the_rounds_that_were_finished():
    seen = set()

    def interrupt(rows):
        seen.update(row["rate"] for row in rows)
        if len(seen) > 32:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        search(64, on_record=interrupt)
    assert caught.value.runs.score.shape == (32, 1) and caught.value.runs.best_params


def test_the_models_gradient_is_that_of_its_cost(monkeypatch):
    import scipy.optimize

    def check(cost, start, **_):
        start = start + np.linspace(-0.5, 0.5, len(start))
        close(cost(start)[1], scipy.optimize.approx_fprime(start, lambda v: cost(v)[0]), 1e-3)
        checked.append(start)
        return scipy.optimize.OptimizeResult(x=start)

    checked, inputs = [], np.random.default_rng(0).random((30, 3)).round(1)
    monkeypatch.setattr(scipy.optimize, "minimize", check)
    surrogate.Surrogate(inputs, np.array([True, True, False]), np.sin(5 * inputs[:, 0]))
    assert checked


def test_bad_input():
    for arguments, message in [
        (([], 4), "space must be"),
        (({"a": []}, 4), r"space\['a'\]"),
        (({"a": loguniform(1, 0.1)}, 4), "valid parameters"),
        (({"a": [1]}, 0), "trials"),
        (({"a": [1]}, 4, 0), "at_once"),
        (({"a": [1]}, 4, 1, 0, "study"), "optuna.create_study"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sk.Search(*arguments)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(search)()
    with pytest.raises(ValueError, match="iterator"):
        search(data=iter([1]))
    with pytest.raises(TypeError, match="takes no state"):
        search(state=object())


@pytest.mark.slow
def test_arrays_and_optimisers_keep_their_labels_through_rounds_and_selections(tmp_path):
    def step(x, batch, key, hp):
        move, _ = hp["rule"].update(hp["w"] @ jnp.array([1.0, 3.0]), hp["rule"].init(x))
        return x, {"loss": 10 + move + hp["a"] / 100}

    arrays, rules = [*np.float32([[0, 0], [2, 1], [1, 2]])], [*map(optax.sgd, [0.01, 0.9, 0.1])]
    grid = {"w": arrays, "rule": rules}
    found = search(32, grid | {"a": uniform()}, step)
    found.save(tmp_path / "runs.npz")
    whole = sk.sweep_loop(init, step, grid | {"a": [0.0]}, steps=1)
    tuned = sk.tune_loop(init, step, "a", grid, steps=1)
    versus = sk.compare_loops({"a": (init, step, grid | {"a": [0.0]})}, steps=1)
    longer = sk.sweep_loop(init, step, state=whole.top(2), steps=1)
    for runs in (
        found,
        found.finalists,
        sk.load(tmp_path / "runs.npz"),
        whole,
        tuned,
        versus["a"],
        longer,
    ):
        best = runs.top(1).to_frame().iloc[0]
        assert (best["w"], best["rule"]) == (2, "scale #1") and runs.to_frame()["w"].nunique() <= 3
    for wanted in arrays[1], [2.0, 1.0], [arrays[1]]:
        same(tuned.where({"w": wanted}).best_params["w"], arrays[1])
    assert next(iter(found.importance())) == "w"
