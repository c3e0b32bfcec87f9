"""What a sweep keeps of each run, through divergence, pruning and checkpoints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.engine import machine
from tests.helpers import close, same

START = {"x0": 1.0, "steps": 90, "output": "last"}
RATES = [0.01, 0.02, 0.03]


def gamble(x, key):
    """The gradient of x², but NaN for some seeds once x has fallen below 0.9."""
    return jnp.where((x < 0.9) & (jax.random.uniform(key) < 0.1), jnp.nan, 2 * x)


def descend(rates=RATES, **options):
    problem = sk.Objective(jnp.square)
    return sk.sweep(problem, sk.SGD(), {"step_size": rates}, **(START | options))


@pytest.mark.slow
def test_a_diverged_run_keeps_its_step_and_has_no_later_metrics_when_its_entry_goes_on():
    problem, grid = sk.Oracle(gamble, jnp.square), {"step_size": [0.01, 0.011]}
    options = {**START, "seeds": 8, "metrics": {"one": lambda x: jnp.ones(())}}
    runs = sk.sweep(problem, sk.SGD(), grid, prune=sk.Halving(2, 16), **options)
    early = (runs.status == sk.Status.DIVERGED) & (runs.steps <= 16)
    assert early.any(1).all()
    assert runs.steps.max() > 16
    assert np.isnan(runs.metrics["one"][early][:, runs.history.steps >= 16]).all()
    assert (runs.metrics["one"][early][:, 0] == 1).any()


def test_an_entry_that_diverged_more_often_ranks_lower_whatever_its_score():
    runs = sk.sweep(
        sk.Oracle(gamble, jnp.square),
        sk.SGD(),
        {"step_size": [0.001, 0.1]},
        seeds=8,
        **(START | {"steps": 6}),
    )
    lost = runs.status == sk.Status.DIVERGED
    assert 0 == lost[0].sum() < lost[1].sum() < 8
    assert runs.value[1].min() < runs.value[0].min()
    assert runs.best_params == {"step_size": 0.001}


def test_pruning_keeps_the_states_that_it_needs_when_memory_is_short(monkeypatch):
    expected = descend(prune=sk.Halving())
    monkeypatch.setattr(machine, "host_memory", lambda: 500)
    close(descend(prune=sk.Halving()).x, expected.x)


def test_integer_data_in_a_grid_stays_integer():
    problem = sk.Objective(lambda x, index: (x - jnp.arange(5.0)[index]) ** 2, (np.int32(0),))
    runs = sk.sweep(problem, sk.SGD(0.5), {"problem.args.0": np.int32([1, 3])}, **START)
    same(runs.x[:, 0], np.array([1, 3]))


@pytest.mark.parametrize(
    "change",
    [
        {"init": lambda key: jnp.full((), 2.0)},
        {"metrics": {"other": jnp.abs}},
        {"prune": sk.Halving(first=20)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_checkpoint_refuses_other_starts_metrics_and_cuts(change, tmp_path):
    options = {"x0": None, "init": lambda key: jnp.ones(()), "metrics": {"size": jnp.abs}}
    options |= {"prune": sk.Halving(first=10), "checkpoint": tmp_path}
    descend(**options)
    with pytest.raises(ValueError, match="cannot be used"):
        descend(**(options | change))
