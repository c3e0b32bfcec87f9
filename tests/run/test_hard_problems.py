"""Problems on which an automatic solve is easily wrong, or gives up."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import Lasso

import sgdkit as sk
from sgdkit.core.count import Count
from sgdkit.data import pairs
from sgdkit.data.sparse import as_sparse
from tests.helpers import close, cvxpy_losses, minimize, optimum, real, toy

L, P, S = sk.losses, sk.penalties, sk.sets
CONVERGED = sk.Status.CONVERGED


def gaussian(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize("mean", [1e5, 1e6])
@pytest.mark.parametrize("penalty", [None, P.SquaredL2(1e-3)], ids=str)
def test_large_counts_are_fitted_to_within_their_standard_errors(mean, penalty):
    A = gaussian(200, 3).astype(np.float32)
    b = np.random.default_rng(1).poisson(mean * np.exp(A @ [0.1, -0.2, 0.05]))
    solution = sk.solve(sk.LinearModel(A, b, L.Poisson(), True, penalty=penalty))
    X, best = np.c_[A, np.ones(200)], np.r_[0, 0, 0, np.log(mean)]
    for _ in range(20):
        information = X.T @ (np.exp(X @ best)[:, None] * X)
        best -= np.linalg.solve(information, X.T @ (np.exp(X @ best) - b))
    errors = (np.r_[solution.x.coef, solution.x.intercept] - best) / np.diag(
        np.linalg.inv(information)
    ) ** 0.5
    assert solution.status == CONVERGED
    assert np.abs(errors).max() < 0.2
    close(solution.value, np.mean(np.exp(X @ best) - b * (X @ best)))


@pytest.mark.parametrize("geometry", [{}, {"constraint": S.L2Ball(9.0)}])
@pytest.mark.parametrize("method", [None, sk.GradientDescent(0.1)], ids=str)
@pytest.mark.slow
def test_a_constant_in_the_function_does_not_stop_a_run_early(geometry, method):
    for constant in 0.5, 1e3, -1e6:
        problem = sk.Objective(lambda x, c: c + jnp.sum(jnp.cosh(x - 2) - 1), constant, **geometry)
        solution = sk.solve(problem, method, x0=jnp.zeros(2))
        assert solution.status == CONVERGED
        close(solution.x, np.full(2, 2), 0.015)


@pytest.mark.slow
def test_a_start_at_the_optimum_converges():
    assert sk.solve(sk.Objective(jnp.cosh), x0=1e-6).status == CONVERGED


@pytest.mark.parametrize("loss", [L.Squared(), L.Logistic(), L.Hinge(), L.Softmax()], ids=str)
@pytest.mark.parametrize("kind", ["l1", "l2", "positive", "total variation"])
@pytest.mark.slow
@pytest.mark.sampled(3)
def test_free_directions_get_a_certificate(loss, kind):
    A, b = real(loss, scaled=True)
    A, classes = A[:, :8], (3,) * (loss.task == "multiclass")
    strengths = np.outer([0, 0, *[0.05] * 6], np.ones(classes)).reshape(8, *classes)
    u, shift = cp.Variable((8, *classes)), cp.Variable((1, *classes))
    penalty, cost = {
        "l2": (P.SquaredL2(strengths), cp.sum(cp.multiply(strengths, u**2)) / 2),
        "total variation": (P.TotalVariation(0.05), 0.05 * cp.sum(cp.abs(u[1:] - u[:-1]))),
    }.get(kind, (P.L1(strengths), cp.sum(cp.multiply(strengths, cp.abs(u)))))
    subject = S.NonNegative() if kind == "positive" else None
    problem = sk.LinearModel(A, b, loss, True, penalty=penalty, constraint=subject)
    losses = cvxpy_losses(loss, A @ u + np.ones((len(A), 1)) @ shift, np.asarray(problem.b))
    best = minimize(cp.mean(losses) + cost, [u >= 0] * (kind == "positive"))
    for steps in 1, 3, None:
        solution = sk.solve(problem, tol=1e-4, steps=steps)
        assert solution.value - best <= solution.gap
    assert solution.status == CONVERGED
    assert solution.gap <= 1e-4 * solution.value


@pytest.mark.slow
def test_a_lasso_with_a_large_support():
    A = gaussian(600, 1500).astype(np.float32)
    b = A[:, :100] @ np.random.default_rng(1).normal(size=100) + gaussian(600)
    strength = np.abs(A.T @ b).max() / 600 / 1000
    problem = sk.LinearModel(A, b, L.Squared(), penalty=P.L1(strength))
    solution = sk.solve(problem)
    assert solution.status == CONVERGED
    assert np.count_nonzero(solution.x) > 500
    peer = Lasso(strength, fit_intercept=False, max_iter=10**5, tol=1e-7).fit(A, b).coef_
    close(solution.value / problem.value(peer), 1, 2e-4)


@pytest.mark.slow
@pytest.mark.optimised
def test_huge_counts_with_more_columns_than_rows(x64):
    A, truth = gaussian(200, 1000), np.r_[4.5, 3, 0, 0, -2, np.zeros(995)]
    b = np.random.default_rng(1).poisson(np.exp(A @ truth))
    problem = sk.LinearModel(A, b, L.Poisson(), penalty=P.L1(1.0))
    assert sk.solve(problem).value <= problem.value(truth)


@pytest.mark.parametrize(
    ("loss", "penalty"),
    [(L.Softmax(), P.GroupL1(0.05, axis=1)), (L.MulticlassHinge(), P.L1(0.05))],
    ids=str,
)
@pytest.mark.slow
def test_columns_of_very_different_size(loss, penalty):
    problem = sk.LinearModel(*real(loss), loss, True, penalty=penalty)
    solution = sk.solve(problem)
    assert solution.status == CONVERGED
    close(solution.value / optimum(problem), 1, 1e-4)


@pytest.mark.slow
def test_a_lasso_on_nearly_dependent_columns():
    t = np.linspace(0, 1, 200)
    A, b = t[:, None] ** np.arange(1, 30), np.sin(9 * t)
    problem = sk.LinearModel(A, b, L.Squared(), True, penalty=P.L1(5e-6))
    solution = sk.solve(problem)
    assert solution.status == CONVERGED
    close(solution.value / optimum(problem), 1, 1e-4)


@pytest.mark.slow
def test_a_polynomial_of_high_degree(x64):
    t = np.linspace(-9, -3, 82)
    A, b = t[:, None] ** np.arange(1, 11), np.sin(2 * t) + gaussian(82) / 100
    best = np.linalg.lstsq((A - A.mean(0)) / A.std(0), b - b.mean())[1][0] / 164
    solution = sk.solve(sk.LinearModel(A, b, L.Squared(), True))
    assert solution.status == CONVERGED
    close(solution.value / best, 1, 1e-5)


@pytest.mark.slow
def test_a_minimum_where_more_planes_meet_than_the_first_bundle_holds():
    A, b = gaussian(300, 60).astype(np.float32), np.float32(np.sin(np.arange(300)))
    problem = sk.Objective(lambda x: jnp.abs(A @ x - b).mean(), penalty=P.SquaredL2(0.01))
    solution = sk.solve(problem, x0=jnp.zeros(60))
    assert solution.status == CONVERGED
    close(
        solution.value / optimum(sk.LinearModel(A, b, L.Absolute(), penalty=problem.penalty)),
        1,
        1e-4,
    )


@pytest.mark.parametrize("gap", [-0.1, 1e-4, 0.1])
@pytest.mark.parametrize("scale", [1, 1000])
@pytest.mark.filterwarnings("ignore:The projection")
@pytest.mark.slow
def test_only_an_intersection_that_has_a_point_is_solved(gap, scale):
    A, b = toy()
    both = S.Intersection(S.L2Ball(1.0), S.Halfspace(-np.eye(5)[0], -1 - gap))
    solution = sk.solve(sk.LinearModel(A, scale * b, L.Squared(), constraint=both))
    assert (solution.status == CONVERGED) == (gap < 0)


@pytest.mark.parametrize("method", [sk.AcceleratedSGD(1e-6), sk.FrankWolfe()], ids=str)
@pytest.mark.slow
@pytest.mark.optimised
def test_a_mixture_of_feasible_points_stays_feasible(method):
    problem = sk.LinearModel(*toy(), L.Logistic(), constraint=S.Simplex())
    state = sk.solve(problem, method, steps=100).state
    # Rounding begins to add up only after millions of steps, so the run is moved on to there.
    late = state._replace(method_state=state.method_state._replace(count=Count.of(10**7)))
    if isinstance(method, sk.AcceleratedSGD):
        late = sk.solve(problem, method, steps=10**6).state
    assert problem.constraint.contains(sk.solve(problem, method, steps=10**6, state=late).x, 1e-5)


@pytest.mark.parametrize("anchor", ["mean", "random"])
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.slow
def test_svrg_with_rounds_of_one_step(anchor, sparse):
    A, b = toy()
    options = {"loss": L.Logistic(), "penalty": P.SquaredL2(0.1)}
    problem = sk.LinearModel(scipy.sparse.csr_array(A) if sparse else A, b, **options)
    solution = sk.solve(problem, sk.SVRG(batch_size=40, anchor=anchor), steps=100)
    close(solution.value, optimum(problem, A))


@pytest.mark.parametrize("penalty", [P.L1([0, 1]), P.GroupL1([0, 1], [0, 1])], ids=str)
@pytest.mark.slow
def test_a_path_scales_an_array_of_strengths(penalty):
    problem = sk.LinearModel(np.eye(2), [4, 4], L.Squared(), penalty=penalty)
    close(sk.path(problem, values=[1.0]).x, np.array([[4, 2]]), 1e-3)
    close(sk.path(problem, values=2).values[0], 2)
    assert "2 of 2 points" in repr(sk.path(problem, values=[np.ones(2), np.ones(2) / 2]))
    with pytest.warns(UserWarning, match="replaces an array"):
        sk.sweep(problem, sk.SGD(0.1), {"problem.penalty.strength": [1.0]}, steps=1)


@pytest.mark.slow
def test_a_path_starts_where_the_set_lets_a_coefficient_move():
    geometry = {"penalty": P.L1(1.0), "constraint": S.NonNegative()}
    close(
        sk.path(sk.LinearModel(np.eye(2), [-2000, 1], L.Squared(), **geometry), values=2).values[0],
        0.5,
    )


@pytest.mark.parametrize("penalty", [P.L1(1e-5), P.SquaredL2(1e-5)], ids=str)
@pytest.mark.slow
def test_a_margin_too_fine_for_float32_is_finished_in_float64(penalty):
    A = np.float32(gaussian(300, 12) > 0)
    problem = sk.LinearModel(A, A[:, :3].sum(1) > 1, L.Hinge(), True, penalty=penalty)
    solution = sk.solve(problem, tol=5e-6)
    assert solution.status == CONVERGED
    # On some processors float32 happens to be just enough for the squared penalty.
    assert "float64" in str(solution) or not isinstance(penalty, P.L1)
    assert solution.x.coef.dtype == solution.value.dtype == np.float32
    assert solution.value - optimum(problem) <= solution.gap <= 5e-6 * solution.value


@pytest.mark.slow
def test_a_flat_hessian_does_not_hide_the_gradient():
    A, b = toy()
    problem = sk.LinearModel(A, 1e3 * (b + A[:, 0]), L.Huber())
    solution = sk.solve(problem, sk.Newton())
    assert solution.status != CONVERGED or solution.value <= optimum(problem) * (1 + 1e-4)


@pytest.mark.parametrize("shift", [0, 3000])
def test_a_sparse_hessian_from_pairs_of_entries(shift):
    rng = np.random.default_rng(0)
    A = np.float32(
        rng.normal(size=(5000, 40)) * (rng.random((5000, 40)) < rng.random((5000, 1)) ** 9)
    )
    A[:, 3] += shift
    weights, centre = np.float32(rng.random(5000) * (rng.random(5000) < 0.8)), A.mean(0)
    rows = np.c_[A - centre, np.ones(5000)]
    found = jax.jit(pairs.gram)(as_sparse(scipy.sparse.csr_array(A)), weights, centre)
    close(found / 100, rows.T * weights @ rows / 100, 1e-4)


@pytest.mark.parametrize(("strength", "last"), [(1e-2, sk.SDCA), (1e-6, sk.InteriorPoint)])
@pytest.mark.slow
def test_an_svm_tries_dual_ascent_before_the_interior_point_method(strength, last):
    problem = sk.LinearModel(*toy(3000, 40), L.Hinge(), penalty=sk.penalties.SquaredL2(strength))
    solution = sk.solve(problem)
    assert solution.status == sk.Status.CONVERGED and isinstance(solution.method, last)
    assert solution.steps < 100 * 3000
    close(solution.value, optimum(problem), 1e-4)


@pytest.mark.slow
def test_a_newton_step_far_inside_a_ball_is_found(x64):
    A, b = real(L.Gamma())
    problem = sk.LinearModel(A.astype(float), b, L.Gamma(), True, constraint=sk.sets.L1Ball(1.0))
    solution = sk.solve(problem, sk.Newton())
    assert solution.status == CONVERGED
    close(solution.value, optimum(problem), 1e-6)
