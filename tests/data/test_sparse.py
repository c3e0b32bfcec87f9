import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental import sparse as jax_sparse

import sgdkit as sk
from sgdkit.methods.sparse.base import LazyState
from sgdkit.methods.sparse.drift import drift
from tests.helpers import close

P, L = sk.penalties, sk.losses
rng = np.random.default_rng(0)
EVEN = np.float32(rng.normal(size=(30, 40)) * (rng.random((30, 40)) < 0.08))
EVEN[3], EVEN[:, 7] = 0, 0
RAGGED = np.vstack([EVEN[:-1], np.float32(rng.normal(size=(1, 40)) / 3)])
LABELS, WEIGHTS = rng.integers(2, size=30), rng.random(30) + 0.5
ROOT = sk.schedules.InverseSqrt(1.0)


@pytest.mark.parametrize(
    ("A", "method", "penalty", "output", "loss"),
    [
        (EVEN, sk.SGD(0.3), None, "mean", L.Logistic()),
        (RAGGED, sk.SGD(ROOT, 4), P.SquaredL2(0.1), "linear", L.Softmax()),
        (EVEN, sk.SGD(0.3, 4), P.L1(0.01), "last", L.Logistic()),
        (RAGGED, sk.SGD(ROOT, 4), P.ElasticNet(0.05, 0.2), "step_weighted", L.Logistic()),
        (RAGGED, sk.SGD(0.3), P.SquaredL2(0.1), "geometric", L.Logistic()),
        (RAGGED, sk.AdaGrad(0.3, 4), P.ElasticNet(0.02), "mean", L.Logistic()),
        (EVEN, sk.AdaGrad(0.3), None, "last", L.Softmax()),
        (RAGGED, sk.SVRG(0.3, 4, inner_steps=50), P.ElasticNet(0.02), "last", L.Logistic()),
        (EVEN, sk.SVRG(0.3, anchor="mean"), P.L1(0.01), "last", L.Logistic()),
        (RAGGED, sk.SAGA(0.3, 4), P.L1(0.01), "last", L.Softmax()),
        (EVEN, sk.SAGA(0.3), P.SquaredL2(0.1), "last", L.Logistic()),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
@pytest.mark.slow
@pytest.mark.sampled(2)
def test_lazy_steps_give_the_dense_iterates(A, method, penalty, output, loss):
    def run(A):
        problem = sk.LinearModel(A, LABELS, loss, output != "geometric", WEIGHTS, penalty=penalty)
        return sk.solve(problem, method, steps=600, output=output)

    lazy, dense = run(sp.csr_array(A)), run(A)
    assert isinstance(lazy.state.method_state, LazyState)
    close((lazy.x, lazy.state.x, lazy.gap), (dense.x, dense.state.x, dense.gap), 2e-4)


@pytest.mark.slow
def test_other_combinations_and_sweeps_work():
    def run(A, method, **geometry):
        problem = sk.LinearModel(A, LABELS, L.Logistic(), **geometry)
        return sk.sweep(problem, method, {"step_size": [0.1, 0.3]}, seeds=3, steps=60).x

    for geometry in {"constraint": sk.sets.L2Ball(0.5)}, {"penalty": P.L1(0.01)}:
        close(run(sp.csr_array(RAGGED), sk.SGD(), **geometry), run(RAGGED, sk.SGD(), **geometry))


def test_drift_equals_many_steps():
    x, slope = rng.normal(size=(2, 2000)) * (rng.random((2, 2000)) < 0.8)
    steps, rate, l1, l2 = rng.integers(40, size=2000), 0.1, 0.5, rng.choice([0, 1e-4, 0.3], 2000)
    expected, total = x.copy(), np.zeros(2000)
    for k in range(40):
        moved = expected - rate * slope
        moved = np.sign(moved) * np.maximum(abs(moved) - rate * l1, 0) / (1 + rate * l2)
        total, expected = total + (k < steps) * expected, np.where(k < steps, moved, expected)
    close(
        jax.jit(drift)(*map(np.float32, (x, steps, rate, slope, l1, l2))), (expected, total), 1e-4
    )


def untidy():
    """Unsorted, repeated and 64-bit indices."""
    coo = sp.coo_array(RAGGED)
    order = np.lexsort((-coo.col, coo.row)).repeat(2)
    starts = 2 * sp.csr_array(RAGGED).indptr.astype(np.int64)
    return sp.csr_array(
        (coo.data[order] / 2, coo.col[order].astype(np.int64), starts), RAGGED.shape
    )


@pytest.mark.parametrize(
    "convert",
    [
        sp.csc_matrix,
        sp.coo_array,
        lambda _: untidy(),
        jax_sparse.BCOO.fromdense,
        jax_sparse.BCSR.fromdense,
    ],
)
def test_every_format_is_the_same_matrix(convert):
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        A = convert(RAGGED)
    entries, x = getattr(A, "nnz", None), np.linspace(-1, 1, 40, dtype=np.float32)
    problem = sk.LinearModel(A, LABELS, L.Squared())
    close(problem.scores(x), RAGGED @ x)
    close(problem.constants.example_smoothness, (RAGGED**2).sum(1).max())
    assert getattr(A, "nnz", None) == entries


@pytest.mark.slow
def test_a_traced_bcoo_works():
    def run(A):
        return sk.solve(sk.LinearModel(A, LABELS, L.Logistic()), sk.SGD(0.1, 3), steps=50).x

    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        close(jax.jit(run)(jax_sparse.BCOO.fromdense(RAGGED)), run(RAGGED))


@pytest.mark.slow
def test_one_long_row_does_not_pad_the_rest():
    A = sp.vstack(
        [sp.random_array((2000, 10**4), density=1e-3, random_state=0), np.ones((1, 10**4))]
    )
    assert sk.LinearModel(A, np.ones(2001), L.Squared()).A.entries < 3 * A.nnz


@pytest.mark.slow
def test_the_intercept_is_as_for_dense_data():
    A = sp.csr_array([[0.0], [1.0], [2.0]])
    solution = sk.solve(sk.LinearModel(A, [100, 101, 102], L.Squared(), intercept=True))
    close(solution.x, (1, 100), 1e-4)
    assert solution.status == sk.Status.CONVERGED
