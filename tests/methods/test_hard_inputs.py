"""Every method on the inputs that trip solvers up. Each test reuses one or two programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sgdkit as sk
from tests.catalogue import GENERAL, METHODS
from tests.helpers import close, optimum, toy

pytestmark = pytest.mark.slow
every_method = pytest.mark.parametrize("name", METHODS)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with jax.enable_x64(request.param == "float64"):
        yield np.dtype(request.param)


def awkward(A):
    """Columns of sizes 1e-3 and 1e6, a constant one, and one repeated."""
    return np.stack([1e-3 * A[:, 0], 1e6 * A[:, 1], 1 + 0 * A[:, 2], A[:, 3], A[:, 3]], 1)


def assert_honest(problem, solution, best):
    if solution.status == sk.Status.DIVERGED:
        assert solution.value == solution.gap == np.inf
        return
    close(solution.value, jax.jit(type(problem).value)(problem, solution.x), 1e-4)
    assert problem.constraint is None or problem.constraint.contains(solution.x)
    assert solution.value - best <= solution.gap + 1e-7
    assert solution.status != sk.Status.CONVERGED or solution.value - best <= 1e-3 * solution.value


@every_method
@pytest.mark.sampled(6)
def test_odd_starts_and_columns_never_give_a_false_answer(name, dtype):
    (method, arguments), (A, b) = METHODS[name], toy(dtype=dtype)
    problem = sk.LinearModel(A, b, **arguments)
    best = optimum(problem)
    for steps in 1, 300:
        with jax.debug_nans():
            solution = sk.solve(problem, method, x0=(30, 1, 2, 1, 40), steps=steps, tol=1e-3)
        assert solution.status != sk.Status.DIVERGED
        assert solution.x.dtype == solution.value.dtype == solution.gap.dtype == dtype
        assert_honest(problem, solution, best)

    for columns in awkward(A), 1e4 * A, 0 * A:
        hard = sk.LinearModel(columns, b, **arguments)
        solution = sk.solve(hard, method, x0=np.ones(5), steps=300, tol=1e-3)
        # CVXPY fails on these over two sets; the centre's value is at least the optimum.
        no_reference = isinstance(hard.constraint, sk.sets.Simplex | sk.sets.LinfBall)
        assert_honest(hard, solution, hard.value(hard.x0) if no_reference else optimum(hard))

    if name != "SDCA":  # which takes no start
        # A box clips an infinite start to one of its corners, which is a sound start.
        unusable = np.nan if isinstance(problem.constraint, sk.sets.LinfBall) else np.inf
        solution = sk.solve(problem, method, x0=np.full(5, unusable), steps=10**6, tol=1e-3)
        assert solution.status == sk.Status.DIVERGED
        assert solution.steps <= 2


@every_method
@pytest.mark.sampled(6)
def test_untidy_sparse_input_with_weights_and_an_intercept_equals_dense(name):
    (method, arguments), (A, b) = METHODS[name], toy()
    A[np.abs(A) < 0.5], A[3], A[:, 2] = 0, 0, 0
    rows, columns = (np.tile(index[::-1].astype(np.int64), 2) for index in np.nonzero(A))
    halves = scipy.sparse.coo_array((A[rows, columns] / 2, (rows, columns)), A.shape)
    options = {"intercept": name != "FrankWolfe", "weights": np.arange(40) % 3, **arguments}
    if name == "VariableMetric":
        method = sk.VariableMetric(0.2, sk.Coefficients(method.metric, 1.0), batch_size=3)
    with jax.debug_nans():
        dense, sparse = (
            sk.solve(sk.LinearModel(features, b, **options), method, steps=5)
            for features in (A, halves)
        )
    assert dense.status == sk.Status.MAX_STEPS
    close((sparse.x, sparse.value), (dense.x, dense.value), 1e-3)


@jax.custom_jvp
def cliff(t):
    """−t, whose slope is NaN past 0.22."""
    return -t


cliff.defjvps(lambda dt, _, t: jnp.where(t > 0.22, jnp.nan, -1) * dt)


def toward_the_cliff(x, _):
    return x @ x / 10 + cliff(x[0])


@pytest.mark.parametrize("name", GENERAL)
def test_a_nan_gradient_midway_ends_the_run_soon(name):
    method, arguments = METHODS[name]
    problem = sk.FiniteSum(toward_the_cliff, np.zeros(4), constraint=arguments.get("constraint"))
    solution = sk.solve(problem, method, x0=jnp.full(5, 0.2), steps=10**5)
    assert solution.status == sk.Status.DIVERGED
    assert solution.steps < 100


def test_a_bundle_run_outlives_a_nan_gradient_at_a_kink():
    problem = sk.Objective(lambda x: 1 + jnp.linalg.norm(x), constraint=sk.sets.Box(0, 1))
    assert jnp.isnan(problem.grad(jnp.zeros(2))).all()
    solution = sk.solve(problem, sk.Bundle(100.0), x0=jnp.ones(2), steps=2)
    assert (solution.status, solution.value) == (sk.Status.MAX_STEPS, 1)
