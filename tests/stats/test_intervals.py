import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.stats.intervals import critical_value
from tests.helpers import close, toy

TRUTH, METHOD = jnp.array([1.0, -0.5, 0.25]), sk.SGD(sk.schedules.Power(0.5, 0.55))


def uneven(key):
    a, noise = jnp.split(jax.random.normal(key, (4,)), [3])
    return a, a @ TRUTH + (0.2 + jnp.abs(a[0])) * noise[0]


def labelled(key):
    first, second = jax.random.split(key)
    a = jax.random.normal(first, (3,))
    return a, jnp.sign(a @ TRUTH + jax.random.logistic(second))


def squared(x, row):
    return (row[0] @ x - row[1]) ** 2 / 2


def logistic(x, row):
    return jax.nn.softplus(-row[1] * (row[0] @ x))


@pytest.mark.parametrize(
    ("loss", "sampler", "rate", "steps"),
    # The intervals are asymptotic, and the logistic loss, being flatter, takes longer to get there.
    [(squared, uneven, 0.5, 30_000), (logistic, labelled, 2.0, 80_000)],
)
@pytest.mark.slow
@pytest.mark.optimised
def test_the_intervals_cover_the_truth(loss, sampler, rate, steps):
    problem, method = sk.Expectation(loss, sampler), sk.SGD(sk.schedules.Power(rate, 0.55))
    found = sk.confidence_intervals(problem, method, x0=jnp.zeros(3), steps=steps, seeds=250)
    assert found.lower.dtype == np.float32
    assert 0.925 < np.mean((found.lower < TRUTH[None]) & (TRUTH[None] < found.upper)) < 0.975


def test_the_critical_values_are_the_published_ones():
    close([critical_value(level) for level in (0.9, 0.95, 0.98)], [5.323, 6.747, 8.613], 1e-4)


def test_one_pass_over_a_stream_equals_the_formula_far_from_zero():
    y, x, iterates = np.float32(1000 + np.random.default_rng(0).normal(size=50_000)), 1000.0, []
    for k, row in enumerate(y.tolist(), 1):
        iterates.append(x)
        x -= 0.5 * k**-0.55 * (x - row)
    s = np.arange(1, len(y) + 1)
    means = np.cumsum(iterates) / s
    half = 6.747 * np.sqrt(np.sum((s * (means - means[-1])) ** 2) / len(y) ** 3)
    found = sk.confidence_intervals(
        lambda x, y: (x - y) ** 2 / 2, METHOD, data=y, x0=1000.0, shuffle=False
    )
    close(found.x, means[-1], 1e-6)
    close((found.upper - found.lower) / (2 * half), 1, 0.01)


def test_a_data_set_is_passed_over_once():
    A, b = jax.vmap(uneven)(jax.random.split(jax.random.key(0), 20_000))
    problem = sk.LinearModel(A, b, sk.losses.Squared())
    found = sk.confidence_intervals(problem, METHOD, level=0.999)
    assert ((found.lower < TRUTH) & (found.upper > TRUTH) & (found.upper - found.lower < 0.3)).all()
    with pytest.raises(ValueError, match="one pass"):
        sk.confidence_intervals(problem, METHOD, steps=20_001)


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (sk.Expectation(squared, uneven), sk.SGD(0.1), "½ < a < 1"),
        (sk.Expectation(squared, uneven), sk.SGD(sk.schedules.Power(0.5, 1.0)), "½ < a < 1"),
        (sk.Expectation(squared, uneven), sk.AdaGrad(METHOD.step_size), "must be stochastic SGD"),
        (sk.Expectation(squared, uneven, penalty=sk.penalties.L1(0.1)), METHOD, "kink"),
        (sk.LinearModel(*toy(d=3), sk.losses.Hinge()), METHOD, "kink"),
        (sk.Expectation(squared, uneven, constraint=sk.sets.NonNegative()), METHOD, "boundary"),
        (sk.Objective(jnp.sum), METHOD, "random samples"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(problem, method, message):
    with pytest.raises(ValueError, match=message):
        sk.confidence_intervals(problem, method, x0=jnp.zeros(3), steps=2000)
