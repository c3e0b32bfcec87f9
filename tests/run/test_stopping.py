"""CONVERGED is said only of a minimum, and a search that fails leaves no harm."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning

import sgdkit as sk
from sgdkit.estimators import LinearRegressor
from sgdkit.methods.choice import is_affordable
from sgdkit.problems.bounds.certificates import Cut
from sgdkit.problems.bounds.kinks import may_have_kinks
from sgdkit.problems.bounds.stationarity import cut_decrease
from sgdkit.problems.linear.recession import falling_direction
from sgdkit.programming.constrained.task import excess
from tests.helpers import close
from tests.run import random_functions

L, CONVERGED = sk.losses, sk.Status.CONVERGED


def log_cosh(x, c):
    return jnp.logaddexp(x - c, c - x).sum()


def test_newton_crosses_a_flat_region():
    for c in [40.0, 1.0], [-20.0, 15.0], [1e4, 3.0], [1e9, 0.0]:
        solution = sk.solve(sk.Objective(log_cosh, (np.float32(c),)), sk.Newton(), x0=np.zeros(2))
        assert solution.status == CONVERGED
        close(solution.value, 2 * np.log(2), 1e-4)
        assert (np.diff(solution.history.value) <= 1e-6 * solution.history.value[1:]).all()


@pytest.mark.slow
def test_entropic_transport():
    def dual(v, cost):
        plan = jnp.exp((v[:8, None] + v[None, 8:] - cost) / 0.02)
        return 0.02 * plan.sum() - v.sum() / 8

    for seed in range(10):
        cost, f, g = np.random.default_rng(seed).random((8, 8)), np.zeros(8), np.zeros(8)
        for _ in range(500):  # Sinkhorn's iteration
            f = -0.02 * logsumexp((g[None, :] - cost) / 0.02, 1, b=8)
            g = -0.02 * logsumexp((f[:, None] - cost) / 0.02, 0, b=8)
        solution = sk.solve(sk.Objective(dual, (cost,)), x0=np.zeros(16))
        assert solution.status == CONVERGED
        close(solution.value, 0.02 - (f.sum() + g.sum()) / 8, 1e-4)


@pytest.mark.parametrize("method", [sk.Newton(), sk.FISTA(1.0, backtracking=True)], ids=str)
def test_a_search_that_finds_no_step_takes_none(method):
    cliff = sk.Objective(lambda x: jnp.where(x == 0, x, 1.0))
    solution = sk.solve(cliff, method, x0=0.0, steps=1)
    assert solution.x == solution.value == 0


def test_fista_recovers_when_its_momentum_leaves_the_domain():
    problem = sk.Objective(lambda x: x - 0.01 * jnp.log(x))
    close(sk.solve(problem, sk.FISTA(1.0, backtracking=True), x0=50.0, steps=300).x, 0.01, 1e-4)


@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (jnp.cosh, 60.0, 1.0),  # The start's rounding is far above the minimum.
        # Newton's first steps in x[0] are tiny, while x[1] gives the run a long fall.
        (lambda x: 1 + x[0] * jnp.log(x[0]) + x[1] ** 2, [1e-12, 3.0], 1 - 1 / np.e),
    ],
)
def test_an_extreme_start_does_not_pass_for_a_minimum(fun, x0, least):
    solution = sk.solve(sk.Objective(fun), sk.Newton(), x0=x0)
    assert solution.status == CONVERGED
    close(solution.value, least, 1e-4)


def test_a_minimum_above_the_start_is_not_converged():
    class Leap(sk.Method):
        def update(self, problem, state, batch):
            return state.replace(x=jnp.full_like(state.x, 5.0))

    wells = sk.Objective(lambda x: jnp.minimum(x * x, 1 + (x - 5) ** 2))
    assert sk.solve(wells, Leap(1.0), x0=2.0).status == CONVERGED
    assert sk.solve(wells, Leap(1.0), x0=0.5).status == sk.Status.STALLED


@pytest.mark.slow
def test_counts_with_no_minimiser_name_the_column():
    frame, y = pd.DataFrame({"dose": np.float32([0, 0, 1, 1])}), [1, 3, 0, 0]
    solution = sk.solve(sk.LinearModel(frame, y, L.Poisson(), True))
    assert solution.status == sk.Status.STALLED
    assert "No minimiser" in str(solution)
    assert "dose (column 0) goes to -inf" in " ".join(str(solution).split())
    close(solution.x.intercept, np.log(2), 1e-3)
    assert sk.solve(sk.LinearModel(1 - frame, y, L.Poisson(), True)).status != CONVERGED
    assert sk.solve(sk.LinearModel(frame, [1, 3, 0, 1], L.Poisson(), True)).status == CONVERGED
    with pytest.warns(ConvergenceWarning, match="No minimiser"):
        LinearRegressor(L.Poisson(), None).fit(frame.astype(float), y)


@pytest.mark.parametrize(
    ("loss", "b", "options", "signs"),
    [
        (L.Tweedie(), [1, 3, 0, 0, 2, 0], {}, None),
        (L.Tweedie(), [1, 3, 0, 0, 2, 0], {"weights": [1, 1, 1, 1, 0, 1]}, [0, -1]),
        (L.Logistic(), [0, 1, 1, 1, 1, 1], {}, [0, 1]),
        (L.Logistic(), [0, 1, 1, 1, 1, 1], {"constraint": sk.sets.Box(-np.inf, 1)}, None),
        (L.Softmax(), [0, 1, 2, 2, 2, 2], {}, [0, 1]),
    ],
)
def test_the_direction_in_which_a_loss_falls_forever(loss, b, options, signs):
    A = np.c_[[1, 1, 2, 0, 1, -1], [0, 0, 1, 1, 1, 1]]
    direction = falling_direction(sk.LinearModel(A, b, loss, True, **options))
    found = direction and np.sign(direction.coef.reshape(2, -1)[:, -1]).tolist()
    assert found == signs


@pytest.mark.parametrize(
    ("fun", "kinked"),
    [
        (lambda x: jax.nn.softplus(x).sum() + log_cosh(x, 1.0), False),
        (lambda x: jnp.abs(jnp.ones(2)) @ jax.nn.log_softmax(x), False),
        (lambda x: jax.nn.relu(x).sum(), True),
        (lambda x: jax.lax.map(jnp.abs, x).sum(), True),
        (jnp.linalg.norm, True),
        (lambda x: jax.lax.fori_loop(0, 3, lambda _, c: (x[0], abs(c[0])), (0.0, 0.0))[1], True),
    ],
)
def test_kinks_are_read_from_the_function(fun, kinked):
    assert may_have_kinks(sk.Objective(fun), jnp.ones(2)) == kinked


@pytest.mark.parametrize("rows", [10, 5000])
@pytest.mark.parametrize(("outer", "kinked"), [(jax.nn.softplus, False), (jax.nn.relu, True)])
def test_kinks_do_not_depend_on_the_number_of_rows(rows, outer, kinked):
    def loss(x, row):
        return outer(jnp.abs(row) @ x)

    A, x = np.ones((rows, 2), np.float32), jnp.ones(2)
    constraints = [sk.programming.ExpectationConstraint(loss, data=A)]
    problems = [
        sk.FiniteSum(loss, A),
        sk.FiniteSum(loss, A, np.arange(rows)),
        sk.FiniteSum(loss, A, mesh=jax.sharding.Mesh(jax.devices()[:1], "rows")),
        sk.Objective(lambda x: excess(x, constraints).sum()),
    ]
    assert [may_have_kinks(problem, x) for problem in problems] == [kinked] * 4


@pytest.mark.slow
def test_kinked_functions_converge_under_vmap():
    def solve(A, b):
        problem = sk.Objective(lambda x, A, b: jnp.abs(A @ x - b).mean(), (A, b))
        return sk.solve(problem, x0=jnp.zeros(5))

    rng = np.random.default_rng(0)
    A, b = np.float32(rng.normal(size=(30, 20, 5))), np.float32(rng.normal(size=(30, 20)))
    solutions = jax.vmap(solve)(A, b)
    duals = [
        linprog(b, A_eq=A.T, b_eq=np.zeros(5), bounds=(-1, 1)) for A, b in zip(A, b, strict=True)
    ]
    assert (solutions.status == CONVERGED.value).all()
    close(solutions.value, np.array([-dual.fun / 20 for dual in duals]), 2e-4)


@pytest.mark.slow
def test_a_smooth_function_with_a_branch_keeps_its_derivative():
    def minimiser(c):
        problem = sk.Objective(lambda x, c: jnp.maximum(c - x, 0) ** 2 + x * x, (c,))
        return sk.solve(problem, x0=0.0).x

    close(jax.grad(minimiser)(3.0), 0.5)


@pytest.mark.slow
def test_a_large_kinked_function_gets_bounded_effort_and_advice():
    image = jnp.zeros((24, 24))
    assert [is_affordable(sk.Bundle(size=size), image) for size in (32, 128)] == [True, False]
    problem = sk.Objective(
        lambda x: jnp.abs(jnp.diff(x)).sum() + jnp.square(x - jnp.arange(9.0) % 3).sum()
    )
    assert "kinks" in str(sk.solve(problem, sk.FISTA(backtracking=True), x0=jnp.zeros(9)))


def test_a_penalty_does_not_hide_the_slope_of_a_cut():
    problem = sk.Objective(lambda x: -1.01 * x, penalty=sk.penalties.L1(1.0))
    cut = Cut(jnp.float32(-1.01), jnp.float32(-1.01))
    assert cut_decrease(problem, jnp.float32(1), cut) >= 0.01  # the fall from 1 to 2


@pytest.mark.parametrize("group", [1, 2])
@pytest.mark.slow
@pytest.mark.optimised
def test_random_functions_make_no_false_claim(group):
    seeds = range(group * random_functions.GROUP, (group + 1) * random_functions.GROUP)
    outcomes = random_functions.together(seeds)
    assert not [outcome for outcome in outcomes if outcome.startswith("FALSE")]
    # One proven gap lies at the tolerance, and the CPU's vector width decides on which side.
    assert outcomes.count("CONVERGED") + ("right, unconfirmed" in outcomes) >= 15
