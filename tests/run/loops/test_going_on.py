"""Choosing runs, and going on from a `Sweep`: each run ends as an unbroken one would."""

import itertools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState

import sgdkit as sk
from tests.helpers import close, interrupted, same, toy

GRID = {"rate": [0.01, 0.03, 0.1], "width": [1, 2]}


def init(key, hp):
    return {"w": jax.random.normal(key, (hp["width"],)), "odd": 0, "lasts": 999.0}


def step(state, batch, key, hp):
    w = state["w"] * (1 - hp["rate"]) + 0.01 * (jax.random.normal(key) + batch.sum())
    new = {"w": w + hp.get("push", 0), "odd": 1 - state["odd"], "lasts": state["lasts"]}
    return new, {"loss": jnp.abs(w).sum(), "odd": state["odd"] * np.array([1, 2])}


def batches(first):
    return (np.float32([count % 7]) for count in itertools.count(first))


def swept(grid=None, **options):
    data = {} if "data" in options else {"data": np.arange(5.0), "batch_size": 2}
    fresh = {} if "state" in options else {"seeds": 2, "static": ["width"]}
    return sk.sweep_loop(init, step, grid, **data | fresh | options)


def as_in(whole, runs):
    """Hold each run against the one with the same settings and seed."""
    for index in np.ndindex(runs.value.shape):
        wanted = runs._params(index) | {"seed": int(runs.seeds[index[-1]])}
        run, expected = runs[index], whole.where({k: wanted[k] for k in (*GRID, "seed")}).best
        same((run.x, run.steps, run.value), (expected.x, expected.steps, expected.value))
    return run, expected


@pytest.fixture(scope="module")
def first():
    return swept(GRID, steps=12, records=4)


@pytest.fixture(scope="module")
def whole():
    return swept(GRID, steps=18, records=6)


def test_top_and_where(first):
    frame = first.to_frame().groupby(["rate", "width"]).score.mean().nsmallest(4)
    top = first.top(4)
    assert [*zip(*top.grid.values(), strict=True)] == [*frame.index]
    close(top.score.mean(1), frame.to_numpy())
    same(top.best.x, first.best.x)
    narrow = first.where({"rate": [0.1, np.float32(0.01)], "width": 2, "seed": 1})
    assert narrow.x["w"].shape == (2, 1, 1, 2) and first.top(99).value.shape == (6, 2)
    same((narrow[1, 0, 0].x, narrow[1, 0, 0].metrics), (first[2, 1, 1].x, first[2, 1, 1].metrics))
    for values, message in ({"rte": 1}, "the sweep's are"), ({"rate": 5}, r"are \[0.01, "):
        with pytest.raises(ValueError, match=message):
            first.where(values)


def test_the_best_go_on_and_their_curves_are_joined(first, whole):
    run, expected = as_in(whole, swept(state=first.top(3), steps=6, records=2))
    same((run.history, run.metrics), (expected.history, expected.metrics))


@pytest.mark.slow
def test_going_on_with_the_same_shapes_compiles_nothing(first, caplog):
    with jax.log_compiles():
        swept(state=first, steps=7)
    assert [own.message for own in caplog.records if "XLA compilation" in own.message] == []


@pytest.mark.parametrize("data", [{}, {"data": batches}], ids=["arrays", "loader"])
@pytest.mark.slow
def test_pruned_runs_catch_up_through_a_crash(data, tmp_path):
    pruned = swept(GRID, steps=12, records=6, prune=sk.Halving(2, first=2), **data)
    assert len(np.unique(pruned.steps)) > 2
    options = {"state": pruned, "steps": 6, "records": 3, "checkpoint": tmp_path, **data}
    with interrupted(after=3):
        swept(**options)
    whole, runs = swept(GRID, steps=18, records=9, **data), swept(**options)
    as_in(whole, runs)
    same((runs.history, runs.metrics), (whole.history, whole.metrics))


@pytest.mark.slow
def test_a_merged_sweep_goes_on_in_another_process(whole, tmp_path):
    low, high = (swept(GRID | {"rate": own}, steps=12) for own in ([0.01], [0.03, 0.1]))
    high.save(file := tmp_path / "runs.npz", states=True)
    low.merge(sk.load(file)).save(file, states=True)
    code = f"from {__name__} import *; f = {str(file)!r}; "
    code += "swept(state=sk.load(f), steps=6, records=2).save(f)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)
    as_in(whole, sk.load(file))
    with pytest.raises(ValueError, match="Save it with states=True"):
        swept(state=sk.load(file), steps=1)


@pytest.mark.slow
def test_each_setting_branches_once_for_each_point(first, whole):
    runs = swept({"push": [0.0, 1.0]}, state=first, steps=6, records=2)
    assert runs.value.shape == (3, 2, 2, 2)
    as_in(whole, runs.where({"push": 0}))
    close(runs[2, 0, 1, 0].x["w"] - runs[2, 0, 0, 0].x["w"], (1 - 0.9**6) / 0.1, 1e-4)
    replaced = swept([{"rate": 1.0}, {"rate": 0.1}], state=first.where({"width": 1}), steps=6)
    assert replaced.grid["(parent)"].tolist() == [0, 0, 1, 1, 2, 2]
    same(replaced[5, 1].x, whole[2, 0, 1].x)


@pytest.mark.slow
def test_a_new_static_value_remakes_only_the_arrays_that_init_makes_from_it():
    def init(key, hp):
        return {"body": np.float32({"a": 1, "b": 3}[hp["body"]]), "head": 0.0}

    def step(state, batch, key, hp):
        head = state["head"] if hp["frozen"] else state["head"] + state["body"]
        return state | {"head": head}, {"loss": head}

    first = sk.sweep_loop(init, step, {"body": ["a"], "frozen": [False]}, steps=2)
    runs = sk.sweep_loop(
        init, step, {"body": ["a", "b"], "frozen": [False, True]}, state=first, steps=1
    )
    assert runs.x["body"].ravel().tolist() == [1, 1, 3, 3]
    assert runs.x["head"].ravel().tolist() == [3, 2, 5, 2]
    with pytest.warns(UserWarning, match=r"earlier sweep's values of \['other'\]"):
        renamed = lambda key, hp: init(key, {"body": hp["other"]})  # noqa: E731
        sk.sweep_loop(renamed, step, {"other": ["b"]}, state=first, steps=1)


@pytest.mark.parametrize("static", [(), ["rate"]])
@pytest.mark.parametrize("optimizer", [optax.sgd, optax.inject_hyperparams(optax.sgd)])
@pytest.mark.slow
def test_a_new_rate_reaches_the_optimiser_and_no_weight(optimizer, static):
    def init(key, hp):
        return TrainState.create(apply_fn=None, params={"w": hp["rate"]}, tx=optimizer(hp["rate"]))

    def step(state, *_):
        return state.apply_gradients(grads={"w": 1.0}), {"loss": 0.0}

    runs = sk.sweep_loop(init, step, {"rate": [1.0]}, steps=3, static=static)
    runs = sk.sweep_loop(init, step, {"rate": [10.0, 20.0]}, state=runs, steps=2)
    assert [runs[i, 0].x.params["w"] for i in (0, 1)] == [-22, -42]
    assert runs.top(2)[1, 0].x.apply_gradients(grads={"w": 1.0}).params["w"] == -62


@pytest.mark.slow
@jax.numpy_dtype_promotion("standard")  # MultiSteps needs it.
def test_a_new_rate_reaches_a_wrapped_optimiser():
    def optimizer(learning_rate):
        return optax.MultiSteps(optax.inject_hyperparams(optax.sgd)(learning_rate), 2)

    def step(state, batch, key, hp):
        move, memory = optimizer(hp["rate"]).update(1.0, state[1])
        return (state[0] + move, memory), {"loss": 0.0}

    def run(grid, **options):
        return sk.sweep_loop(
            lambda _, hp: (0.0, optimizer(hp["rate"]).init(0.0)), step, grid, steps=2, **options
        )

    assert run({"rate": [0.0, 10.0]}, state=run({"rate": [1.0]})).x[0].ravel().tolist() == [-1, -11]
    parts = sk.Objective(lambda x: x), sk.Optax(optimizer, learning_rate=1.0)
    runs = sk.sweep(*parts, x0=0.0, steps=2)
    runs = sk.sweep(*parts, {"learning_rate": [0.0, 10.0]}, state=runs, steps=2)
    assert runs.x.ravel().tolist() == [-1, -11]


@pytest.mark.slow
def test_what_was_trained_carries_over():
    def run(grid, **options):
        def step(state, batch, key, hp):
            return state if hp["frozen"] else state + 1, {"loss": 0.0}

        return sk.sweep_loop(lambda _, hp: hp["start"], step, grid, steps=5, **options)

    trained = run({"start": [1.0], "frozen": [False]})
    assert run({"start": [1.0], "frozen": [True]}, state=trained).best.x == 6
    with pytest.warns(UserWarning, match="'start' have no effect"):
        assert run({"start": [2.0]}, state=trained).best.x == 11


def summing(x, batch, key, hp):
    x, t = x[0] + hp["rate"], x[1] + 1
    return (x, t), {"loss": x, "rare": sk.Mean(x, where=t % 30 == 0)}


def sums(grid=None, **options):
    return sk.sweep_loop(lambda *_: (0.0, 0), summing, grid, **options)


@pytest.mark.slow
def test_runs_catch_up_under_their_own_settings_before_they_branch(tmp_path):
    pruned = sums({"rate": [1.0, 2.0, 3.0]}, steps=30, prune=sk.Halving())
    runs = sums({"rate": [100.0]}, state=pruned, steps=10, checkpoint=tmp_path)
    assert runs.x[0].ravel().tolist() == [1030, 1060, 1090]
    with pytest.raises(ValueError, match="steps=0"):
        sums({"rate": [100.0], "other": [1]}, state=pruned, steps=10)
    with pytest.warns(UserWarning, match="catch up from step 10"):
        assert (sums(state=pruned, steps=0, data=batches(10)).steps == 30).all()


@pytest.mark.slow
def test_a_sound_run_that_had_no_score_goes_on():
    options = {"score": "rare", "maximize": True, "records": 3}
    with pytest.raises(ZeroDivisionError) as caught:
        sums({"rate": [1.0]}, steps=30, on_record=lambda rows: 1 / 0, **options)
    assert caught.value.runs.status == sk.Status.INTERRUPTED
    for runs in caught.value.runs, sums({"rate": [1.0]}, steps=10, **options):
        assert sums(state=runs, steps=20, **options).score == 30
    with pytest.warns(UserWarning, match="by the highest rare, and this call"):
        sums(state=runs, steps=20)


def test_a_run_that_diverged_under_jit_stays_where_it_did():
    def grow(x, batch, key, hp):
        return jnp.sqrt(x - hp["drop"]), {"loss": x}

    def run(grid=None, **options):
        return sk.sweep_loop(lambda key, hp: 1.0, grow, grid, steps=4, records=1, **options)

    first = jax.jit(lambda: run({"drop": [0.0, 2.0]}))()
    later = run(state=first)
    assert later.steps.ravel().tolist() == [8, first.steps[1, 0]]
    assert later[1, 0].status is sk.Status.DIVERGED


def test_refusals(first):
    def renamed(key, hp):
        return {k.replace("w", "weight"): own for k, own in init(key, hp).items()}

    with pytest.raises(ValueError, match=r"state\['weight'\] is absent|state\['w'\] is float32"):
        sk.sweep_loop(renamed, lambda x, *_: (x, {"loss": 0.0}), state=first, steps=1)
    with pytest.raises(
        ValueError, match=r"state\['w'\] is float32\[1\], where init gives float32\[5"
    ):
        swept({"width": [5]}, state=first.where({"width": 1}), steps=1)
    with pytest.raises(ValueError, match="own seeds"):
        swept(state=first, seeds=[4, 5], steps=1)
    with pytest.raises(TypeError, match="only sweep_loop can"):
        sk.sweep(
            sk.Objective(jnp.square),
            sk.SGD(),
            state=swept({"rate": [1.0], "width": [1]}, steps=1),
            steps=1,
        )


@pytest.mark.slow
def test_values_that_a_file_has_only_the_labels_of(tmp_path):
    def run(grid, **options):
        def step(x, batch, key, hp):
            return hp["fn"](x) + len(hp["sizes"] or ()) + hp["opt"]["rate"], {"loss": x}

        return sk.sweep_loop(lambda *_: 1.0, step, grid, **options)

    grid = {"fn": [jnp.sin, jnp.cos], "sizes": [None, (1, 2)], "opt": {"rate": [0.5]}}
    run(grid, steps=2).save(file := tmp_path / "runs.npz", states=True)
    with pytest.raises(ValueError, match="only the label of fn=sin"):
        run(None, state=sk.load(file), steps=1)
    same(run({"fn": [jnp.cos, jnp.sin]}, state=sk.load(file), steps=1).x, run(grid, steps=3).x)


@pytest.mark.parametrize("kind", ["linear", "network"])
@pytest.mark.slow
def test_sweep_goes_on_after_pruning_and_from_a_file(kind, tmp_path):
    def loss(x, _, batch, key):
        return ((batch[0] @ x["w"] - batch[1]) ** 2).mean(), None

    problem, x0 = sk.LinearModel(*toy(), sk.losses.Logistic()), None
    if kind == "network":
        problem, x0 = sk.Training(loss, toy()), ({"w": jnp.zeros(5)}, None)
    grid, method = {"step_size": [0.001, 0.01, 0.03]}, sk.Adam(0.1, 4)
    whole = sk.sweep(problem, method, grid, x0=x0, steps=40, seeds=2)
    pruned = sk.sweep(problem, method, grid, x0=x0, steps=30, seeds=2, prune=sk.Halving())
    pruned.save(file := tmp_path / "runs.npz", states=True)
    for state in pruned, sk.load(file):
        runs = sk.sweep(problem, method, state=state, steps=10)
        close((runs.x, runs.steps), (whole.x, whole.steps), 1e-6)
    branches = sk.sweep(problem, method, {"step_size": [0.0]}, state=sk.load(file).top(2), steps=5)
    assert "(parent)" in str(branches) and branches.best.steps == 35


def dying(state, batch, key, hp):
    """`b` turns to NaN in the step after `hp["lasts"]`, and `a` twenty steps later."""
    t, wide = state["t"] + 1, state["wide"]
    a, b = (jnp.where(t > hp["lasts"] + lag, jnp.nan, 0.0) for lag in (20, 0))
    return {"a": a, "b": b, "t": t, "wide": wide}, {"loss": t}


@pytest.mark.parametrize("size", [1, pytest.param(10**5, marks=pytest.mark.slow)])
def test_a_diverged_run_says_what_happened(size, tmp_path):
    def run(grid, **options):
        start = {"a": 0.0, "b": 0.0, "t": 0.0, "wide": jnp.zeros(size)}
        return sk.sweep_loop(lambda *_: start, dying, grid, **options)

    lasts = [0.0, 5.0, 16.0, 33.0, 70.0, 1e4]
    run({"lasts": lasts}, steps=100).save(file := tmp_path / "runs.npz", states=True)
    runs = run(None, state=sk.load(file), steps=10).where({"lasts": lasts[:-1]})
    for i, sound in enumerate(lasts[:-1]):
        array, sound_at, found_at = runs[i, 0].divergence
        assert sound_at <= sound < found_at == runs.steps[i, 0]
        assert array == ("['a']" if found_at > sound + 20 else "['b']")
        assert size > 1 or found_at - sound_at <= 10
    said = " ".join(str(runs[1, 0]).split())
    assert "turned to NaN between steps" in said and "step_size" not in said and "x0" not in said
    with pytest.raises(ValueError, match=r"each one diverged. In the first run to diverge, state"):
        runs.best  # noqa: B018
