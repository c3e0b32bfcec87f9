import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import sgdkit as sk
from tests.helpers import close, minimize

G = sk.programming
COST = sk.Objective(jnp.sum, constraint=sk.sets.NonNegative())


def draw(key):
    return jax.random.uniform(key, (2,), minval=jnp.array([1, 1 / 3]), maxval=jnp.array([5.0, 1]))


def shortfall(x, omega):
    return jnp.array([10.0, 5]) - omega * x[0] - x[1]


def known(omega):
    return G.linear_program(jnp.ones(2), -jnp.stack([omega, jnp.ones(2)], 1), [-10, -5])


@pytest.mark.slow
def test_the_two_variable_program_when_omega_is_known():
    omegas = jnp.concatenate(
        [
            jnp.array([[3, 2 / 3], [1, 1 / 3], [5, 1]]),
            jax.vmap(draw)(jax.random.split(jax.random.key(0), 30)),
        ]
    )
    solutions = jax.vmap(known)(omegas)
    close(
        (solutions.value[:3], solutions.x[0]),
        (np.array([40 / 7, 10, 5]), np.array([15, 25]) / 7),
        5e-4,
    )
    expected = [linprog([1, 1], -np.c_[omega, [1, 1]], [-10, -5]).fun for omega in omegas]
    close(solutions.value, np.array(expected), 2e-4)


@pytest.mark.parametrize(
    ("constraint", "value", "rate"),
    [
        (G.ExpectationConstraint(shortfall), 40 / 7, 0.5),
        (G.ChanceConstraint(shortfall, 0.95, "quantile"), 8.8, 0.05),
        (G.CVaRConstraint(shortfall, 0.95), 28 / 3, 0.025),
    ],
    ids=["mean", "chance", "cvar"],
)
@pytest.mark.slow
@pytest.mark.sampled(3)
def test_the_two_variable_program_under_constraints(constraint, value, rate):
    result = G.solve_constrained(COST, constraint, jnp.zeros(2), sampler=draw, samples=20_000)
    close(result.value, value, 0.01)
    close(result.violation_rate, np.full(2, rate), 0.008)
    assert result.status == sk.Status.CONVERGED
    assert (result.violation_rate < result.violation_bound).all()


@pytest.mark.slow
def test_scenarios_rise_toward_the_worst_case():
    every = G.ChanceConstraint(shortfall, form="scenario")
    few, many = (
        G.solve_constrained(COST, every, jnp.zeros(2), sampler=draw, samples=n).value
        for n in (10, 2000)
    )
    assert few < many < 10.001
    assert many > 9.9


@pytest.mark.slow
def test_constraints_that_cannot_be_met():
    never = G.ExpectationConstraint(lambda x, omega: omega[0] + x.sum())
    assert (
        G.solve_constrained(COST, never, jnp.zeros(2), sampler=draw).status == sk.Status.INFEASIBLE
    )


def newsvendor(order, demand):
    return order - 4 * jnp.minimum(order, demand)


VENDOR = sk.Expectation(newsvendor, jax.random.exponential, constraint=sk.sets.Box(0, 5))


def true_gap(order):
    return order - 4 * (1 - np.exp(-order)) - (np.log(4) - 3)


@pytest.mark.slow
def test_the_newsvendor_meets_its_closed_form():
    close(G.sample_average(VENDOR, 20_000, 0.0, replications=2).x, np.log(4), 0.02)
    close(sk.solve(VENDOR, sk.SGD(batch_size=16), x0=0.0, steps=20_000).x, np.log(4), 0.02)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_intervals_cover_the_truth():
    results = [G.sample_average(VENDOR, 50, 0.0, confidence=0.9, seed=seed) for seed in range(60)]
    gaps, widths = np.array([(true_gap(float(r.x)), r.gap_interval[1]) for r in results]).T
    assert np.mean(gaps <= widths) >= 0.9
    assert widths.mean() < 4 * gaps.mean()
    assert (
        np.mean([r.optimum_interval[0] <= np.log(4) - 3 <= r.optimum_interval[1] for r in results])
        >= 0.8
    )
    assert all(result.proven for result in results)
    assert max(result.solver_error for result in results) < 1e-3


@pytest.mark.slow
def test_the_cvar_of_a_linear_model_agrees_with_cvxpy():
    rng, u, c, t = np.random.default_rng(0), cp.Variable(4), cp.Variable(), cp.Variable()
    A = rng.normal(size=(200, 4))
    b = A @ np.arange(4) + 3 + rng.exponential(size=200)
    model = sk.LinearModel(A, b, sk.losses.Absolute(), True, penalty=sk.penalties.SquaredL2(0.1))
    solution = sk.solve(G.cvar_objective(model, 0.9))
    tail = t + cp.sum(cp.pos(cp.abs(A @ u + c - b) - t)) / 20
    close(solution.value, minimize(tail + cp.sum_squares(u) / 20), 1e-3)
    close((solution.x.coef, solution.x.intercept), (u.value, c.value), 0.02)


@pytest.mark.slow
def test_a_minimum_cvar_portfolio_agrees_with_cvxpy():
    returns = np.random.default_rng(0).normal(0.1, [1, 2, 1.5, 3, 1], (200, 5)).astype(np.float32)
    problem = G.cvar_objective(
        sk.FiniteSum(lambda x, r: -r @ x, returns, constraint=sk.sets.Simplex()), 0.9
    )
    solution, x, t = sk.solve(problem, x0=jnp.ones(5)), cp.Variable(5, nonneg=True), cp.Variable()
    best = minimize(t + cp.sum(cp.pos(-returns @ x - t)) / 20, [cp.sum(x) == 1])
    assert solution.status == sk.Status.CONVERGED
    assert -1e-6 <= solution.value - best <= solution.gap


@pytest.mark.slow
def test_a_sampled_cvar_objective():
    problem = G.cvar_objective(
        sk.Expectation(lambda x, y: x * y, jax.random.uniform, constraint=sk.sets.Box(1, 2)), 0.8
    )
    solution = sk.solve(
        problem, sk.SGD(0.01, 16), x0=G.RiskPoint(2.0), steps=20_000, output="suffix"
    )
    close((solution.x, solution.value), ((1, 0.8), 0.9), 0.01)
