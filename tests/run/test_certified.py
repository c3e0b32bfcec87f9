"""`solve` with no method, on real data as it comes, against CVXPY."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import lasso_path

import sgdkit as sk
from sgdkit.methods import choice
from tests.helpers import close, no_compilation, optimum, real, toy
from tests.losses.test_every_loss import LOSSES

L, P, S = sk.losses, sk.penalties, sk.sets
GEOMETRIES = [
    (P.SquaredL2(0.05), None),
    (P.L1(0.05), None),
    (None, S.L1Ball(1.0)),
    (P.ElasticNet(0.05), S.NonNegative()),
    (P.L1(0.05), S.L2Ball(0.5)),
    (None, S.Box(-0.1, 0.2)),
    (P.L1(0.05), S.NonNegative()),
    (P.SquaredL2(0.05), S.Simplex()),
    (P.Linf(0.05), None),
]
# Each loss meets two geometries, and each geometry about three losses.
TABLE = [(loss, *GEOMETRIES[(i + 3 * j) % 9]) for i, loss in enumerate(LOSSES) for j in range(2)]
TABLE += [(L.Softmax(), P.GroupL1(0.05, axis=1), None), (L.Softmax(), P.Nuclear(0.05), None)]


def check(problem, method=None, tol=1e-4, A=None, early=(1, 2, 4, 8)):
    best, solution = optimum(problem, A), sk.solve(problem, method, tol=tol)
    for run in *(sk.solve(problem, method, tol=tol, steps=steps) for steps in early), solution:
        excess = float(run.value) - best
        assert excess <= run.gap + 1e-8 * abs(best)
        assert run.status != sk.Status.CONVERGED or excess <= tol * abs(run.value)
    return solution


@pytest.mark.parametrize(("loss", "penalty", "constraint"), TABLE, ids=str)
@pytest.mark.slow
@pytest.mark.sampled(6)
def test_the_gap_is_never_understated(loss, penalty, constraint):
    # A penalty that couples coordinates takes one step size, so it needs columns of one size.
    A, b = real(loss, scaled=isinstance(penalty, P.GroupL1 | P.Nuclear))
    A = A / 100 if isinstance(loss, L.Poisson) and isinstance(constraint, S.Simplex) else A
    b = b / b.max() if isinstance(loss, L.Binomial) else b
    weights = np.random.default_rng(0).random(len(b)) if constraint is None else None
    solution = check(
        sk.LinearModel(A, b, loss, True, weights, penalty=penalty, constraint=constraint)
    )
    assert solution.status == sk.Status.CONVERGED
    assert "chosen for" in str(solution)


@pytest.mark.parametrize(
    ("method", "loss", "penalty", "sparse"),
    [
        (sk.SDCA(reshuffle=True), L.Hinge(), P.SquaredL2(0.05), True),
        (sk.SDCA(batch_size=4), L.MulticlassHinge(), P.ElasticNet(0.1), False),
        (sk.SDCA(shrinking=True), L.Hinge(), P.ElasticNet(0.05), False),
        (sk.SDCA(shrinking=True), L.MulticlassHinge(), P.SquaredL2(0.1), True),
        (sk.SDCA(), L.Logistic(), P.SquaredL2(0.05), False),
        (sk.PrimalDual(), L.Quantile(0.8), P.L1(0.01), True),
        (sk.PrimalDual(), L.MulticlassHinge(), P.GroupL1(0.05, axis=1), False),
        (sk.LBFGS(), L.Softmax(), P.SquaredL2(0.01), True),
        (sk.WorkingSet(size=8), L.Softmax(), P.L1(0.05), True),
    ],
    ids=str,
)
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_methods_for_large_problems_are_certified_too(method, loss, penalty, sparse):
    A, b = real(loss, scaled=True)
    problem = sk.LinearModel(
        scipy.sparse.csr_array(A) if sparse else A, b, loss, True, penalty=penalty
    )
    assert check(problem, method, A=A, early=(1, 30, 1000)).status == sk.Status.CONVERGED


@pytest.mark.parametrize("loss", [L.Squared(), L.Logistic(), L.Absolute()], ids=str)
@pytest.mark.slow
def test_awkward_columns_never_give_a_false_claim(loss):
    A, b = toy(200, 6)
    A = np.c_[A * np.geomspace(1e-3, 1e6, 6), np.full(200, 7), A[:, 0], A[:, 0]].astype(np.float32)
    for penalty in None, P.L1(0.01):
        solution = check(sk.LinearModel(A, b, loss, True, penalty=penalty), early=())
        assert solution.status in (sk.Status.CONVERGED, sk.Status.STALLED)
        assert solution.value <= optimum(sk.LinearModel(A, b, loss, True, penalty=penalty)) * 1.001


@pytest.mark.slow
def test_without_a_certificate_the_result_says_so():
    solution = check(sk.LinearModel(*real(L.Squared()), L.Squared(), True))
    assert (solution.status, solution.gap) == (sk.Status.CONVERGED, np.inf)
    assert "no proof" in str(solution)


@pytest.mark.slow
def test_separable_classes_are_not_called_converged():
    A, _ = toy()
    assert sk.solve(sk.LinearModel(A, A[:, 0] > 0, L.Logistic())).status != sk.Status.CONVERGED


@pytest.mark.slow
def test_a_tolerance_out_of_reach_says_how_to_turn_x64_on():
    problem = sk.LinearModel(*toy(dtype=float), L.Logistic(), penalty=P.SquaredL2(0.1))
    solution = sk.solve(problem, tol=1e-12)
    assert solution.status == sk.Status.STALLED
    assert "jax_enable_x64" in str(solution)


@pytest.mark.slow
def test_float64_reaches_it(x64):
    problem = sk.LinearModel(*toy(dtype=float), L.Hinge(), penalty=P.L1(0.1))
    assert check(problem, tol=1e-8).status == sk.Status.CONVERGED


@pytest.mark.parametrize(
    ("geometry", "best"),
    [
        ({"constraint": S.LinfBall(1.0)}, 1 + 4 / 2),
        ({"penalty": P.SquaredL2(1.0)}, 1 + 9 / 4),
        ({"penalty": P.L1(1.0), "constants": sk.Constants(strong_convexity=1.0)}, 1 + 2.5),
    ],
)
def test_certificates_of_other_problems(geometry, best):
    problem = sk.Objective(lambda x: 1 + ((x[0] - 3) ** 2 + 9 * x[1] ** 2) / 2, **geometry)
    for steps in 1, 10, 30:
        solution = sk.solve(problem, sk.GradientDescent(0.05), x0=(-1, 1), steps=steps)
        assert solution.value - best <= solution.gap < 100 * (solution.value - best) + 1e-4


@pytest.mark.slow
def test_many_parameters_and_no_certificate():
    scales = jnp.geomspace(1e-2, 1e2, 1500)
    problem = sk.Objective(lambda x: 1 + jnp.mean((scales * x - 1) ** 2))
    solution = sk.solve(problem, x0=jnp.zeros(1500))
    assert solution.status == sk.Status.CONVERGED
    assert solution.value < 1 + 1e-4


@pytest.mark.slow
def test_a_path_agrees_with_scikit_learn():
    A, b = real(L.Squared(), scaled=True)
    problem = sk.LinearModel(A, b, L.Squared(), True, penalty=P.L1(1.0))
    result = sk.path(problem, values=12, tol=1e-5)
    strengths, coef, _ = lasso_path(
        A.astype(float),
        b - b.mean(),
        alphas=np.abs(A.T @ (b - b.mean())).max() / len(b) * np.geomspace(1, 1e-3, 12),
        tol=1e-12,
        max_iter=10**5,
    )
    close((result.values, result.x.coef), (strengths, coef.T), 2e-3)
    assert (result.status == sk.Status.CONVERGED).all()
    with no_compilation():
        sk.path(problem, values=[0.3, 0.2])
    close(sk.plot.path(result).lines[2].get_ydata(), coef[2], 2e-3)


def test_a_point_outside_the_set_gets_no_certificate():
    class Escaping(sk.Method):
        def _step(self, problem, state, batch):
            return state._replace(point=0 * state.x)

    problem = sk.Objective(jnp.sum, constraint=S.Simplex())
    solution = sk.solve(problem, Escaping(1.0), x0=jnp.ones(3))
    assert (solution.status, solution.gap) == (sk.Status.STALLED, np.inf)


@pytest.mark.slow
def test_a_first_choice_that_stops_short_is_followed_by_a_surer_one(monkeypatch, tmp_path):
    monkeypatch.setattr(choice, "_hessian_is_cheap", lambda problem, size, passes: passes > 8)
    monkeypatch.setattr(sk.SDCA, "cost", lambda *_: sk.Cost(1e3, 1e3, 80, 100))
    problem = sk.LinearModel(*toy(), L.Hinge(), penalty=P.SquaredL2(1e-3))
    for _ in range(2):  # The second call resumes both.
        solution = sk.solve(problem, checkpoint=tmp_path)
        assert isinstance(solution.method, sk.InteriorPoint)
        assert solution.steps == solution.history.steps[-1] == 100 + int(solution.state.count)
        close(solution.value, optimum(problem), 1e-4)
    assert list(tmp_path.glob("second/step_*"))


@pytest.mark.parametrize("constant", [7, 0.1])
def test_newton_does_not_wander_along_a_constant_column(constant):
    A, b = toy(200, 3)
    plain, padded = (
        sk.solve(sk.LinearModel(rows, b, L.Logistic(), True), sk.Newton(), steps=8)
        for rows in (np.c_[A, 0 * b], np.c_[A, 0 * b + constant])
    )
    np.testing.assert_allclose(padded.value, plain.value, 1e-5)
    assert abs(padded.x.intercept) < 100
