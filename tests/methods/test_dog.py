import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import sgdkit as sk
from tests.helpers import batches, close, minimize, same, toy

FORMS = [{}, {"weighted": True}, {"diagonal": True}]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_each_form_is_its_formula(form, x64):
    A, b = toy(dtype=np.float64)
    problem = sk.LinearModel(A, b, sk.losses.Squared(), constraint=sk.sets.LinfBall(0.3))
    method, order = sk.DoG(0.8, 4, **form), np.inf if "diagonal" in form else 2
    x = x0 = mean = np.full(5, 0.1)
    r, total = 1e-6 * (1 + np.linalg.norm(x0, order)), 0
    for k, rows in enumerate(batches(problem, method, 300), 1):
        g = A[rows].T @ (A[rows] @ x - b[rows]) / 4
        r = max(r, np.linalg.norm(x - x0, order))
        weight = r if "weighted" in form else 1
        total += weight**2 * (g * g if "diagonal" in form else g @ g)
        x = np.clip(x - 0.8 * weight * r * g / np.sqrt(total), -0.3, 0.3)
        mean = mean + 9 / (k + 8) * (x - mean)
    solution = sk.solve(problem, method, x0=x0, steps=300)
    close((solution.state.x, solution.x), (x, mean), 1e-8)
    assert np.abs(x).max() > 0.2


VENDOR = sk.Expectation(
    lambda x, demand: x - 4 * jnp.minimum(x, demand),
    lambda key: 1000 + 200 * jax.random.normal(key),
    constraint=sk.sets.NonNegative(),
)


@pytest.mark.slow
def test_the_automatic_solve_finds_a_far_minimiser_and_says_when_it_has_not():
    solution = sk.solve(VENDOR, x0=0.0)
    assert abs(solution.x / 1134.9 - 1) < 0.01
    assert "travelling" not in str(solution)
    early = sk.solve(VENDOR, x0=0.0, steps=200)
    assert "still travelling" in str(early)
    assert early.x < 500


@pytest.mark.slow
def test_a_run_that_began_with_sgd_goes_on_with_it(tmp_path):
    first = sk.solve(VENDOR, sk.SGD(), x0=0.0, steps=50, checkpoint=tmp_path)
    again = sk.solve(VENDOR, x0=0.0, steps=50, checkpoint=tmp_path)
    same(again.x, first.x)
    for state in first.state, sk.SGD().init(VENDOR, 0.0, 50):
        assert type(sk.solve(VENDOR, state=state, steps=5).method) is type(again.method) is sk.SGD


@pytest.mark.slow
@pytest.mark.optimised
def test_the_automatic_solve_with_uneven_columns_is_near_tuned_adagrad():
    scales = jnp.geomspace(0.1, 10, 10)
    problem = sk.Expectation(
        lambda x, z: ((scales * z[1:]) @ (x - 1) - z[0] / 2) ** 2 / 2,
        lambda key: jax.random.normal(key, (11,)),
        value=lambda x: jnp.sum((scales * (x - 1)) ** 2) / 2,
    )
    tuned = sk.tune(problem, sk.AdaGrad(), x0=jnp.zeros(10), steps=100_000, seeds=4)
    gaps = [sk.solve(problem, x0=jnp.zeros(10), seed=seed).value for seed in range(4)]
    assert np.mean(gaps) < 3 * tuned.value.mean(1).min()


@pytest.mark.slow
def test_the_automatic_solve_of_a_cvar_portfolio():
    means, risks = np.float32([5e-4, 1e-3, 1.5e-3, 2e-3]), np.float32([0.01, 0.015, 0.02, 0.04])
    daily = sk.Expectation(
        lambda x, day: -day @ x,
        lambda key: means + risks * jax.random.normal(key, (4,)),
        constraint=sk.sets.Simplex(),
    )
    start = sk.programming.RiskPoint(jnp.full(4, 0.25))
    x = sk.solve(sk.programming.cvar_objective(daily, 0.95), x0=start).x.x
    u = cp.Variable(4, nonneg=True)
    cvar = norm.pdf(norm.ppf(0.95)) / 0.05 * cp.norm(cp.multiply(risks, u)) - means @ u
    best, u.value = minimize(cvar, [cp.sum(u) == 1]), np.float64(x)
    assert cvar.value < 1.03 * best


@pytest.mark.slow
def test_half_precision_parameters_move():
    problem, x0 = sk.Objective(lambda x: jnp.abs(x - 9).sum()), jnp.ones(3, jnp.bfloat16)
    close(sk.solve(problem, sk.DoG(), x0=x0, steps=2000).x, np.full(3, 9), 0.02)


def test_what_it_cannot_honour_is_refused():
    with pytest.raises(ValueError, match="Choose one of weighted and diagonal"):
        sk.DoG(weighted=True, diagonal=True)
    problem = sk.Objective(jnp.sum, constraint=sk.sets.NuclearBall())
    with pytest.raises(ValueError, match="no projection in a diagonal metric"):
        sk.solve(problem, sk.DoG(diagonal=True), x0=jnp.eye(2), steps=1)
    problem = sk.Objective(jnp.sum)
    with pytest.raises(ValueError, match=r"state comes from DoG\(diagonal=False\)"):
        sk.DoG(diagonal=True).step(problem, sk.DoG().init(problem, jnp.ones(2)))


@pytest.mark.parametrize("form", FORMS, ids=str)
@pytest.mark.slow
def test_short_first_steps_are_not_rounded_away(form):
    problem = sk.Objective(lambda x: jnp.sum((x - 5) ** 2))
    close(
        sk.solve(problem, sk.DoG(0.1, **form), x0=jnp.ones(3), steps=50_000).x, np.full(3, 5), 0.01
    )


@pytest.mark.slow
def test_an_automatic_solve_that_ends_above_its_start_says_so():
    sizes = jnp.array([1e10, 1.0])
    problem = sk.Expectation(
        lambda x, z: jnp.abs(x / sizes - 1 - z / 10).sum(), lambda key: jax.random.normal(key, (2,))
    )
    with pytest.warns(UserWarning, match="worse than the start"):
        assert "rescale" in str(sk.solve(problem, x0=jnp.zeros(2), steps=3000))


def newsvendor(means):
    def cost(order, demand):
        return jnp.sum(order - 3 * jnp.minimum(order, demand))

    return sk.Expectation(cost, lambda key: means * jax.random.exponential(key, means.shape))


@pytest.mark.slow
def test_the_automatic_solve_finds_coordinates_of_very_different_sizes():
    means = jnp.array([5.0, 200.0, 30_000.0])
    for seed in range(3):
        x = sk.solve(newsvendor(means), x0=jnp.zeros(3), seed=seed).x
        np.testing.assert_allclose(x, means * np.log(3), 0.05)


@pytest.mark.parametrize("form", ["diagonal", "weighted"])
@pytest.mark.slow
def test_a_run_that_began_with_an_earlier_choice_goes_on_with_it(form, tmp_path):
    problem, earlier = newsvendor(jnp.array([5.0, 200.0])), sk.DoG(0.5, **{form: True})
    options = {"x0": jnp.zeros(2), "steps": 300, "output": "suffix"}
    first = sk.solve(problem, earlier, checkpoint=tmp_path, **options)
    assert repr(sk.solve(problem, checkpoint=tmp_path, **options).method) == repr(first.method)
    named, automatic = (
        sk.solve(problem, own, state=first.state, steps=50) for own in (earlier, None)
    )
    assert repr(automatic.method) == repr(named.method)
    close(automatic.x, named.x, 0)
