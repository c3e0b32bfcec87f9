import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.fitting.drift import drift
from sgdkit.fitting.intervals import critical_value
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


@pytest.mark.slow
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
@pytest.mark.slow
def test_what_the_theory_does_not_cover_is_refused(problem, method, message):
    with pytest.raises(ValueError, match=message):
        sk.confidence_intervals(problem, method, x0=jnp.zeros(3), steps=2000)


def weak_column(scale):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(20_000, 3)) * [1, 1, scale]
    return A, A @ [1, -0.5, 2] + rng.normal(size=20_000)


def weak_sample(key):
    a, noise = jnp.split(jax.random.normal(key, (4,)) * jnp.array([1, 1, 0.1, 1]), [3])
    return a, a @ jnp.array([1, -0.5, 2]) + noise[0]


SLOW = sk.SGD(sk.schedules.Power(0.2, 0.6))


@pytest.mark.filterwarnings("error")
def test_a_run_that_is_still_drifting_is_warned_of():
    with pytest.warns(UserWarning, match=r"still drifting.*entry 2"):
        found = sk.confidence_intervals(
            sk.LinearModel(*weak_column(0.1), sk.losses.Squared()), SLOW
        )
    assert found.upper[2] < 1
    for seed in range(20):
        problem = sk.LinearModel(*weak_column(1), sk.losses.Squared())
        sk.confidence_intervals(problem, SLOW, seed=seed)


@pytest.mark.parametrize("source", ["samples", "arrays", "batches"])
@pytest.mark.slow
def test_drift_is_seen_in_every_source_of_data(source):
    A, b = weak_column(0.1)
    problem, options = {
        "samples": (sk.Expectation(squared, weak_sample), {"steps": 20_000, "seeds": 2}),
        "arrays": (sk.losses.Squared(), {"data": (A, b)}),
        "batches": (squared, {"data": zip(np.split(A, 2000), np.split(b, 2000), strict=True)}),
    }[source]
    with pytest.warns(UserWarning, match=r"still drifting.*entry 2"):
        sk.confidence_intervals(problem, SLOW, x0=jnp.zeros(3), **options)


def test_the_drift_is_the_error_of_a_run_without_noise():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0]
    H = rotation * np.r_[0.01, 0.03, np.linspace(0.5, 1, 28)] @ rotation.T
    iterates = [np.ones(30)]
    for k in range(1, 20_000):
        iterates.append(iterates[-1] - 0.2 * k**-0.6 * H @ iterates[-1])
    mean, problem = np.mean(iterates, 0), sk.Objective(lambda x, H: x @ H @ x / 2, (H,))
    close(drift(problem, SLOW.step_size, 20_000, jnp.ones(30), jnp.asarray(mean), 0.1), mean, 0.02)
