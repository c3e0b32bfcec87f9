import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, interrupted, minimize, no_compilation
from tests.programming.cases import CASES, G, neyman_pearson, portfolio, solved

every_case = pytest.mark.parametrize("name", CASES)
BY_BATCHES = {"method": sk.DoG(batch_size=32), "steps": 20_000}
BOWL = sk.Objective(lambda x: jnp.sum((x - 2) ** 2))


@every_case
@pytest.mark.slow
@pytest.mark.sampled(3)
def test_on_all_the_rows_it_matches_cvxpy_and_proves_it(name):
    case = CASES[name]()
    for scale in 1.0, 1e4:
        result = G.solve_constrained(case.problem, case.constraints(scale), case.x0)
        assert result.status == sk.Status.CONVERGED
        assert abs(result.value / case.value - 1) < 1e-4
        assert result.value - case.value <= result.gap + 1e-7 * abs(case.value)
        assert result.gap < 1e-4 * abs(case.value)
        assert (result.residual <= 1.2e-4 * scale * case.limits).all()
        np.testing.assert_allclose(scale * result.multipliers, case.multipliers, 0.01, 1e-6)


@every_case
@pytest.mark.slow
@pytest.mark.optimised
def test_minibatches_come_within_two_percent_at_any_scale(name):
    case = CASES[name]()
    for seed, scale in enumerate([1.0, 1e-4, 1e4]):
        result = G.solve_constrained(
            case.problem, case.constraints(scale), case.x0, seed=seed, **BY_BATCHES
        )
        assert abs(result.value / case.value - 1) < 0.02
        assert result.value - case.value <= result.gap < 0.1 * abs(case.value)
        assert (result.residual <= 0.02 * scale * case.limits).all()
        np.testing.assert_allclose(scale * result.multipliers, case.multipliers, 0.05, 1e-3)


@pytest.mark.slow
def test_a_tight_limit_is_not_overshot_by_the_noise_of_the_iterates():
    case = neyman_pearson(0.02)
    result = G.solve_constrained(case.problem, case.constraints(), case.x0, **BY_BATCHES)
    assert abs(result.value / case.value - 1) < 0.02
    outcomes = np.logaddexp(0, case.parts[0][3]["data"] @ np.float64(result.x))
    close(result.residual, outcomes.mean() - 0.02, 1e-7)
    close(result.violation_rate, np.mean(outcomes > 0.02))


@pytest.mark.parametrize("way", [{}, BY_BATCHES], ids=["rows", "batches"])
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_a_grid_traces_the_curve(way):
    limits, case = [0.0125, 0.013, 0.014], portfolio()
    grid = {"constraints.0.limit": limits, "constraints.1.limit": [0.5, 2.0]}
    curve = G.solve_constrained(case.problem, case.constraints(), case.x0, grid=grid, **way)
    assert curve.x.shape == (3, 2, 10)
    assert curve.multipliers.shape == curve.residual.shape == (3, 2, 2)
    expected = [[portfolio(limit, turnover).value for turnover in (0.5, 2.0)] for limit in limits]
    np.testing.assert_allclose(curve.value, expected, 0.02 if way else 1e-4)
    assert "0.0125" in str(curve)
    grid["constraints.0.limit"] = [0.015, 0.016, 0.017]
    with no_compilation():
        G.solve_constrained(case.problem, case.constraints(), case.x0, grid=grid, **way)


def at_most_one(x):
    return x[0]


@pytest.mark.parametrize("way", [{}, {"method": sk.DoG(), "steps": 2000}], ids=["rows", "batches"])
@pytest.mark.slow
def test_limits_that_cannot_be_met_are_named(way):
    constraints = [
        G.Inequality(at_most_one, 1.0),
        G.Inequality(lambda x: x[1], 1.0),
        G.Inequality(lambda x: -x[0], -1.5),
    ]
    result = G.solve_constrained(BOWL, constraints, jnp.zeros(2), **way)
    assert result.status == sk.Status.INFEASIBLE
    assert result.infeasible.tolist() == [True, False, True]
    assert "No point meets constraints[0] (at_most_one), constraints[2]." in str(result)


@pytest.mark.slow
def test_too_few_steps_are_neither_converged_nor_infeasible():
    far = G.Inequality(lambda x: -x.sum(), -1000.0)
    result = G.solve_constrained(BOWL, far, jnp.full(2, 2.0), method=sk.SGD(1e-9), steps=5)
    assert (result.status, result.broken.tolist()) == (sk.Status.MAX_STEPS, [True])
    assert "x breaks constraints[0]" in str(result)
    close(result.residual, 996)
    blown = G.solve_constrained(BOWL, far, jnp.zeros(2), method=sk.SGD(1e9), steps=50)
    assert (blown.status, blown.value) == (sk.Status.DIVERGED, np.inf)


@pytest.mark.slow
def test_an_expectation_under_sampled_constraints():
    # E(x − y)² for y ~ N(2, 1), with E(x − y + 2)² = x² + 1 at most 2, is least at 1, where λ = 1.
    problem = sk.Expectation(lambda x, y: (x - y) ** 2, lambda key: 2 + jax.random.normal(key))
    spread = G.ExpectationConstraint(lambda x, y: (x - y + 2) ** 2, limit=2.0)
    result = G.solve_constrained(problem, spread, 0.0, **BY_BATCHES)
    close((result.x, result.multipliers, result.fresh_residual), (1, 1, 0), 0.02)
    assert result.violation_rate < result.violation_bound


@pytest.mark.slow
def test_a_network_keeps_its_model_state():
    case = neyman_pearson()

    def loss(x, steps, rows, key):
        return jax.nn.softplus(-rows @ x).mean(), steps + 1

    problem = sk.Training(loss, case.problem.data, penalty=case.problem.penalty)
    method = sk.Optax(optax.adam, 32, learning_rate=3e-3)
    result = G.solve_constrained(
        problem, case.constraints(), (case.x0, 0), method=method, steps=20_000
    )
    assert (result.model_state, result.gap) == (20_000, np.inf)
    assert abs(case.problem.value(result.x) / case.value - 1) < 0.02
    assert abs(result.residual[0]) < 0.02 * 0.05


@pytest.mark.slow
def test_many_parameters_and_a_limit_of_zero():
    rng = np.random.default_rng(0)
    target, normals = rng.normal(size=300), rng.normal(size=(4, 300))
    problem = sk.Objective(
        lambda x: jnp.sum((x - np.float32(target)) ** 2), constraint=sk.sets.Box(-1, 1)
    )
    result = G.solve_constrained(
        problem, G.Inequality(lambda x: np.float32(normals) @ x + 30), jnp.zeros(300)
    )
    u = cp.Variable(300)
    best = minimize(cp.sum_squares(u - target), [normals @ u <= -30, cp.abs(u) <= 1])
    assert result.status == sk.Status.CONVERGED
    assert abs(result.value / best - 1) < 1e-4


@pytest.mark.slow
def test_a_function_that_is_edited_is_seen_and_a_result_pickles():
    for cap in 1.0, 3.0:
        result = G.solve_constrained(
            BOWL,
            G.Inequality(lambda x, cap=cap: x.sum() - cap),
            jnp.zeros(2),
            method=sk.SGD(0.1),
            steps=3000,
        )
        close((result.x, result.multipliers), (np.full(2, cap / 2), 4 - cap), 0.01)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


ROWS, CAP = np.ones(4, np.float32), G.Inequality(jnp.sum)


@pytest.mark.parametrize(
    ("constraint", "options", "message"),
    [
        (G.ExpectationConstraint(jnp.subtract), {}, "give that constraint data="),
        (G.Inequality(jnp.sum, [1.0, 2.0]), {}, "limit has 2 numbers, but fun returns 1"),
        (G.Inequality(lambda x: x > 0), {}, "must return floats"),
        (CAP, {"steps": 5}, "steps goes with a method"),
        (CAP, {"method": sk.DoG()}, "method needs steps"),
        (CAP, {"method": sk.Newton(), "steps": 5}, "one plain gradient step"),
        (CAP, {"grid": {"constraint.0.limit": [1.0]}}, "Did you mean 'constraints.0.limit'"),
        (CAP, {"grid": {"constraints.0.limit": [np.nan]}}, "limit must be finite"),
        (
            G.ChanceConstraint(jnp.subtract, 0.9, "scenario", data=ROWS),
            BY_BATCHES,
            "cannot estimate",
        ),
    ],
)
def test_bad_input(constraint, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        G.solve_constrained(BOWL, constraint, jnp.zeros(2), **options)


def residual(x, row):
    return row[0] @ x.coef + x.intercept - row[1]


@pytest.mark.parametrize("way", [{}, BY_BATCHES], ids=["rows", "batches"])
@pytest.mark.slow
def test_a_cvar_of_a_smooth_function_far_from_the_start(way):
    rng, u, c, t = np.random.default_rng(0), cp.Variable(6), cp.Variable(), cp.Variable()
    A = rng.normal(size=(1000, 6))
    b = A @ np.arange(1, 7) + rng.normal(size=1000) + 100
    limit = t + cp.mean(cp.pos(A @ u + c - b - t)) / 0.1 <= 1
    value, multipliers = solved(cp.sum_squares(A @ u + c - b) / 2000, [limit])
    problem = sk.LinearModel(A, b, sk.losses.Squared(), True)
    result = G.solve_constrained(
        problem, G.CVaRConstraint(residual, 0.9, data=(A, b), limit=1), **way
    )
    assert result.status == (sk.Status.MAX_STEPS if way else sk.Status.CONVERGED)
    close((result.value, result.multipliers), (value, multipliers), 0.01 if way else 1e-3)


@pytest.mark.slow
def test_a_rare_tail_does_not_inflate_the_multiplier():
    case, u, t = portfolio(), cp.Variable(10, nonneg=True), cp.Variable()
    returns = np.asarray(case.problem.data)
    best = minimize(
        -returns.mean(0) @ u,
        [cp.sum(u) == 1, t + cp.mean(cp.pos(-returns @ u - t)) / 0.004 <= 0.025],
    )
    worst = G.CVaRConstraint(case.problem.loss, 0.996, data=returns, limit=0.025)
    for seed in range(3):
        result = G.solve_constrained(case.problem, worst, case.x0, seed=seed, **BY_BATCHES)
        assert abs(result.value / best - 1) < 0.02


@pytest.mark.slow
def test_a_multiplier_that_overshot_is_named():
    with pytest.warns(UserWarning, match=r"multiplier of constraints\[0\] \(sum\) overshot"):
        result = G.solve_constrained(
            BOWL, G.Inequality(jnp.sum, 1.0), jnp.full(2, 100.0), method=sk.SGD(1e-3), steps=300
        )
    assert result.residual[0] < -1


@pytest.mark.slow
def test_a_constant_in_a_constraint_does_not_loosen_it():
    band = G.Inequality(lambda x: jnp.array([1, -1.0]) * (x.sum() + 1000), [1001.0, -1001.1])
    assert G.solve_constrained(BOWL, band, jnp.zeros(2)).status == sk.Status.INFEASIBLE


@pytest.mark.slow
def test_a_penalty_that_leaves_a_parameter_free_converges_without_a_proof():
    ridge, goal = (
        sk.penalties.SquaredL2(2.0, weights=np.eye(20)[0]),
        np.float32([2, *np.linspace(1, 3, 19)]),
    )
    problem = sk.Objective(lambda x: jnp.sum((x - goal) ** 2), penalty=ridge)
    result = G.solve_constrained(problem, G.Inequality(jnp.sum, 1), jnp.zeros(20))
    assert result.status == sk.Status.CONVERGED
    # The first entry is 1 − λ/4 and the others are goal − λ/2, which sum to 39 − 9.75λ.
    close(result.multipliers, 38 / 9.75, 1e-3)


@pytest.mark.parametrize(
    "way", [{}, {"method": sk.SGD(0.05, "full"), "steps": 400}], ids=["rows", "batch"]
)
@pytest.mark.slow
def test_it_reports_records_and_resumes_from_a_checkpoint(way, tmp_path):
    problem = sk.FiniteSum(lambda x, y: jnp.sum((x - y) ** 2), jnp.linspace(1, 3, 9)[:, None])

    def run(fun=jnp.sum, limit=1.0, **options):
        cap = sk.programming.Inequality(fun, limit)
        return sk.programming.solve_constrained(problem, cap, jnp.zeros(1), **way, **options)

    rows = []
    whole = run(on_record=rows.extend)
    assert len(rows) > 1
    close([rows[-1]["value"], rows[-1]["residual"]], [whole.value, *whole.residual], tol=1e-5)
    with interrupted(1):
        run(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another problem, constraint"):
        run(limit=1.5, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"constraint.* has changed"):
        run(lambda x: 2 * x.sum(), checkpoint=tmp_path)
    later = []
    assert run(checkpoint=tmp_path, on_record=later.extend).x == whole.x
    assert later[-1] == rows[-1]
