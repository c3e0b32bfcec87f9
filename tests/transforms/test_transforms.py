import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, same, toy

pytestmark = pytest.mark.compatibility

T, BALL, L1 = sk.transforms, sk.sets.L2Ball(1.0), sk.penalties.L1(0.05)
SIMPLEX, ENTROPY, METRIC = sk.sets.Simplex(), sk.mirrors.Entropy(), jnp.arange(1.0, 6)
# Each optimiser as a function of its rate, and the method and the geometry that it equals.
FORMS = {
    "project": (
        lambda rate: optax.chain(optax.sgd(rate), T.project(BALL)),
        sk.SGD(0.3),
        None,
        BALL,
    ),
    "prox": (
        lambda rate: optax.chain(optax.sgd(rate), T.prox(L1, rate, BALL)),
        sk.SGD(0.3),
        L1,
        BALL,
    ),
    "mirror": (
        lambda rate: T.mirror_descent(rate, sk.mirrors.PNorm(), SIMPLEX),
        sk.MirrorDescent(0.3, sk.mirrors.PNorm()),
        None,
        SIMPLEX,
    ),
    "entropy": (T.exponentiated_gradient, sk.ExponentiatedGradient(0.3), None, SIMPLEX),
    "adagrad": (lambda rate: T.adagrad(rate, BALL, L1), sk.AdaGrad(0.3), L1, BALL),
    "norm": (
        lambda rate: T.adagrad_norm(rate, mirror=ENTROPY),
        sk.AdaGradNorm(0.3, mirror=ENTROPY),
        None,
        SIMPLEX,
    ),
    "dog": (lambda rate: T.dog(100 * rate, BALL, L1), sk.DoG(30.0), L1, BALL),
    "dual": (lambda rate: T.dual_averaging(rate, BALL, L1), sk.DualAveraging(0.3), L1, BALL),
    "fista": (lambda rate: T.fista(rate, BALL, L1), sk.FISTA(0.3), L1, BALL),
    "accelerated": (
        lambda rate: T.accelerated_sgd(rate, BALL, L1),
        sk.AcceleratedSGD(0.3),
        L1,
        BALL,
    ),
    "frank-wolfe": (lambda rate: T.frank_wolfe(rate, BALL), sk.FrankWolfe(0.3), None, BALL),
    "metric": (
        lambda rate: T.variable_metric(rate, 2.0, BALL),
        sk.VariableMetric(0.3, 2.0),
        None,
        BALL,
    ),
}
LOSS, START = sk.LinearModel(*toy(), sk.losses.Logistic()).value, jnp.full(5, 0.2)


def train(optimizer, params, loss=LOSS, steps=8):
    def step(carry, _):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), length=steps)[0]


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.slow
def test_equals_its_method_inside_every_wrapper(name):
    build, method, penalty, constraint = FORMS[name]
    problem, pair = (
        sk.Objective(LOSS, (), penalty=penalty, constraint=constraint),
        {"w": START, "free": START},
    )

    def pair_loss(params):
        return LOSS(params["w"]) + params["free"].sum()

    @jax.jit
    def everything(rate):
        plain, state = train(build(rate), START)
        answer = T.get_iterate(state) if name in ("fista", "accelerated") else plain
        own = jax.lax.fori_loop(
            0, 8, lambda _, s: method.step(problem, s), method.init(problem, START)
        )
        injected = optax.inject_hyperparams(lambda learning_rate: build(learning_rate))(rate)
        masked = optax.masked(build(rate), {"w": True, "free": False})
        parts = optax.multi_transform({0: build(rate), 1: optax.sgd(1.0)}, {"w": 0, "free": 1})
        wrapped = [
            train(injected, START)[0],
            train(masked, pair, pair_loss)[0]["w"],
            train(parts, pair, pair_loss)[0]["w"],
            train(optax.MultiSteps(build(rate), 2), START, steps=16)[0],
            jax.vmap(lambda rate: train(build(rate), START)[0])(jnp.stack([rate / 2, rate]))[1],
        ]
        return (answer, wrapped), (own.x, [plain] * 5)

    with jax.numpy_dtype_promotion("standard"):  # optax's wrappers mix dtypes.
        close(*everything(0.3))


def test_a_schedule_and_an_average_inside_a_chain():
    optimizer = optax.chain(T.adagrad(optax.constant_schedule(1.0)), T.average(power=1.0, start=2))
    _, state = train(optimizer, jnp.zeros(1), lambda x: -x.sum(), steps=200)
    x, k = np.cumsum(1 / np.sqrt(np.arange(1, 201))), np.arange(1, 199)
    close(T.get_average(state), np.average(x[2:], weights=k))


def test_the_average_of_many_steps_is_accurate():
    optimizer = optax.chain(optax.sgd(2.0), T.average())
    _, state = train(optimizer, jnp.float32(999.5), lambda x: (x - 1000.125) ** 2 / 2, steps=10**6)
    assert abs(T.get_average(state) - 1000.125) < 1e-3


def test_other_leaves_and_missing_params():
    params = {"w": jnp.full(2, 3, jnp.bfloat16), "n": jnp.int32(2), "none": None}
    for optimizer in T.project(sk.sets.LinfBall()), T.adagrad(0.0, sk.sets.LinfBall()):
        updates, _ = optimizer.update(
            jax.tree.map(jnp.zeros_like, params), optimizer.init(params), params
        )
        assert updates["w"].dtype == jnp.bfloat16
        same(optax.apply_updates(params, updates), {"w": np.ones(2), "n": 2, "none": None})
        with pytest.raises(ValueError, match="needs the parameters"):
            optimizer.update(params, optimizer.init(params))


@pytest.mark.parametrize("reducer", [sk.transforms.svrg, sk.transforms.saga])
def test_variance_reduction_gives_the_order_that_is_right(reducer):
    problem = sk.FiniteSum(lambda x, y: (x["a"] + x["b"] - y) ** 2, np.float32([1, 3]))
    x, inner = {"a": 0.0, "b": 0.0}, optax.chain(reducer(problem), optax.sgd(0.1))
    for wrong in (
        optax.MultiSteps(inner, 4),
        optax.masked(inner, {"a": True, "b": False}),
        optax.multi_transform({0: inner, 1: optax.sgd(0.1)}, {"a": 0, "b": 1}),
    ):
        with pytest.raises(ValueError, match=r"Write optax\.chain\(sk\.transforms\.s"):
            wrong.init(x)
    right = optax.chain(reducer(problem), optax.MultiSteps(optax.sgd(0.1), 4))

    def step(carry, row):
        g = problem.grad(carry[0], row[None])
        updates, state = right.update(g, carry[1], carry[0], batch=row[None])
        return (optax.apply_updates(carry[0], updates), state), None

    x, rows = jax.tree.map(jnp.float32, x), np.random.default_rng(0).integers(2, size=400)
    with jax.numpy_dtype_promotion("standard"):
        x = jax.lax.scan(step, (x, right.init(x)), rows)[0][0]
    close(x["a"] + x["b"], 2.0)
