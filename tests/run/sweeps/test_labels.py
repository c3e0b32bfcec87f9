"""A sweep's runs are shown, saved and resumed under the values that they ran with."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, same

PROBLEM = sk.FiniteSum(lambda x, y: (x - y) ** 2, np.arange(8.0))


def swept(grid, method=None, **options):
    start = {} if "state" in options else {"x0": 1.0}
    return sk.sweep(PROBLEM, method or sk.SGD(0.1), grid, **({"steps": 5} | start | options))


@pytest.mark.slow
def test_a_constant_in_place_of_a_schedule_is_warned_of_and_shown():
    method = sk.Optax(optax.sgd, learning_rate=sk.schedules.WarmupCosine(0.1, 2, 5))
    with pytest.warns(UserWarning, match=r"sweep 'learning_rate\.peak'"):
        heading = str(swept({"learning_rate": [0.1, 0.2]}, method)).splitlines()[0]
    assert "learning_rate=swept), output 'last'" in heading
    assert "WarmupCosine(peak=swept, warmup_steps=2" in str(
        swept({"learning_rate.peak": [0.1]}, method)
    )
    assert "output 'mean'" in str(swept(None))


@pytest.mark.parametrize(
    ("grid", "method", "labels"),
    [
        ({"batch_size": jnp.array([4, 8])}, None, [4, 8]),
        (
            {"optimizer": [optax.sgd(0.1, 0.9), optax.scale(-0.1), optax.scale(-0.2)]},
            sk.Optax(optax.sgd(0.1)),
            ["trace + scale", "scale #1", "scale #2"],
        ),
    ],
)
@pytest.mark.slow
def test_values_are_shown_and_saved_by_value_or_name(grid, method, labels, tmp_path):
    runs = swept(grid, method)
    runs.save(tmp_path / "runs")
    for result in runs, sk.load(tmp_path / "runs"):
        assert list(result.to_frame()[next(iter(grid))]) == labels


def test_dicts_are_shown_by_their_values():
    problem = sk.Objective(lambda x, own: (x - own["c"]) ** 2, ({"c": 0.0},))
    runs = sk.sweep(
        problem, sk.SGD(0.1), {"problem.args.0": [{"c": 1.0}, {"c": 2.5}]}, x0=0.0, steps=2
    )
    assert list(runs.to_frame()["problem.args.0"]) == ["{'c': 1}", "{'c': 2.5}"]


def test_a_state_keeps_its_seeds_and_warns_of_other_values():
    state = swept({"step_size": [0.1, 0.2]}, seeds=[3, 4]).state
    with pytest.raises(ValueError, match=r"seeds=\[3, 4\]"):
        swept({"step_size": [0.1, 0.2]}, seeds=2, state=state)
    with pytest.warns(UserWarning, match=r"'step_size' from \[0.1, 0.2\] to \[0.2, 0.1\]"):
        swept({"step_size": [0.2, 0.1]}, seeds=[3, 4], state=state)


def test_the_others_go_on_from_a_state_in_which_a_whole_tile_diverged():
    grid = {"step_size": [100, 0.01]}
    first = swept(grid, steps=2000, tile_size=1)
    more, whole = (
        swept(grid, state=first.state, steps=50, tile_size=1),
        swept(grid, steps=2050, tile_size=1),
    )
    same((more.status, more.steps, more.x[1]), (whole.status, whole.steps, whole.x[1]))


@pytest.mark.slow
def test_optax_schedules_as_values():
    schedules = [optax.constant_schedule(0.1), optax.linear_schedule(0.2, 0.2, 9)]
    with jax.numpy_dtype_promotion("standard"):
        runs = swept({"learning_rate": schedules}, sk.Optax(optax.sgd))
    close(runs.x, swept({"step_size": [0.1, 0.2]}, output="last").x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [sk.Training, sk.FiniteSum])
def test_a_model_with_shared_layers_has_a_start_for_each_seed(kind):
    def build(key):
        layers = [eqx.nn.Linear(1, 1, key=own) for own in jax.random.split(key)]
        return eqx.nn.Shared(layers, lambda own: own[1].weight, lambda own: own[0].weight)

    def loss(model, row):
        return jnp.sum(model()[1](model()[0](row)) ** 2)

    problem, init = sk.FiniteSum(loss, np.ones((4, 1))), build
    if kind is sk.Training:
        problem = sk.Training(lambda m, _, rows, key: (loss(m, rows[0]), None), np.ones((4, 1)))

        def init(key):
            return build(key), None

    runs = sk.sweep(problem, sk.SGD(0.1), init=init, seeds=2, steps=3)
    close(runs[1].value, sk.solve(problem, sk.SGD(0.1), init=init, seed=1, steps=3).value)
    assert runs.value[0] != runs.value[1]


def test_an_init_that_draws_with_numpy_gives_each_seed_its_own_start():
    rng = np.random.default_rng(0)
    problem = sk.Training(lambda w, _, rows, key: (w @ w, None), np.ones(4))
    runs = sk.sweep(
        problem, sk.SGD(0.0), init=lambda _: (rng.normal(size=2), None), seeds=2, steps=1
    )
    assert (runs.x[0] != runs.x[1]).all()
