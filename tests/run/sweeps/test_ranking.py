"""The order of runs, in pruning, `best`, the printout and the plots."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, same, watching_rounds

SQUARE = sk.Objective(jnp.square)


def descend(rates, problem=SQUARE, method=None, key="step_size", **options):
    options = {"x0": 1.0, "steps": 90, "output": "last", **options}
    return sk.sweep(problem, method or sk.SGD(), {key: rates}, **options)


def is_near(x):
    return (jnp.abs(x) < 0.01).astype(float)


@pytest.mark.parametrize("order", [1, -1])
def test_the_objective_breaks_ties_in_the_score_whatever_the_order(order):
    rates = np.geomspace(1e-5, 0.05, 9)[::order]
    runs = descend(rates, score=is_near, maximize=True, prune=sk.Halving())
    close(runs.best_params["step_size"], 0.05)
    assert runs.score[runs.best_index] == 1
    assert sorted(runs.steps[:, 0]) == [10] * 6 + [30] * 2 + [90]


@pytest.mark.parametrize("order", [1, -1])
def test_a_cut_waits_for_entries_that_cannot_be_told_apart(order):
    flat = sk.Objective(lambda x: jnp.minimum(x, 0.25))
    runs = descend([0.1, 0.2, 0.3][::order], flat, prune=sk.Halving())
    assert (runs.steps == 90).all()
    assert runs.best_params == {"step_size": 0.1}
    assert "all the entries tie" in str(runs)


def test_the_runners_up_go_on_when_the_survivor_diverges():
    method = sk.SGD(sk.schedules.WarmupCosine(1.0, 100, 400))
    options = {"method": method, "key": "step_size.peak", "steps": 400}
    runs = descend([0.001, 0.01, 3], prune=sk.Halving(first=10), **options)
    assert runs.status[2, 0] == sk.Status.DIVERGED
    assert runs.best_params == {"step_size.peak": 0.01}
    close(runs.x[1], descend([0.001, 0.01, 3], **options).x[1])


@pytest.mark.parametrize(
    "method",
    [
        sk.SGD(sk.schedules.WarmupCosine(0.1, 60, 90)),
        sk.SGD(lambda count: 0.1 * jnp.minimum(count, 60).astype(float) / 60),
        sk.Optax(optax.sgd, learning_rate=sk.schedules.WarmupCosine(0.1, 60, 90)),
        sk.Optax(optax.sgd, learning_rate=lambda k: 0.1 * jnp.minimum(k, 60).astype(float) / 60),
    ],
    ids=str,
)
def test_the_first_cut_follows_a_warm_up(method):
    problem = sk.Objective(lambda x, c: c * x**2, 1.0)
    runs = descend([0.1, 0.2, 0.3], problem, method, "problem.args.0", prune=sk.Halving())
    same(runs.steps[:, 0], np.array([70, 70, 90]))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_infinitely_good_score_wins(sign):
    runs = descend([0.1, 0.5, 0.01], score=lambda x: sign / x**2, maximize=sign > 0, steps=3)
    assert runs.best_params == {"step_size": 0.5}
    assert str(runs).splitlines()[2].split()[:2] == ["0.5", str(sign * np.inf)]


def test_the_spread_is_the_samples_and_the_band_is_labelled():
    problem = sk.FiniteSum(lambda x, y: (x - y) ** 2, np.arange(9.0))
    runs = descend([0.1], problem, seeds=3)
    assert str(runs).splitlines()[2].split()[2] == f"{np.std(np.asarray(runs.value), ddof=1):.2g}"
    assert len(str(descend([0.1], problem)).splitlines()[2].split()) == 3
    assert "10–90% of seeds" in [
        text.get_text() for text in sk.plot.convergence(runs).get_legend().texts
    ]


def test_halving_compiles_the_step_for_two_shapes_at_most():
    problem = sk.Objective(lambda x: jnp.sum(x**4))
    with watching_rounds() as rounds:
        descend(np.geomspace(1e-4, 0.1, 27), problem, seeds=2, steps=270, prune=sk.Halving())
    assert len({runs for _, _, runs in rounds}) <= 2
