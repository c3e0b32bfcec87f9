"""The state is carried whole or refused by name, and settings mean what they say."""

import dataclasses
import functools

import equinox as eqx
import flax.struct
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen, nnx
from flax.training.train_state import TrainState

import sgdkit as sk
from bench.contenders import draws
from tests.helpers import close, toy

pytestmark = pytest.mark.usefixtures("as_users_have_it")

A, B = toy()
RATES, STEPS = [0.01, 0.05], 10


class Tied(nnx.Module):
    def __init__(self, rngs):
        self.a, self.b, self.frozen = (
            nnx.Linear(5, 5, use_bias=False, rngs=rngs) for _ in range(3)
        )
        self.b.kernel = self.a.kernel
        self.norm = nnx.BatchNorm(5, use_bias=False, rngs=rngs)
        self.dropout = nnx.Dropout(0.2, rngs=rngs)

    def __call__(self, x):
        return self.b(self.dropout(jnp.tanh(self.norm(self.a(self.frozen(x)))))).sum(1)


TRAINED = nnx.All(nnx.Param, nnx.Not(nnx.PathContains("frozen")))


def with_nnx(optimizer):
    def init(key, hp):
        model = Tied(nnx.Rngs(key))
        return model, nnx.Optimizer(model, optimizer(hp["rate"]), wrt=TRAINED)

    def step(state, batch, key, hp):
        def loss(model):
            return ((model(batch[0]) - batch[1]) ** 2).mean()

        value, slopes = nnx.value_and_grad(loss, argnums=nnx.DiffState(0, TRAINED))(state[0])
        state[1].update(state[0], slopes)
        return state, {"loss": value}

    return init, step, nnx.jit, lambda state: nnx.state(state[0], (nnx.Param, nnx.BatchStat))


class Reused(linen.Module):
    @linen.compact
    def __call__(self, x):
        tied = linen.Dense(5)
        x = linen.BatchNorm(False)(tied(linen.Dense(5, name="frozen")(x)) ** 2)
        return tied(linen.Dropout(0.2, deterministic=False)(x)).sum(1)


class WithStatistics(TrainState):
    statistics: dict


def with_linen():
    def init(key, hp):
        own = Reused().init(key, A[:2])
        tx = optax.partition(
            {True: optax.set_to_zero(), False: optax.adam(hp["rate"])},
            {name: name == "frozen" for name in own["params"]},
        )
        return WithStatistics.create(
            apply_fn=Reused().apply, params=own["params"], tx=tx, statistics=own["batch_stats"]
        )

    def step(state, batch, key, hp):
        def loss(params):
            own = {"params": params, "batch_stats": state.statistics}
            y, new = state.apply_fn(own, batch[0], rngs=key, mutable="batch_stats")
            return ((y - batch[1]) ** 2).mean(), new["batch_stats"]

        (value, new), slopes = jax.value_and_grad(loss, has_aux=True)(state.params)
        return state.apply_gradients(grads=slopes, statistics=new), {"loss": value}

    return init, step, jax.jit, lambda state: (state.params, state.statistics)


def with_equinox():
    def init(key, hp):
        layers = [eqx.nn.Linear(5, 5, key=own) for own in jax.random.split(key, 3)]
        tied = eqx.nn.Shared(layers, lambda own: own[1].weight, lambda own: own[0].weight)
        model = tied, eqx.nn.Dropout(hp.get("p", 0.2))
        return model, optax.adamw(1).init(eqx.filter(model, eqx.is_inexact_array))

    def step(state, batch, key, hp):
        def loss(model):
            a, b, frozen = model[0]()
            x = jax.vmap(a)(jax.lax.stop_gradient(jax.vmap(frozen)(batch[0])))
            return ((jax.vmap(b)(model[1](x, key=key)).sum(1) - batch[1]) ** 2).mean()

        value, slopes = eqx.filter_value_and_grad(loss)(state[0])
        params = eqx.filter(state[0], eqx.is_inexact_array)
        updates, memory = optax.adamw(hp["rate"]).update(slopes, state[1], params)
        return (eqx.apply_updates(state[0], updates), memory), {"loss": value}

    return init, step, eqx.filter_jit, lambda state: eqx.filter(state[0], eqx.is_array)


def swept(init, step, grid=None, **options):
    options = {"data": (A, B), "batch_size": 8, "steps": STEPS} | options
    return sk.sweep_loop(init, step, grid or {"rate": RATES}, **options)


@pytest.mark.parametrize(
    "library",
    [
        functools.partial(with_nnx, optax.sgd),
        pytest.param(functools.partial(with_nnx, optax.adam), marks=pytest.mark.slow),
        pytest.param(with_linen, marks=pytest.mark.slow),
        pytest.param(with_equinox, marks=pytest.mark.slow),
    ],
    ids=["nnx", "nnx with Adam", "linen", "equinox"],
)
@pytest.mark.slow
def test_a_model_trains_as_in_its_librarys_own_loop(library):
    init, step, jit, arrays = library()
    runs, hp = swept(init, step), {"rate": RATES[1]}
    state, jitted = init(jax.random.key(0), hp), jit(step)
    for rows, bits in zip(*(own[0, :, 0] for own in draws(1, STEPS, len(B), 8)), strict=True):
        state, _ = jitted(state, (A[rows], B[rows]), jax.random.wrap_key_data(bits), hp)
    close(arrays(found := runs[1, 0].x), arrays(state), 1e-3)
    if jit is nnx.jit:
        assert found[0].a.kernel is found[0].b.kernel


def test_a_training_keeps_weights_tied():
    class Pair(nnx.Module):
        def __init__(self):
            self.a = self.b = nnx.Param(jnp.ones(()))

    problem = sk.Training(lambda pair, _, rows, key: (pair.a[...] + 3 * pair.b[...], None), A)
    pair = sk.solve(problem, sk.Optax(optax.sgd(0.125)), x0=(Pair(), None), steps=1).x
    assert pair.a is pair.b and pair.a[...] == 0.5


@dataclasses.dataclass
class Plain:
    w: object


@flax.struct.dataclass
class Phased:
    w: object
    phase: str = flax.struct.field(pytree_node=False, default="warm")


def in_place(plain):
    plain.w = plain.w - 1
    return plain


@pytest.mark.parametrize(
    ("make", "change", "path"),
    [
        (Plain, lambda own: Plain(own.w - 1), ".w"),
        (Plain, in_place, ".w"),
        (Phased, lambda own: own.replace(phase="main"), ".phase"),
        (lambda w: "warm", lambda own: "main", ""),
        (lambda w: None, lambda own: "main", ""),
    ],
)
def test_a_change_that_would_be_lost_is_refused_by_name(make, change, path):
    def step(state, batch, key, hp):
        return {"part": change(state["part"]), "t": state["t"] + 1}, {"loss": hp["rate"]}

    with pytest.raises(ValueError, match=rf"step changes state\['part'\]{path}, "):
        swept(lambda key, hp: {"part": make(jnp.ones(2)), "t": 0}, step)


def test_what_a_step_leaves_alone_or_builds_anew_is_carried():
    def scaling(factor):
        return lambda x: factor * x

    def step(state, batch, key, hp):
        return (state[2](state[0]) + state[1].w, Plain(state[1].w), scaling(2)), {"loss": 0.0}

    runs = swept(lambda key, hp: (0.0, Plain(np.float32(1)), scaling(2)), step)
    assert runs[0, 0].x[0] == 2**STEPS - 1


def test_a_swept_number_that_a_model_takes_for_a_setting_must_be_static():
    grid = {"rate": [0.1], "p": [0.5, 0.1]}
    init, step, *_ = with_equinox()
    with pytest.raises(ValueError, match=r"static=\['p'\]"):
        swept(init, step, grid)

    def dropped(layer, batch, key, hp):
        return layer, {"loss": layer(batch[0]).sum()}

    with pytest.raises(ValueError, match=r"static=\['p'\]"):
        swept(lambda key, hp: nnx.Dropout(hp["p"], rngs=nnx.Rngs(key)), dropped, grid)


def test_a_schedule_that_branches_on_its_peak_is_shown_a_way_to_compile_once():
    def step(x, batch, key, hp):
        return x, {"loss": optax.warmup_cosine_decay_schedule(0, hp["rate"], 2, 9)(x)}

    with pytest.raises(ValueError, match="a peak of 1"):
        swept(lambda *_: 0, step)


def counting(x, batch, key, hp):
    return x + len(batch[0]), {"loss": 0.0}


@pytest.mark.parametrize("given", [8, None])
def test_the_batch_size_can_be_swept(given):
    runs = swept(lambda *_: 0, counting, {"batch_size": [4, 32]}, batch_size=given)
    assert runs.x.ravel().tolist() == [4 * STEPS, 32 * STEPS]


def test_a_dict_in_the_grid_sweeps_its_own_keys():
    def init(key, hp):
        return 10 * hp["opt"]["lr"] + hp["opt"]["wd"]

    runs = swept(init, lambda x, *_: (x, {"loss": x}), {"opt": {"lr": [2, 1], "wd": [3, 4]}})
    assert runs.x[..., 0].tolist() == [[23, 24], [13, 14]]
    assert runs.best_params == {"opt.lr": 1, "opt.wd": 3}


def test_each_run_keeps_its_dtype():
    grid = {"kind": [jnp.float32, jnp.bfloat16]}
    runs = swept(lambda key, hp: jnp.ones(2, hp["kind"]), lambda x, *_: (x, {"loss": 0.0}), grid)
    assert [runs[i, 0].x.dtype for i in (0, 1)] == grid["kind"]


def test_a_numpy_score_sees_a_state_that_holds_a_mask():
    def init(key, hp):
        return jnp.array([-jnp.inf, hp["rate"]])

    runs = swept(init, lambda x, *_: (x, {}), score=lambda x, hp: np.exp(np.asarray(x)).sum())
    close(runs.score.ravel(), np.exp(RATES))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seeds": jax.random.PRNGKey(42)}, "is a JAX key"),
        ({"seeds": jax.random.key(0)}, "is a JAX key"),
        ({"seeds": 10**11}, "too many"),
        ({"grid": dict.fromkeys("abcd", range(1000))}, "too many"),
        ({"grid": {"batch_size": [0.5]}}, r"grid\['batch_size'\]"),
        ({"data": lambda step: (A[:4], B[:4]), "batch_size": None}, "one batch"),
        ({"data": lambda step: A[4 * step : 4 * step + 4], "batch_size": None}, "one batch"),
        ({"data": lambda step: {"x": A}, "batch_size": None}, "one batch"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        swept(lambda *_: 0, counting, **options)


def test_a_jitted_method_a_reference_and_a_callback_work():
    seen, shift = [], jax.new_ref(jnp.ones(()))

    class Trainer:
        @functools.partial(jax.jit, static_argnums=0)
        def step(self, x, batch, key, hp):
            jax.debug.callback(seen.append, x)
            return x + shift[...], {"loss": x}

    for expected in 1, 2:
        shift[...] = float(expected)
        assert swept(lambda *_: 0.0, Trainer().step, {"rate": [1]}).best.x == expected * STEPS
    jax.effects_barrier()
    assert len(seen) == 2 * STEPS

    def writing(x, *_):
        shift[...] += 1
        return x, {"loss": x}

    with pytest.raises(ValueError, match="Keep that array in the state"):
        swept(lambda *_: 0.0, writing)


def test_a_schedule_free_optimiser_may_train_a_part():
    free, problem = optax.contrib.schedule_free_sgd(0.1), sk.Objective(optax.tree.norm)
    both = optax.partition({"a": free, "b": optax.sgd(0.0)}, {"a": "a", "b": "b"})
    found = sk.solve(problem, sk.Optax(both), x0={"a": 3.0, "b": 0.0}, steps=9).x
    close(found, [sk.solve(problem, sk.Optax(free), x0=3.0, steps=9).x, 0])
