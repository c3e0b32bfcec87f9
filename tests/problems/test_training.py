"""`Training`, against loops written by hand."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx

import sgdkit as sk
from sgdkit.core import random
from sgdkit.core.count import Count
from sgdkit.problems.examples import draw
from tests.helpers import close, same, toy

A, B = toy()


def loss(w, state, batch, key, noise=0.0):
    """Its state is the running mean of the rows, the number of steps, and the last key."""
    rows = batch[0] + noise * jax.random.normal(key, batch[0].shape)
    new = {
        "mean": 0.9 * state["mean"] + 0.1 * rows.mean(0),
        "steps": state["steps"] + 1,
        "key": key,
    }
    return jnp.mean(((rows - state["mean"][None]) @ w - batch[1]) ** 2), new


def init(key):
    return jax.random.normal(key, (5,)), {"mean": jnp.zeros(5), "steps": 0, "key": key}


PROBLEM = sk.Training(loss, (A, B), 0.1)


@pytest.mark.parametrize("method", [sk.SGD(0.1, 4), sk.SGD(0.1, 4, reshuffle=True)], ids=str)
@pytest.mark.slow
def test_a_run_equals_a_loop_by_hand(method):
    (w, state), keys = init(jax.random.key(3)), set()
    for k in range(12):
        rows, bits = draw(PROBLEM, random.seed_bits(3), Count.of(k), 4, method.reshuffle)
        key = jax.random.wrap_key_data(bits)
        g, state = jax.grad(loss, has_aux=True)(w, state, (A[rows], B[rows]), key, 0.1)
        w, keys = w - 0.1 * g, keys | {tuple(bits.tolist())}
    solution = sk.solve(PROBLEM, method, init=init, steps=5, seed=3)
    solution = sk.solve(PROBLEM, method, state=solution.state, steps=7)
    close((solution.x, solution.model_state["mean"]), (w, state["mean"]))
    assert solution.model_state["steps"] == len(keys) == 12
    assert solution.model_state["key"] == key


@pytest.mark.parametrize(
    ("rows", "size"), [(40, 24), (40, 64), (700, 24), (700, 100), (40, "full")]
)
def test_the_loss_sees_only_the_methods_batches_and_value_weighs_its_rows_alike(rows, size):
    def error(w, _, batch, key):
        assert len(batch) == (rows if size == "full" else size)
        return jnp.mean((w - batch) ** 2), None

    data = np.arange(rows, dtype=np.float32) ** 2 / rows**2
    fixed = data[np.linspace(0, rows - 1, min(rows, 512)).round().astype(int)]
    solution = sk.solve(sk.Training(error, data), sk.SGD(0.01, size), x0=(1.0, None), steps=20)
    close(solution.value, np.mean((solution.x - fixed) ** 2), 1e-6)
    assert solution.history.value[-1] == solution.value


def test_the_history_is_the_mean_of_the_steps_own_losses_from_one_forward_pass():
    passes = []

    def error(w, count, batch, key):
        jax.debug.callback(lambda: passes.append(1))
        return w**2, count + 1

    problem = sk.Training(error, np.zeros(2), penalty=sk.penalties.L1(0.0))
    solution = sk.solve(problem, sk.SGD(0.1, 2), x0=(1.0, 0), steps=6, records=3)
    losses = 0.64 ** np.arange(7)
    close(solution.history.value, np.array([losses[:2].mean(), losses[2:4].mean(), losses[6]]))
    jax.effects_barrier()
    assert len(passes) == 6 + 1


@pytest.mark.slow
def test_a_sweep_gives_each_seed_its_start_and_equals_solve():
    runs = sk.sweep(
        PROBLEM, sk.SGD(0.1, 4), {"problem.args.0": [0.0, 0.1]}, init=init, seeds=2, steps=9
    )
    single = sk.solve(PROBLEM, sk.SGD(0.1, 4), init=init, seed=1, steps=9)
    close((runs[1, 1].x, runs[1, 1].model_state["mean"]), (single.x, single.model_state["mean"]))
    still = sk.sweep(
        PROBLEM, sk.SGD(0.0), {"problem.args.0": [0.0, 0.1]}, init=init, seeds=2, steps=1
    )
    same(still.x[0], np.stack([init(jax.random.key(seed))[0] for seed in (0, 1)]))
    same(still.x[0], still.x[1])


@pytest.mark.parametrize("output", ["mean", "best"])
@pytest.mark.slow
def test_every_output_comes_with_the_last_model_state(output):
    solution = sk.solve(PROBLEM, sk.SGD(0.1, 4), init=init, steps=9, output=output)
    assert solution.model_state["steps"] == 9


def test_a_step_takes_the_users_own_rows():
    start, method = init(jax.random.key(0)), sk.SGD(0.1)
    state = method.step(PROBLEM, method.init(PROBLEM, start), (A[:4], B[:4]))
    g = jax.grad(
        lambda w: loss(
            w, start[1], (A[:4], B[:4]), random.step_key(random.seed_bits(0), Count.of(0)), 0.1
        )[0]
    )
    close(state.x, start[0] - 0.1 * g(start[0]))

    labels = np.where(B > 0, "yes", "no")
    linear = sk.LinearModel(A, labels, sk.losses.Logistic())
    summed = sk.FiniteSum(lambda x, row: (x @ row[0] - row[1]) ** 2, (A, B))
    for problem, rows in (linear, (A[:4], labels[:4])), (summed, (A[:4], B[:4])):
        state = method.init(problem, jnp.ones(5))
        same(method.step(problem, state, rows), method.step(problem, state, jnp.arange(4)))
        with pytest.raises(ValueError, match="must be row numbers"):
            sk.SAGA(0.1).step(problem, state, rows)


def test_a_number_in_a_finite_sums_loss_is_swept():
    problem = sk.FiniteSum(lambda x, y, shift: (x - y - shift) ** 2, jnp.ones(3), args=0.0)
    runs = sk.sweep(
        problem, sk.SGD(0.5), {"problem.args.0": [1.0, 2.0]}, x0=0.0, steps=2, output="last"
    )
    close(runs.x[:, 0], np.array([2, 3]))


@pytest.mark.slow
def test_an_equinox_model_with_functions_and_settings(tmp_path):
    def build(key):
        layers = eqx.nn.MLP(5, "scalar", 8, 1, jnp.tanh, key=key), eqx.nn.Dropout(0.1)
        return eqx.nn.Sequential(layers[::-1]), None

    def error(model, _, batch, key):
        predictions = jax.vmap(lambda row, key: model(row, key=key))(
            batch[0], jax.random.split(key, len(batch[0]))
        )
        return jnp.mean((predictions - batch[1]) ** 2), None

    runs = sk.sweep(sk.Training(error, (A, B)), sk.Adam(0.03, 8), init=build, seeds=2, steps=200)
    model = runs.best.x
    assert model.layers[0].p == 0.1
    assert model.layers[1].activation is jnp.tanh
    assert jnp.mean(jnp.sign(jax.vmap(model.layers[1])(A)) == B) > 0.85
    runs.save(tmp_path / "runs")
    assert eqx.tree_equal(
        jax.device_get(sk.load(tmp_path / "runs", build(jax.random.key(9))).best.x),
        jax.device_get(model),
    )

    plain = sk.FiniteSum(lambda mlp, row: (mlp(row[0]) - row[1]) ** 2, (A, B))
    assert sk.solve(plain, sk.SGD(0.03, 8), x0=model.layers[1], steps=50).value < 0.5


@jax.numpy_rank_promotion("allow")
@pytest.mark.slow
def test_batch_statistics_are_learnt_in_flax():
    norm, rows = linen.BatchNorm(momentum=0.8), 3 + 2 * A

    def error(params, statistics, batch, key):
        variables = {"params": params, **statistics}
        z, statistics = norm.apply(variables, batch, False, mutable=["batch_stats"])
        return jnp.mean((z - 1) ** 2), statistics

    variables = norm.init(jax.random.key(0), rows, False)
    start = variables["params"], {"batch_stats": variables["batch_stats"]}
    solution = sk.solve(sk.Training(error, rows), sk.SGD(1.0, 512), x0=start, steps=50)
    close(solution.model_state["batch_stats"]["mean"], rows.mean(0), 0.03)
    close(solution.x["bias"], np.ones(5), 1e-3)


@pytest.mark.parametrize(
    "extra", [{"batch_stats": jnp.ones(2)}, {"key": jax.random.key(0)}, nnx.BatchStat(jnp.ones(2))]
)
def test_a_finite_sum_with_model_state_points_to_training(extra):
    problem = sk.FiniteSum(lambda x, y: (x[0] - y) ** 2, jnp.ones(3))
    with pytest.warns(UserWarning, match=r"Use sk\.Training"):
        sk.solve(problem, sk.SGD(0.1), x0=(0.0, extra), steps=1)


def test_a_dict_of_parts_fits_a_flax_state():
    params = nnx.state(nnx.Linear(5, 2, bias_init=nnx.initializers.constant(-3), rngs=nnx.Rngs(0)))
    product = sk.sets.Product({"kernel": sk.sets.NonNegative(), "bias": None})
    penalty = sk.penalties.Separable({"kernel": sk.penalties.L1(0.1), "bias": None})
    new = penalty.prox(product.project(params), 1.0, product)
    close(new["kernel"][...], np.maximum(params["kernel"][...] - 0.1, 0))
    close(new["bias"][...], np.full(2, -3))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda w, state, batch, key: w.sum(), r"must return \(value, model_state\)"),
        (lambda w, state, batch, key: (w, state), "must return one number"),
        (
            lambda w, s, batch, key: (w.sum(), {**s, "mean": batch[0]}),
            r"\['mean'\] changed from \(5,\)",
        ),
    ],
)
def test_a_bad_loss_is_named(bad, message):
    for run in sk.solve, sk.sweep:
        with pytest.raises((TypeError, ValueError), match=message):
            run(sk.Training(bad, (A, B)), sk.SGD(0.1), init=init, steps=1)


@pytest.mark.slow
def test_a_tuple_of_parameters_with_no_state_is_restored_from_its_template(tmp_path):
    start = (jnp.ones(5), jnp.ones(())), None

    def error(params, _, batch, key):
        return jnp.mean((batch[0] @ params[0] + params[1] - batch[1]) ** 2), None

    runs = sk.sweep(sk.Training(error, (A, B)), sk.SGD(0.05, 8), x0=start, seeds=2, steps=5)
    runs.save(tmp_path / "runs")
    assert eqx.tree_equal(sk.load(tmp_path / "runs", start).x, jax.device_get(runs.x))


def test_batch_statistics_among_the_parameters_get_a_warning():
    variables = {"params": jnp.ones(5), "batch_stats": jnp.ones(5)}
    problem = sk.Training(lambda v, _, batch, key: (jnp.mean(batch @ v["params"]), None), A)
    with pytest.warns(UserWarning, match="Move them to model_state"):
        sk.solve(problem, sk.SGD(0.1), x0=(variables, None), steps=1)
