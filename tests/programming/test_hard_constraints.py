"""Constrained problems at awkward scales, and functions whose gradients mislead."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, minimize
from tests.programming import random_problems
from tests.programming.cases import G

BY_BATCHES = {"method": sk.DoG(batch_size=32), "steps": 20_000}
both_ways = pytest.mark.parametrize("way", [{}, BY_BATCHES], ids=["rows", "batches"])


@pytest.mark.slow
def test_a_penalty_that_runs_away_is_raised():
    ball, limits = G.Inequality(lambda x: jnp.abs(x).sum()), np.array([1e-3, 20, 1000, 1e7])
    grid = {"constraints.0.limit": limits}
    result = G.solve_constrained(sk.Objective(lambda x: -x.sum()), ball, jnp.zeros(2), grid=grid)
    assert (result.status == sk.Status.CONVERGED).all()
    close((result.value / limits, result.multipliers), (-1, 1), 1e-3)


# The last two have no lower bound, and far out their rounding looks like a conflict.
@pytest.mark.parametrize("seed", [1, 4, 7, 13, 46, 96])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.slow
def test_random_problems_get_true_statuses_and_bounds(seed):
    drawn = random_problems.draw(seed)
    result = G.solve_constrained(*drawn[:3])
    assert random_problems.fault(drawn, result) is None
    expected = {np.inf: "INFEASIBLE", -np.inf: "STALLED"}.get(drawn.value, "CONVERGED")
    assert result.status.name == expected


@both_ways
@pytest.mark.slow
def test_raw_columns_under_a_two_sided_limit(way):
    rng, u, c = np.random.default_rng(0), cp.Variable(2), cp.Variable()
    student = rng.random(3000) < 0.3
    A = rng.normal([800, 40_000], [480, 10_000], (3000, 2)) + np.outer(student, [200, -22_000])
    b = np.sign(A[:, 0] / 180 - 10.5 + rng.logistic(size=3000))
    d, units = A[student].mean(0) - A[~student].mean(0), 1 / A.std(0)
    loss = cp.mean(cp.logistic(-cp.multiply(b, A * units @ u + c)))
    ridge = cp.sum_squares(cp.multiply(units, u)) / 2000
    best = minimize(loss + ridge, [cp.abs(d * units @ u) <= 0.1])
    problem = sk.LinearModel(A, b, sk.losses.Logistic(), True, penalty=sk.penalties.SquaredL2(1e-3))
    parity = G.Inequality(lambda x: jnp.abs(np.float32(d) @ x.coef), 0.1)
    result = G.solve_constrained(problem, parity, **way)
    assert abs(result.value / best - 1) < (0.02 if way else 1e-4)
    assert result.residual[0] < 0.1 * (0.02 if way else 1e-3)


# The die of greatest entropy whose mean is 4.5, in log-probabilities.
DIE = (
    sk.Objective(lambda z: jnp.exp(z) @ z),
    G.Equality(lambda z: jnp.stack([jnp.ones(6), jnp.arange(1.0, 7.0)]) @ jnp.exp(z), [1.0, 4.5]),
)


@both_ways
@pytest.mark.slow
def test_equalities_have_multipliers_of_either_sign(way):
    result = G.solve_constrained(*DIE, jnp.zeros(6), **way)
    close(result.multipliers, np.array([2.283, -0.371]), 0.02 if way else 2e-3)
    assert abs(result.value / -1.61358 - 1) < (0.02 if way else 1e-4)


@pytest.mark.slow
def test_an_equality_that_is_not_linear_is_not_called_infeasible():
    sphere, way = G.Equality(lambda x: x @ x, 1.0), {"method": sk.SGD(0.1), "steps": 10}
    result = G.solve_constrained(sk.Objective(sphere.fun), sphere, jnp.zeros(2), **way)
    assert result.broken.all() and result.status == sk.Status.MAX_STEPS


@both_ways
@pytest.mark.slow
def test_hock_and_schittkowskis_cattle_feed(way):
    def protein(x):
        spread = jnp.sqrt(jnp.array([0.28, 0.19, 20.5, 0.62]) @ x**2)
        return 1.645 * spread - jnp.array([12, 11.9, 41.8, 52.1]) @ x

    cost = sk.Objective(
        lambda x: jnp.array([24.55, 26.75, 39, 40.5]) @ x, constraint=sk.sets.NonNegative()
    )
    limits = [
        G.Inequality(lambda x: -jnp.array([2.3, 5.6, 11.1, 1.3]) @ x, -5),
        G.Inequality(protein, -21),
        G.Equality(jnp.sum, 1),
    ]
    result = G.solve_constrained(cost, limits, jnp.ones(4), **way)
    assert abs(result.value / 29.894378 - 1) < (0.02 if way else 1e-4)
    assert (result.residual / [5, 21, 1] < (0.02 if way else 2e-4)).all()


@both_ways
@pytest.mark.slow
def test_the_tip_of_a_norm_as_the_start(way):
    problem = sk.Objective(lambda x: jnp.linalg.norm(x) / 2 - x[0])
    result = G.solve_constrained(problem, G.Inequality(jnp.linalg.norm, 2), jnp.zeros(3), **way)
    close((result.value, result.multipliers), (-1, 0.5), 0.02 if way else 1e-3)


ROWS = np.random.default_rng(0).normal(size=(200, 3)).astype(np.float32)
BOWL = sk.Objective(lambda x: jnp.sum((x - 2) ** 2))


@both_ways
def test_a_count_is_refused_as_a_float_too(way):
    rate = G.ExpectationConstraint(
        lambda x, a: jnp.where(a @ x > 0, 1.0, 0.0), data=ROWS, limit=0.05
    )
    with pytest.raises(TypeError, match=r"constraints\[0\] changes with x, but its gradient is 0"):
        G.solve_constrained(BOWL, rate, jnp.zeros(3), **way)


@both_ways
@pytest.mark.slow
def test_hinge_caps_that_no_point_meets(way):
    def hinges(x, a):
        return jax.nn.relu(1 + jnp.array([1.0, -1.0]) * (a @ x))

    caps = G.ExpectationConstraint(hinges, data=ROWS + 1, limit=0.9)
    assert G.solve_constrained(BOWL, caps, jnp.zeros(3), **way).status == sk.Status.INFEASIBLE


@pytest.mark.slow
def test_a_far_start_does_not_blur_the_multiplier():
    problem = sk.Objective(lambda x: (x[0] - 1) ** 2 + 1e4 * (x[1] - 1000) ** 2)
    result = G.solve_constrained(problem, G.Inequality(lambda x: x[0], 0.5), jnp.zeros(2))
    close(result.multipliers, 1, 0.02)


@pytest.mark.slow
def test_a_value_that_rounding_hides_is_said_to_be_so():
    problem = sk.Objective(lambda x: 1e10 * jnp.abs(x[0] - 1) + jnp.sum((x[1:] - 2) ** 2))
    result = G.solve_constrained(problem, G.Inequality(lambda x: x[1] + x[2], 2), jnp.zeros(3))
    assert result.status != sk.Status.CONVERGED or "rounding x" in " ".join(str(result).split())


def test_a_plain_solve_names_the_gradient_at_the_tip_of_a_norm():
    with pytest.warns(UserWarning, match="gradient is NaN at x0"):
        solution = sk.solve(sk.Objective(jnp.linalg.norm), sk.DoG(), x0=jnp.zeros(3), steps=5)
    assert "NaN at x0" in str(solution)
