"""`sweep_loop`, against the same steps taken by hand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState

import sgdkit as sk
from tests.helpers import close, interrupted, no_compilation, same, toy

A, B = toy()
GRID = {"rate": [0.01, 0.1], "width": [2, 3]}


def init(key, hp):
    return {"w": jax.random.normal(key, (5, hp["width"])), "steps": 0, "best": jnp.inf}


def step(state, batch, key, hp):
    loss, g = jax.value_and_grad(lambda w: jnp.mean((batch[0] @ w.sum(1) - batch[1]) ** 2))(
        state["w"]
    )
    new = {
        "w": state["w"] - hp["rate"] * g,
        "steps": state["steps"] + 1,
        "best": jnp.minimum(state["best"], loss),
    }
    return new, {"loss": loss, "norm": jnp.linalg.norm(g)}


def swept(grid=GRID, **options):
    options = {
        "data": [(A, B)] * 30,
        "steps": 12,
        "seeds": 2,
        "records": 3,
        "static": ["width"],
    } | options
    return sk.sweep_loop(init, step, grid, **options)


def test_runs_of_different_widths_equal_loops_by_hand(tmp_path):
    metrics = {"size": lambda state, hp: state["w"].sum() / hp["width"]}
    runs, hp = swept(metrics=metrics), {"rate": 0.1, "width": 3}
    state, logs = init(jax.random.key(1), hp), []
    for _ in range(12):
        state, own = step(state, (A, B), None, hp)
        logs.append(own["norm"])
    close(runs[1, 1, 1].x, state)
    close(runs.metrics["norm"][1, 1, 1], np.reshape(logs, (3, 4)).mean(1))
    close(runs.metrics["size"][1, 1, 1, -1], state["w"].sum() / 3)
    same(runs.value, runs.metrics["loss"][..., -1])
    assert runs[0, 0, 0].x["w"].shape == (5, 2)
    assert runs[0, 0, 0].x["steps"].dtype == np.int32
    runs.save(tmp_path / "runs")
    loaded = sk.load(tmp_path / "runs")
    same(loaded.best.x, runs.best.x)
    assert str(loaded) == str(runs)
    assert sk.plot.sensitivity(runs).get_ylabel() == "width"
    with no_compilation():
        swept({"rate": [0.02, 0.2], "width": [2, 3]}, steps=15, records=7, metrics=metrics)


@pytest.mark.slow
def test_rows_are_sampled_by_seed_and_a_state_goes_on():
    options = {"grid": {"rate": [0.1, 0.1], "width": [2]}, "data": (A, B), "batch_size": 4}
    whole, first = swept(**options), swept(**options, steps=5)
    same(whole.x["w"][0], whole.x["w"][1])
    more = swept(**options, steps=7, state=first.state)
    same((more.x, more.steps), (whole.x, whole.steps))
    close(jax.jit(lambda: swept(**options).x)(), whole.x)


def test_a_loop_with_no_data_keeps_integers_and_compiles_names_in():
    def play(pulls, batch, key, hp):
        assert batch is None
        arm = (
            jax.random.randint(key, (), 0, hp["arms"])
            if hp["policy"] == "random"
            else hp["arms"] - 1
        )
        return pulls.at[arm].add(1), {"reward": arm}

    grid = {"arms": [2, 4], "policy": ["random", "last"]}
    runs = sk.sweep_loop(lambda *_: jnp.zeros(4, int), play, grid, steps=200, maximize=True)
    assert runs.best_params == {"arms": 4, "policy": "last"}
    same(runs.x[0, :, 0] > 0, np.array([[1, 1, 0, 0], [0, 1, 0, 0]], bool))


def test_a_run_diverges_by_its_score_or_a_float_that_began_finite():
    def drift(state, batch, key, hp):
        x = state["x"] - hp["fall"]
        new = {"x": x, "root": jnp.sqrt(x + hp["room"]), "never": state["never"] + 1}
        return new, {"loss": jnp.log(x + 20 - hp["room"])}

    points = [{"fall": fall, "room": room} for fall, room in [(0.0, 0.0), (1.0, 0.0), (1.0, 20.0)]]
    start = {"x": 4.5, "root": 0.0, "never": jnp.nan}
    runs = sk.sweep_loop(lambda *_: start, drift, points, steps=10)
    assert [sk.Status(int(s)).name for s in runs.status[:, 0]] == [
        "MAX_STEPS",
        "DIVERGED",
        "DIVERGED",
    ]


def flax_train_state():
    model = linen.Dense(1)

    def init(key, hp):
        params = model.init(key, A[:1])
        return TrainState.create(apply_fn=model.apply, params=params, tx=optax.adam(hp["rate"]))

    @jax.jit
    def step(state, batch, key, hp):
        def error(params):
            return jnp.mean((state.apply_fn(params, batch[0])[:, 0] - batch[1]) ** 2)

        loss, g = jax.value_and_grad(error)(state.params)
        return state.apply_gradients(grads=g), {"loss": loss}

    return init, step


def nnx_with_optimiser():
    def init(key, hp):
        model = nnx.Linear(5, 1, rngs=nnx.Rngs(key))
        return model, nnx.Optimizer(model, optax.adam(hp["rate"]), wrt=nnx.Param)

    def step(state, batch, key, hp):
        loss, g = nnx.value_and_grad(lambda m: jnp.mean((m(batch[0])[:, 0] - batch[1]) ** 2))(
            state[0]
        )
        state[1].update(state[0], g)
        return state, {"loss": loss}

    return init, step


def equinox_model():
    def init(key, hp):
        model = eqx.nn.MLP(5, "scalar", 4, 1, key=key)
        return model, optax.adam(hp["rate"]).init(eqx.filter(model, eqx.is_array))

    def step(state, batch, key, hp):
        loss, g = eqx.filter_value_and_grad(
            lambda m: jnp.mean((jax.vmap(m)(batch[0]) - batch[1]) ** 2)
        )(state[0])
        updates, memory = optax.adam(hp["rate"]).update(g, state[1])
        return (eqx.apply_updates(state[0], updates), memory), {"loss": loss}

    return init, step


@pytest.mark.slow
@pytest.mark.parametrize("make", [flax_train_state, nnx_with_optimiser, equinox_model])
@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_each_librarys_own_loop_runs_and_its_result_can_be_trained_on(make):
    init, step = make()
    runs = sk.sweep_loop(init, step, {"rate": [0.001, 0.1]}, data=[(A, B)] * 3, steps=3)
    state, hp = init(jax.random.key(0), {"rate": 0.1}), {"rate": 0.1}
    for _ in range(3):
        state = step(state, (A, B), None, hp)[0]
    later = (
        step(step(own, (A, B), None, hp)[0], (A, B), None, hp)[1] for own in (runs[1, 0].x, state)
    )
    close(*later, 1e-4)


def test_frozen_weights_are_an_argument_that_all_runs_share():
    def run(frozen):
        step = jax.jit(lambda x, batch, key, hp: (x + hp["rate"] * frozen.sum(), {"loss": x}))
        return sk.sweep_loop(lambda *_: 0.0, step, {"rate": [1.0, 2.0]}, steps=1).x[:, 0]

    ones, twos = (jax.device_put(np.full(100, value, np.float32)) for value in (1, 2))
    run(ones)
    with no_compilation():
        result = run(twos)
    same(result, np.array([200, 400]))


@pytest.mark.slow
def test_a_pruned_search_resumes_to_the_same_bits_and_refuses_another_step(tmp_path):
    points = sk.random_grid({"rate": [0.001, 0.01, 0.1], "width": sk.log_integers(2, 3)}, 4)
    options = {"grid": points, "prune": sk.Halving(2), "data": (A, B), "batch_size": 4}
    with interrupted(after=4):
        swept(**options, checkpoint=tmp_path)
    resumed, whole = swept(**options, checkpoint=tmp_path), swept(**options)
    same(
        (resumed.best.x, resumed.metrics, resumed.status),
        (whole.best.x, whole.metrics, whole.status),
    )
    with pytest.raises(ValueError, match="step has changed"):
        sk.sweep_loop(
            init,
            lambda state, batch, key, hp: step(state, batch, key, hp | {"rate": 0.1}),
            **options,
            steps=12,
            seeds=2,
            records=3,
            static=["width"],
            checkpoint=tmp_path,
        )


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda s, *_: s, r"must return the pair \(state, logs\)"),
        (lambda s, *_: (s, None), r"must return the pair \(state, logs\)"),
        (
            lambda s, *_: (s | {"w": s["w"][:1]}, {"loss": 0}),
            r"state\['w'\] changed from float32\[5,",
        ),
        (lambda s, *_: (s | {"steps": s["best"]}, {"loss": 0}), r"from int32\[\] to float32\[\]"),
        (lambda s, *_: (s, {"loss": s["w"]}), "'loss' must have one shape"),
        (lambda s, *_: (s, {"a": 0, "b": 0}), "score is needed"),
    ],
)
def test_a_bad_step_is_named_before_compiling(bad, message):
    with no_compilation(), pytest.raises((TypeError, ValueError), match=message):
        sk.sweep_loop(init, bad, GRID, static=["width"], steps=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"static": []}, r"Add static=\['width'\]"),
        ({"static": ["depth"]}, r"static names \['depth'\]"),
        ({"data": (A, B)}, "batch_size is needed"),
        ({"score": "los"}, "Did you mean 'loss'"),
        ({"metrics": {"loss": lambda *_: 0}}, "has the name of a log"),
        ({"keep": "first"}, "keep must be one of"),
    ],
)
def test_a_bad_call_is_named_before_compiling(options, message):
    with no_compilation(), pytest.raises(ValueError, match=message):
        swept(**options)


def test_static_values_that_only_compare_equal_are_told_apart():
    def step(x, batch, key, hp):
        return x + (1 if isinstance(hp["share"], int) else 100), {"loss": x}

    runs = sk.sweep_loop(lambda *_: 0.0, step, {"share": [1, 1.0]}, static=["share"], steps=1)
    close(runs.x[:, 0], np.array([1, 100]))
