"""Weights that no step changes are held once, and every run is still the user's own loop."""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import sgdkit as sk
from sgdkit.core.xla import devices
from sgdkit.engine.dependence import handed_on
from sgdkit.engine.functions import trace
from sgdkit.engine.saving.folder import Folder
from sgdkit.sweeps.frozen import Frozen
from tests.helpers import close, interrupted, same

rng = np.random.default_rng(0)
BASE = rng.normal(size=(256, 256)).astype(np.float32) / 16
X = rng.normal(size=(4, 256)).astype(np.float32)
GRID = {"rate": [0.01, 0.03, 0.1]}


def init(key, hp):
    return {"base": BASE, "a": jax.random.normal(key, (256, hp.get("rank", 1))) / 16}


def loss(state, hp=None):
    return jnp.mean((X @ state["base"] + (X @ state["a"]).sum(1, keepdims=True) - 1) ** 2)


def step(state, batch, key, hp):
    value, slopes = jax.value_and_grad(loss)(state)
    new = jax.tree.map(lambda p, slope: p - hp["rate"] * slope / 9, state, slopes)
    return new if hp.get("thawed") else state | {"a": new["a"]}, {"loss": value}


def swept(grid=None, **options):
    return sk.sweep_loop(init, step, grid, **{"steps": 4, "records": 2, "seeds": 2} | options)


def unfrozen(monkeypatch, call):
    with monkeypatch.context() as patch:
        patch.setattr(Frozen, "of", lambda *_: Frozen({}))
        return call()


def is_held_once(leaf):
    low, high = np.lib.array_utils.byte_bounds(leaf)
    return high - low == BASE.nbytes < leaf.nbytes


def size_of(path):
    return sum(own.stat().st_size for own in [path, *path.rglob("*")])


@pytest.fixture(scope="module")
def runs():
    on_host = {"on host": lambda state, hp: np.asarray(state["base"]).max()}
    return swept(GRID, metrics={"whole": loss} | on_host)


def test_each_run_has_them_and_is_the_plain_loop(runs):
    assert is_held_once(runs.x["base"]) and runs.x["base"].shape == (3, 2, 256, 256)
    state = swept({"rate": [0.0]})[0, 1].x
    for _ in range(4):
        state = step(state, None, None, {"rate": 0.1})[0]
    close((runs[2, 1].x, runs.metrics["whole"][2, 1, -1]), (state, loss(state)))
    assert (runs.metrics["on host"] == BASE.max()).all()


def test_they_stay_one_through_files_selections_and_going_on(runs, tmp_path):
    runs.save(tmp_path / "runs", states=True)
    assert size_of(tmp_path / "runs") < 1.2 * BASE.nbytes
    loaded = sk.load(tmp_path / "runs")
    merged = loaded.where({"rate": 0.01}).merge(runs.top(1))
    best = loaded.top(1).where({"seed": 0})
    later, branched = swept(state=merged), swept({"rate": [0.0, 0.1]}, state=best, seeds=1)
    assert all(is_held_once(own.x["base"]) for own in (loaded, merged, later, branched))
    same(later.x, swept({"rate": [0.01, 0.1]}, steps=8).x)


@pytest.mark.slow
def test_weights_that_an_earlier_call_trained_are_not_those_of_init(runs):
    thawed = swept({"thawed": [True]}, static="thawed", state=runs)
    assert not is_held_once(np.asarray(thawed.x["base"])) and (thawed.best.x["base"] != BASE).any()
    each = swept({"thawed": [False]}, static="thawed", state=thawed)
    same(each.x["base"].ravel(), thawed.x["base"].ravel())
    best = thawed.top(1).where({"seed": 0})
    one = swept({"thawed": [False], "rate": [0.01, 0.1]}, static="thawed", state=best, seeds=1)
    assert is_held_once(one.x["base"])
    same(one.best.x["base"], best.best.x["base"])


@pytest.mark.slow
def test_static_values_share_them(tmp_path):
    runs = swept(GRID | {"rank": [1, 2]}, static="rank", keep="best", prune=sk.Halving(2, 2))
    assert np.shares_memory(runs[0, 0, 0].x["base"], runs[2, 1, 1].x["base"])
    runs.save(tmp_path / "runs", states=True)
    assert size_of(tmp_path / "runs") < 1.4 * BASE.nbytes
    same(sk.load(tmp_path / "runs")[2, 1, 1].x, runs[2, 1, 1].x)


@pytest.mark.slow
def test_a_checkpoint_leaves_them_out_and_knows_them(runs, tmp_path, monkeypatch):
    with interrupted(after=2):
        swept(GRID, checkpoint=tmp_path)
    assert size_of(tmp_path) < BASE.nbytes and Folder(tmp_path).stored.header["format"] == 3
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="has changed"):
        patch.setitem(globals(), "BASE", BASE * 2)
        swept(GRID, checkpoint=tmp_path)
    same(swept(GRID, checkpoint=tmp_path).x, runs.x)


@pytest.mark.slow
def test_a_checkpoint_with_a_copy_for_each_run_still_resumes(runs, tmp_path, monkeypatch):
    with interrupted(after=2):
        unfrozen(monkeypatch, lambda: swept(GRID, checkpoint=tmp_path))
    assert Folder(tmp_path).stored.header["format"] == 2
    close(swept(GRID, checkpoint=tmp_path).x, runs.x)


def by_nnx():
    def init(key, hp):
        layer = nnx.LoRALinear(256, 256, lora_rank=2, rngs=nnx.Rngs(0))
        layer.lora = nnx.LoRA(256, 2, 256, rngs=nnx.Rngs(key))
        return layer, nnx.Optimizer(layer, optax.adam(hp["rate"]), wrt=nnx.LoRAParam)

    def step(state, batch, key, hp):
        adapters = nnx.DiffState(0, nnx.LoRAParam)
        value, slopes = nnx.value_and_grad(lambda f: jnp.mean(f(X) ** 2), argnums=adapters)(
            state[0]
        )
        state[1].update(state[0], slopes)
        return state, {"loss": value}

    return init, step, lambda x: x[0].kernel.get_value()


def by_equinox():
    def init(key, hp):
        layers = eqx.nn.Linear(256, 256, key=jax.random.key(0)), eqx.nn.Linear(256, 1, key=key)
        return eqx.nn.Sequential(layers)

    def step(model, batch, key, hp):
        trains = eqx.tree_at(lambda own: own[1].weight, jax.tree.map(lambda _: False, model), True)
        head, rest = eqx.partition(model, trains)
        value, slopes = eqx.filter_value_and_grad(lambda h: eqx.combine(h, rest)(X[0])[0] ** 2)(
            head
        )
        moves = jax.tree.map(lambda slope: -hp["rate"] * slope / 99, slopes)
        return eqx.apply_updates(model, moves), {"loss": value}

    return init, step, lambda x: x[0].weight


def by_optax():
    def optimizer(hp):
        parts = {"base": optax.set_to_zero(), "a": optax.adam(hp["rate"] / 9)}
        return optax.multi_transform(parts, {"base": "base", "a": "a"})

    def step(state, batch, key, hp):
        value, slopes = jax.value_and_grad(loss)(state[0])
        moves, memory = optimizer(hp).update(slopes, state[1])
        return (jax.jit(optax.apply_updates)(state[0], moves), memory), {"loss": value}

    return (
        lambda key, hp: (init(key, hp), optimizer(hp).init(init(key, hp))),
        step,
        lambda x: x[0]["base"],
    )


@pytest.mark.slow
@pytest.mark.parametrize("library", [by_nnx, by_equinox, by_optax])
@pytest.mark.usefixtures("as_users_have_it")
def test_a_model_that_trains_only_its_adapters(library, monkeypatch):
    init, step, weights_of = library()
    runs = sk.sweep_loop(init, step, GRID, steps=3, seeds=2)
    assert is_held_once(weights_of(runs.x))
    expected = unfrozen(monkeypatch, lambda: sk.sweep_loop(init, step, GRID, steps=3, seeds=2))
    close((runs.x, runs.value), (expected.x, expected.value))


@pytest.mark.parametrize(
    ("fn", "is_untouched"),
    [
        (lambda w, c: jax.jit(jax.lax.stop_gradient)(w) + jnp.zeros_like(w), True),
        (lambda w, c: jax.lax.cond(c > 0, lambda: w, lambda: w + 0), True),
        (lambda w, c: jax.lax.fori_loop(0, 3, lambda _, s: (s[0], s[1] + 1), (w, c))[0], True),
        (lambda w, c: jax.lax.cond(c > 0, lambda: w, lambda: w + 1), False),
        (lambda w, c: jax.lax.fori_loop(0, 3, lambda _, s: s[::-1], (w, c))[0], False),
        (
            lambda w, c: jax.lax.fori_loop(0, 3, lambda _, s: (s[0] + s[1], s[1] + 1), (w, 0.0))[0],
            False,
        ),
        (lambda w, c: w.astype(jnp.bfloat16).astype(w.dtype), False),
        (lambda w, c: w + 0 * c, False),  # It is NaN if c is.
        (lambda w, c: w + w, False),
    ],
)
def test_what_counts_as_untouched(fn, is_untouched):
    assert (handed_on(trace(fn, np.float32(1), np.float32(1))) == [0]) == is_untouched


@pytest.mark.slow
def test_a_short_batch_must_not_thaw_them():
    def thawing(state, batch, key, hp):
        return step(state, batch, key, hp | {"thawed": len(batch) == 1})

    with pytest.raises(ValueError, match=r"changes state\['base'\] for batches of some shapes"):
        sk.sweep_loop(init, thawing, GRID, data=[np.ones(2), np.ones(1)], steps=2)


@pytest.mark.parametrize("front", ["sweep", "sweep_loop"])
def test_an_array_that_is_closed_over_is_sent_once_and_then_let_go(front, monkeypatch):
    weights, whole, sent = BASE + 1, devices.whole, []

    def sending(array, home):
        sent.append(weakref.ref(copy := whole(array, home)))
        return copy

    def error(x, *_):
        return jnp.mean((weights @ x - 1) ** 2)

    def step(x, batch, key, hp):
        return x - jax.grad(error)(x) / 1e5, {"loss": error(x)}

    monkeypatch.setattr(devices, "whole", sending)
    options = {"steps": 200, "metrics": {"error": error}, "on_record": len}
    if front == "sweep":
        sk.sweep(sk.Objective(error), sk.SGD(), {"step_size": [1e-6, 1e-5]}, x0=X[0], **options)
    else:
        sk.sweep_loop(lambda *_: X[0], step, {"kind": ["a", "b", "c"]}, **options)
    gc.collect()
    assert [copy() for copy in sent] == [None]


def test_a_closed_over_array_that_is_written_to_is_read_anew():
    weights = np.zeros(2**15, np.float32)
    for expected in 0, 1:
        weights[1] = expected
        runs = sk.sweep_loop(
            lambda *_: 1.0, lambda x, *_: (x, {"loss": (x * weights).sum()}), steps=1
        )
        assert runs.value == expected


def test_static_values_share_one_copy_of_the_data():
    data, copies = rng.normal(size=(1001, 33)).astype(np.float32), []

    def count(rows):
        copies.append(len({id(own) for own in jax.live_arrays() if own.shape == data.shape}))

    def step(x, batch, key, hp):
        return x + batch.mean() * hp["width"], {"loss": x}

    options = {"static": "width", "data": data, "batch_size": 2, "steps": 2, "on_record": count}
    sk.sweep_loop(lambda key, hp: 0.0, step, {"width": [1, 2, 3]}, **options)
    assert set(copies) == {1}
