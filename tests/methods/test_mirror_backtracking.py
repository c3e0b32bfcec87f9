import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, minimize, optimum, toy

SEARCH = {"batch_size": "full", "backtracking": True}


@pytest.mark.slow
def test_a_d_optimal_design_converges():
    V = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32)
    problem = sk.Objective(
        lambda w: -jnp.linalg.slogdet(V.T @ (w[:, None] * V))[1], constraint=sk.sets.Simplex()
    )
    solution = sk.solve(
        problem, sk.ExponentiatedGradient(**SEARCH), x0=jnp.ones(60), steps=2000, tol=1e-4
    )
    assert solution.status == sk.Status.CONVERGED
    # By Kiefer and Wolfowitz, no point's leverage exceeds the dimension at the optimum.
    inverse = np.linalg.inv(V.T @ (np.float64(solution.x)[:, None] * V))
    assert np.einsum("ij,jk,ik->i", V, inverse, V).max() < 4.001
    assert (np.diff(solution.history.value) <= 1e-6).all()


@pytest.mark.parametrize("mirror", [sk.mirrors.Entropy(), sk.mirrors.PNorm(), None], ids=str)
@pytest.mark.slow
def test_a_poisson_deconvolution_converges_under_each_map(mirror):
    blur = np.float32(np.exp(-(np.subtract.outer(*[np.arange(30)] * 2) ** 2) / 4) + 1e-3)
    counts = np.float32(np.random.default_rng(0).poisson(100 * blur[:, [5, 9, 20]].sum(1)) / 1000)
    problem = sk.Objective(lambda w: -counts @ jnp.log(blur @ w), constraint=sk.sets.Simplex())
    solution, u = (
        sk.solve(problem, sk.MirrorDescent(None, mirror, **SEARCH), x0=jnp.ones(30)),
        cp.Variable(30, nonneg=True),
    )
    assert solution.status == sk.Status.CONVERGED
    assert (
        -1e-6
        < solution.value - minimize(-counts @ cp.log(blur @ u), [cp.sum(u) == 1])
        < solution.gap
    )


@pytest.mark.slow
def test_an_intercept_a_penalty_and_a_sweep_of_the_first_step():
    geometry = {"penalty": sk.penalties.SquaredL2(0.1), "constraint": sk.sets.Simplex()}
    problem = sk.LinearModel(*toy(), sk.losses.Logistic(), True, **geometry)
    runs = sk.sweep(
        problem, sk.ExponentiatedGradient(**SEARCH), {"step_size": [1e-3, 1e6]}, steps=500
    )
    np.testing.assert_allclose(runs.value, optimum(problem), 1e-4)


def test_it_is_refused_where_it_does_not_hold():
    with pytest.raises(ValueError, match='needs batch_size="full"'):
        sk.ExponentiatedGradient(backtracking=True)
    problem = sk.LinearModel(*toy(), sk.losses.Hinge(), constraint=sk.sets.Simplex())
    with pytest.raises(ValueError, match="a smooth objective"):
        sk.solve(problem, sk.ExponentiatedGradient(**SEARCH))
    problem = sk.LinearModel(*toy(), sk.losses.Logistic(), constraint=sk.sets.Simplex())
    with pytest.raises(sk.theory.NoGuarantee):
        sk.theory.guarantee(problem, sk.ExponentiatedGradient(0.1, **SEARCH), 10, output="mean")


@pytest.mark.parametrize(
    "method",
    [sk.ExponentiatedGradient(1e-9, **SEARCH), sk.GradientDescent(1e-9, backtracking=True)],
    ids=["entropy", "Euclidean"],
)
@pytest.mark.slow
def test_a_first_step_that_rounding_hides_still_grows(method):
    problem = sk.LinearModel(*toy(), sk.losses.Logistic(), constraint=sk.sets.Simplex())
    assert sk.solve(problem, method, steps=500).value < 1.0001 * optimum(problem)


@pytest.mark.parametrize("options", [{"step_size": 0.5}, SEARCH])
def test_exponentiated_gradient_on_a_product_of_simplices(options):
    goal = {"a": jnp.array([0.2, 0.8]), "b": jnp.array([[0.5, 1.0, 0.5], [1.6, 0.2, 0.2]])}
    parts = sk.sets.Product({"a": sk.sets.Simplex(), "b": sk.sets.Simplex(2.0, axis=-1)})
    problem = sk.Objective(
        lambda x: sum(jnp.sum((x[key] - goal[key]) ** 2) for key in goal) / 2, constraint=parts
    )
    start = {"a": jnp.full(2, 0.5), "b": jnp.full((2, 3), 2 / 3)}
    x = sk.solve(problem, sk.ExponentiatedGradient(**options), x0=start, steps=300, output="last").x
    close(x, goal, 1e-3)
    mixed = sk.sets.Product({"a": sk.sets.Simplex(), "b": sk.sets.L2Ball()})
    with pytest.raises(ValueError, match="Product of simplices"):
        sk.solve(
            sk.Objective(problem.value, constraint=mixed), sk.ExponentiatedGradient(), x0=start
        )
