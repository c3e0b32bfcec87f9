"""Nothing that is proven, searched or tested may rest on a product that an accelerator rounds."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import sgdkit as sk
from tests.accelerators.imitation import branches_of, rounded_products
from tests.catalogue import GENERAL, METHODS, PENALTIES, SETS, SHAPE
from tests.helpers import minimize, toy

MAY_ROUND = ["minibatch_gradient"]
ONE_NOISY_GRADIENT = {
    *("SGD", "AcceleratedSGD", "DualAveraging", "MirrorDescent", "ExponentiatedGradient"),
    *("AdaGrad", "Adam", "DoG", "AdaGradNorm", "VariableMetric", "Optax"),
}


def default_products(jaxpr, scope=""):
    """The scope of each product at default precision, in every platform's branch."""
    for equation in jaxpr.eqns:
        inside = f"{scope}/{equation.source_info.name_stack}"
        if equation.primitive.name in ("dot_general", "conv_general_dilated") and (
            "HIGHEST" not in str(equation.params["precision"])
        ):
            yield inside
        for inner in jaxprs_in_params(equation.params):
            yield from default_products(inner, inside)


def assert_exact(fn, *args, allowed=()):
    found = set(default_products(jax.make_jaxpr(fn)(*args).jaxpr))
    assert {scope for scope in found if not any(name in scope for name in allowed)} == set()
    assert bool(found) == bool(allowed)


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.sampled(4)
def test_only_minibatch_gradients_take_quick_products(name):
    method, arguments = METHODS[name]
    linear, allowed = sk.LinearModel(*toy(), **arguments), MAY_ROUND * (name in ONE_NOISY_GRADIENT)
    geometry = {"penalty": linear.penalty, "constraint": linear.constraint}
    summed = sk.FiniteSum(lambda x, row: linear.loss(row[0] @ x, row[1]), toy(), **geometry)

    def uses(problem, x0):
        state = method.init(problem, x0, 9)
        state = method.step(problem, state, problem.sample(jax.random.key(0), method.batch_size))
        return state, sk.solve(problem, method, x0=x0, tol=1e-3, steps=9, output="best")

    for problem in [linear] + [summed] * (name in GENERAL):
        assert_exact(uses, problem, jnp.ones(5), allowed=allowed)


@pytest.mark.slow
def test_no_projection_prox_constant_or_program_takes_quick_products():
    x = jnp.ones(SHAPE)
    for subject, _ in SETS.values():
        assert_exact(lambda s, x: (s.project(x), s.project(x, x), s.contains(x)), subject, x)
        if subject.bounded:
            assert_exact(subject.linear_minimizer, x)
    for penalty, _ in PENALTIES.values():
        assert_exact(lambda p, x: (p.prox(x, 1.0), jax.grad(p.value)(x)), penalty, x)
    problem = sk.LinearModel(*toy(), sk.losses.Softmax(), True, penalty=sk.penalties.L1(0.1))
    assert_exact(lambda p: (p.constants, p.find_constants(), p.grad(p.x0), p.scores(p.x0)), problem)
    assert_exact(jax.grad(lambda p: sk.solve(p).x.coef.sum(), allow_int=True), problem)
    assert_exact(lambda G: sk.programming.linear_program(G[0], G, G[1]), x)
    assert_exact(
        lambda x: sk.online.play(sk.SGD(0.1), jnp.dot, x, x[0], sk.sets.Simplex()).regret, x
    )


def mean_error(W, A, B):
    return jnp.abs(A @ W - B).mean()


def squared_error(W, A, B):
    return jnp.square(A @ W - B).mean()


@pytest.mark.slow
@pytest.mark.parametrize("arithmetic", ["tf32", "bf16"])
@pytest.mark.sampled(2)
def test_rounded_products_change_no_certificate_and_no_exact_method(arithmetic):
    ridge, (A, b) = sk.penalties.SquaredL2(0.01), toy(60, 10)
    labels = (b > 0) + 1 * (A[:, 0] > 0)
    exact_runs = [
        (sk.Objective(squared_error, (A[:30], A[30:, :4])), None, jnp.zeros((10, 4))),
        (sk.LinearModel(A, labels, sk.losses.Softmax(), penalty=ridge), sk.FISTA(), None),
        (sk.LinearModel(A, labels, sk.losses.Softmax(), penalty=ridge), sk.LBFGS(), None),
        (sk.LinearModel(A, labels, sk.losses.Softmax(), penalty=ridge), sk.SAGA(None, 4), None),
        (sk.LinearModel(A, labels, sk.losses.MulticlassHinge(), penalty=ridge), sk.SDCA(), None),
    ]

    def outcomes():
        solutions = [sk.solve(problem, method, x0=x0) for problem, method, x0 in exact_runs]
        return [(solution.status, solution.steps) for solution in solutions]

    expected = outcomes()
    with rounded_products(arithmetic):
        assert not jnp.allclose(jnp.matmul(A.T, A), A.T @ A, 1e-5)
        assert outcomes() == expected
        for seed in range(6):
            A, B = np.split(np.float32(np.random.default_rng(seed).normal(size=(40, 5))), [3], 1)
            found = sk.solve(sk.Objective(mean_error, (A, B), penalty=ridge), x0=jnp.zeros((3, 2)))
            W = cp.Variable((3, 2))
            objective = cp.sum(cp.abs(A @ W - B)) / 80 + 0.005 * cp.sum_squares(W)
            optimum, W.value = minimize(objective), np.float64(found.x)
            assert objective.value - optimum <= found.gap


@pytest.mark.parametrize(
    ("loss", "rough"), [(sk.losses.Logistic(), True), (sk.losses.Huber(), False)]
)
@pytest.mark.slow
def test_the_allowance_for_log_and_exp_follows_the_platform(loss, rough):
    problem = sk.LinearModel(*toy(), loss, penalty=sk.penalties.SquaredL2(0.1))
    with branches_of("tpu"):
        solution = sk.solve(problem, sk.LBFGS(), steps=20)
    assert (solution.gap > 4000 * 2.0**-23 * solution.value) == rough
