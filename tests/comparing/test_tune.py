import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, no_compilation, optimum, same, toy

A, B = toy(200)


def squares(scale):
    return sk.LinearModel(np.float32(scale) * A, B, sk.losses.Squared())


def least(runs):
    return float(np.mean(runs.value, 1).min())


@pytest.mark.parametrize("steps", [100, 1000])
@pytest.mark.slow
def test_it_matches_a_fine_grid_at_any_scale_with_one_program(steps):
    method, options = sk.SGD(batch_size=4), {"steps": steps, "seeds": 3}
    best = optimum(squares(1))
    grid = least(
        sk.sweep(squares(1), method, {"step_size": np.geomspace(1e-6, 1e6, 97)}, **options)
    )
    sk.tune(squares(1), method, **options)
    # At the ends, every step of the first round diverges, or none moves.
    for scale in 1e9, 1e4, 1, 1e-4, 1e-9:
        with no_compilation():
            runs = sk.tune(squares(scale), method, **options)
        assert least(runs) - best < 1.25 * (grid - best), scale
        assert (np.diff(runs.grid["step_size"]) > 0).all()
    close(
        runs.best.value,
        sk.solve(squares(scale), runs.best.method, steps=steps, seed=runs.best_index[1]).value,
    )


@pytest.mark.slow
def test_a_linear_rate_is_followed_to_the_edge_of_stability():
    problem = sk.Objective(lambda x: (100 * x[0] ** 2 + x[1] ** 2) / 2)
    runs = sk.tune(problem, sk.GradientDescent(), x0=jnp.ones(2), steps=200)
    steps = np.linspace(0.01, 0.02, 10_001)
    assert runs.best.value < 1.6 * np.min(50 * (1 - 100 * steps) ** 400 + (1 - steps) ** 400 / 2)


@pytest.mark.slow
def test_a_plateau_of_long_steps_does_not_hide_the_best():
    problem = sk.LinearModel(A, B, sk.losses.Hinge(), constraint=sk.sets.L2Ball(1.0))
    options, best = {"steps": 1000, "seeds": 3}, optimum(problem)
    grid = sk.sweep(problem, sk.SGD(), {"step_size": np.geomspace(1e-6, 1e6, 97)}, **options)
    assert least(sk.tune(problem, sk.SGD(), **options)) - best < 1.25 * (least(grid) - best)


@pytest.mark.parametrize(
    ("method", "key"),
    [
        (sk.Optax(optax.sgd), "learning_rate"),
        (sk.SGD(sk.schedules.InverseSqrt()), "step_size.initial"),
    ],
)
@pytest.mark.slow
def test_it_finds_the_number_that_scales_the_steps(method, key):
    runs = sk.tune(sk.Objective(lambda x: 50 * x**2), method, x0=1.0, steps=1, output="last")
    assert 0.008 < runs.best_params[key] < 0.0125


@pytest.mark.slow
def test_another_key_a_score_pruning_and_checkpoints(tmp_path):
    problem = sk.Objective(lambda x: (x - 1) ** 2 / 2, penalty=sk.penalties.SquaredL2(1.0))
    options = {"key": "problem.penalty.strength", "x0": 0.0, "steps": 27, "prune": sk.Halving()}
    options |= {"score": lambda x: -jnp.abs(x - 0.2), "maximize": True, "checkpoint": tmp_path}
    runs = sk.tune(problem, sk.GradientDescent(1.0), **options)
    assert 3.3 < runs.best_params["problem.penalty.strength"] < 4.8
    same(sk.tune(problem, sk.GradientDescent(1.0), **options).score, runs.score)
    bounded = sk.tune(problem, sk.Adam(0.1), key="b1", x0=0.0, steps=5)
    assert bounded.grid["b1"].max() < 1


def test_bad_input():
    problem, options = sk.Objective(jnp.square), {"x0": 1.0, "steps": 2}
    with pytest.raises(ValueError, match="use an optax factory"):
        sk.tune(problem, sk.Optax(optax.adam(0.1)), **options)
    with pytest.raises(ValueError, match="is compiled in"):
        sk.tune(problem, sk.SGD(), key="batch_size", **options)
    with pytest.raises(ValueError, match="key to tune"):
        sk.tune(problem, sk.SGD(), grid={"step_size": [1]}, **options)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda: sk.tune(problem, sk.SGD(), **options))()
    with pytest.raises(ValueError, match="the loader is an iterator"):
        sk.tune(sk.Training(jnp.sum, iter([A])), sk.SGD(), **options)
