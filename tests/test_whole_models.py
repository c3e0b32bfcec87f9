"""Parameters with functions, keys and settings among them behave as their floats alone do."""

import array

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import pandas as pd
import pytest

import sgdkit as sk
from tests.helpers import close, toy

pytestmark = pytest.mark.filterwarnings("ignore:x0 holds random keys")

A, B = toy()
BALL, L1 = sk.sets.L1Ball(0.3), sk.penalties.L1(0.05)


class Model(eqx.Module):
    weights: jax.Array
    activation: object = None
    key: object = None
    count: object = None
    rate: object = None


BARE = Model(jnp.full(5, 0.2))
WHOLE = Model(BARE.weights, jnp.tanh, jax.random.key(3), jnp.int32(7), 2.0)


def error(model, row):
    return (row[0] @ model.weights - row[1]) ** 2 / 2


def fit(**parts):
    return sk.FiniteSum(error, (A, B), **parts)


def shaped(model, value):
    return jax.tree.map(lambda _: value, eqx.filter(model, eqx.is_inexact_array))


def by_optax(optimizer):
    return lambda model: sk.solve(fit(), sk.Optax(optimizer), x0=model, steps=20).x


def by_masked_optax(model):
    optimizer = optax.adamw(0.1, weight_decay=1.0, mask=lambda _: shaped(model, True))
    return by_optax(optimizer)(model)


def by_chain(model):
    optimizer = optax.chain(sk.transforms.adam(0.1, penalty=L1), sk.transforms.project(BALL))
    g = eqx.filter_grad(error)(model, (A[0], B[0]))
    return eqx.apply_updates(model, optimizer.update(g, optimizer.init(g), model)[0])


def by_sweep(model):
    rates = {"learning_rate": [0.01, 0.1]}
    return sk.sweep(fit(), sk.Optax(optax.adam), rates, x0=model, steps=20).best.x


def by_path(model):
    path = sk.path(fit(penalty=L1), values=3, x0=model, cv=2)
    assert path.to_frame().nonzero[0] == 0
    return path.best.x


def by_intervals(model):
    method = sk.SGD(sk.schedules.Power(0.1, 0.6))
    return sk.confidence_intervals(fit(), method, x0=model).upper


def by_play(model):
    played = sk.online.play(sk.SGD(0.1), error, (A, B), model, BALL)
    assert played.best.x.activation is model.activation
    return played.x


QUICK = {
    "adam": by_optax(optax.adam(0.1)),
    "project": BALL.project,
    "prox": lambda model: L1.prox(model, 1.0, BALL),
    "bounds": lambda model: sk.sets.Box(shaped(model, -0.1), shaped(model, 0.1)).project(model),
    "grad": lambda model: fit().grad(model),
    "chain": by_chain,
}
SLOW = {
    "noise": by_optax(optax.chain(optax.add_noise(0.1, 0.5, 0), optax.sgd(0.1, 0.9))),
    "schedule-free": by_optax(optax.contrib.schedule_free_sgd(0.1)),
    "mask": by_masked_optax,
    "sweep": by_sweep,
    "path": by_path,
    "intervals": by_intervals,
    "play": by_play,
    "learner": lambda model: sk.online.Learner(sk.SGD(0.1), error, model).update((A[0], B[0])).x,
}


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)])
def test_only_the_floats_change(name):
    whole, bare = map((QUICK | SLOW)[name], (WHOLE, BARE))
    close(whole.weights, bare.weights)
    assert (bare.weights != BARE.weights).any()
    assert (whole.activation, whole.count, whole.rate) == (jnp.tanh, 7, 2.0)
    assert whole.key == WHOLE.key


@pytest.mark.slow
def test_a_saved_model_opens_without_its_class(tmp_path):
    runs = sk.sweep(fit(), sk.SGD(0.1), x0=WHOLE, seeds=2, steps=5)
    runs.save(tmp_path / "runs")
    loaded = sk.load(tmp_path / "runs").best.x
    close(loaded["weights"], runs.best.x.weights)
    assert loaded["rate"] == 2.0


def test_a_setting_is_not_counted_as_a_parameter():
    close(L1.value(WHOLE), 0.05)
    assert sk.sets.L1Ball(1.5).contains(WHOLE)


def test_a_switch_keeps_its_truth_in_a_state():
    state = sk.SGD(0.1).init(fit(), Model(BARE.weights, rate=False))
    assert not state.x.rate


def test_none_does_not_stand_for_a_float():
    with pytest.raises(ValueError, match="do not fit parameters"):
        sk.sets.Box({"a": 0.0, "b": None}, 1.0).project({"a": 2.0, "b": 2.0})


@pytest.mark.parametrize("start", [pd.Series([1.0, 3.0]), array.array("d", [1, 3]), range(1, 4, 2)])
def test_what_converts_to_an_array_is_no_setting(start):
    close(sk.sets.Simplex().project(start), jnp.array([0.0, 1.0]))
    close(sk.Objective(jnp.sum).value(start), 4.0)


def test_a_key_can_be_printed():
    assert "key<fry>[]" in repr(sk.Objective(lambda x, key: x, args=(WHOLE.key,)))


@pytest.mark.slow
def test_a_method_can_be_checked_on_a_whole_model():
    sk.testing.check_method(sk.SGD(0.05), fit(), WHOLE)


def test_a_path_refuses_a_model_with_state():
    training = sk.Training(lambda x, state, batch, key: (x**2, state), A, penalty=L1)
    with pytest.raises(ValueError, match=r"Use sk\.sweep"):
        sk.path(training, x0=(0.0, None))
