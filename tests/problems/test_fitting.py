"""Offsets, penalty weights, the families of losses and several targets, against CVXPY."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import sgdkit as sk
from sgdkit.problems.linear.curvature_model import along_line
from sgdkit.problems.linear.structure import Linear
from tests.helpers import close, optimum

L, P = sk.losses, sk.penalties
_rng = np.random.default_rng(0)
A = np.float32(_rng.normal(size=(60, 6)) * (_rng.random((60, 6)) < 0.6))
OFFSET, WEIGHTS = np.float32(_rng.normal(size=60)), _rng.uniform(0.5, 2, 60)
Z = A @ _rng.normal(size=(6, 2)) / 2 + OFFSET[:, None]
COUNTS, NOISY = _rng.poisson(np.exp(Z)), Z + _rng.normal(size=Z.shape)
AMOUNTS, SHARES = _rng.gamma(2, np.exp(Z)), _rng.binomial(5, 1 / (1 + np.exp(-Z))) / 5
GROUPS = P.SparseGroupL1(0.05, 0.5, [0, 0, 1, 1, 2, 2])
CASES = {
    "Gamma": (L.Gamma(), AMOUNTS[:, 0], P.L1(0.03)),
    "Tweedie": (L.Tweedie(1.4), (AMOUNTS * (COUNTS > 0))[:, 0], P.ElasticNet(0.03)),
    "negative binomial": (L.NegativeBinomial(0.5), COUNTS[:, 0], P.SquaredL2(0.03)),
    "binomial": (L.Binomial(), SHARES[:, 0], GROUPS),
    "hinge": (L.Hinge(), NOISY[:, 0] > 0, P.L1(0.02)),
    "two targets": (L.Squared(), NOISY, P.GroupL1(0.1, axis=1)),
    "two counts": (L.Poisson(), COUNTS, P.L1(0.03)),
    "two medians": (L.Absolute(), NOISY, P.SquaredL2(0.1)),
}


def assert_certified(problem, solution, tol=1e-4):
    best = optimum(problem, A)
    assert solution.status == sk.Status.CONVERGED
    assert -1e-6 <= solution.value - best <= solution.gap <= tol * max(abs(best), 1)


@pytest.mark.parametrize("sparse", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
@pytest.mark.sampled(6)
def test_a_fit_with_an_offset_is_certified(name, sparse):
    loss, b, penalty = CASES[name]
    data = scipy.sparse.csr_array(A) if sparse else A
    problem = sk.LinearModel(data, b, loss, True, WEIGHTS, penalty=penalty, offset=OFFSET)
    assert_certified(problem, sk.solve(problem))


@pytest.mark.slow
def test_each_class_has_its_own_offset():
    offset, labels = np.c_[NOISY, OFFSET], np.arange(60) % 3
    problem = sk.LinearModel(A, labels, L.Softmax(), True, penalty=P.L1(0.02), offset=offset)
    assert_certified(problem, sk.solve(problem))
    with pytest.raises(ValueError, match=r"offset has shape \(60,\)"):
        sk.LinearModel(A, labels, L.Softmax(), offset=OFFSET)


@pytest.mark.parametrize(
    "method",
    [
        sk.SGD(),
        sk.SAGA(),
        sk.SVRG(),
        sk.SDCA(),
        sk.AdaGrad(),
        sk.LBFGS(),
        sk.PrimalDual(),
        sk.FISTA(),
        sk.WorkingSet(),
    ],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.slow
def test_every_kind_of_step_sees_the_offsets_of_several_targets(method):
    """For least squares an offset is a shift of the targets."""
    data, options = scipy.sparse.csr_array(A), {"penalty": P.SquaredL2(0.1)}
    shifted = sk.LinearModel(data, NOISY - OFFSET[:, None], L.Squared(), True, **options)
    problem = sk.LinearModel(data, NOISY, L.Squared(), True, offset=OFFSET, **options)
    solution = sk.solve(problem, method, steps=5000 if method.batch_size == 1 else 100)
    close(solution.value, shifted.value(solution.x))
    close(solution.value, optimum(shifted, A), 0.02)


def test_bounds_on_the_gradient_allow_for_the_offset():
    ball = sk.sets.L2Ball(0.1)
    problem = sk.LinearModel(A, COUNTS, L.Poisson(), constraint=ball, offset=OFFSET + 3)
    slope, x = problem.constants.lipschitz, np.zeros((6, 2), np.float32)
    each = jax.vmap(lambda row: problem.grad(x, row[None]))(np.arange(60, dtype=np.int32))
    assert slope / 2 < np.sqrt(np.square(each).sum((1, 2)).mean()) <= slope


@pytest.mark.parametrize("kind", [P.L1, P.SquaredL2, P.ElasticNet, P.GroupL1])
@pytest.mark.slow
def test_weights_are_factors_that_a_new_strength_keeps(kind):
    weights, x = np.float32([0, 1, 2]), np.float32([1, -2, 3])
    options = {"groups": [0, 1, 2]} if kind is P.GroupL1 else {}
    problem = sk.Objective(lambda x: 0 * x.sum(), penalty=kind(9.0, weights=weights, **options))
    grid = {"problem.penalty.strength": [0.5]}
    runs = sk.sweep(problem, sk.GradientDescent(1.0), grid, x0=x, steps=1)
    close(runs.x[0, 0], kind(0.5 * weights, **options).prox(x, 1.0))


@pytest.mark.slow
def test_a_vector_of_weights_follows_the_features():
    penalty = P.L1(10.0, weights=[0, 1])
    solution = sk.solve(sk.LinearModel(A[:, :2], NOISY, L.Squared(), penalty=penalty))
    close(solution.x, np.outer([1, 0], A[:, 0] @ NOISY / (A[:, 0] @ A[:, 0])), 1e-4)
    assert solution.gap < 1e-3
    with pytest.raises(ValueError, match="weights have 2 entries for 6 features"):
        sk.LinearModel(A, NOISY, L.Squared(), penalty=penalty)


def test_other_rows_are_matched_by_name_and_need_their_offset():
    frame, x = pd.DataFrame(A, columns=list("abcdef")), np.arange(6.0)
    problem = sk.LinearModel(frame, COUNTS[:, 0], L.Poisson(), offset=OFFSET)
    close(problem.scores(x, frame[list("fedcba")], offset=0), A @ x)
    close(problem.predict(x), A @ x + OFFSET)
    close(problem.grad(0 * x, (A, COUNTS[:, 0], OFFSET)), problem.grad(0 * x))
    with pytest.raises(ValueError, match="offset is needed"):
        problem.scores(x, frame)
    with pytest.raises(ValueError, match="offset has nan in row 0"):
        sk.LinearModel(A, OFFSET, L.Squared(), offset=np.nan * OFFSET)


@pytest.mark.parametrize("loss", [L.Softmax(), L.Poisson()], ids=str)
@pytest.mark.slow
def test_derivatives_along_a_line_agree_with_autodiff(loss):
    b = np.arange(60) % 3 if loss.task == "multiclass" else COUNTS
    problem = sk.LinearModel(A, b, loss, True, WEIGHTS)
    linear = Linear.of(problem)
    z, dz = np.random.default_rng(1).normal(size=(2, *linear.scores(problem.x0).shape))
    z, dz = jnp.asarray(z), jnp.asarray(dz)
    slope = jax.grad(lambda t: linear.mean(linear.losses(z + t * dz)))
    close(along_line(linear, z, dz)(0.7), (slope(0.7), jax.grad(slope)(0.7)), 1e-5)
