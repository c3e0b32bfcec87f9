"""Products with matrices large enough to be cut into chunks, against NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse

import sgdkit as sk
from sgdkit.problems.linear.structure import Linear
from tests.helpers import close, same


@pytest.mark.parametrize("n", [5000, 70_001])
@pytest.mark.parametrize("sparse", [False, True])
def test_products(n, sparse):
    rng = np.random.default_rng(0)
    A, w, x = (rng.random(shape, np.float32) for shape in ((n, 4), n, 4))
    problem = sk.LinearModel(scipy.sparse.csr_array(A) if sparse else A, w, sk.losses.Squared())

    def products(design, w, x):
        pulls = design.rmatvec(w), design.precise_rmatvec(w), design.column_squares(w)
        return design.matvec(x), *pulls, design.gram(w)

    B = A.astype(float)
    close(
        jax.jit(products)(Linear.of(problem).design, w, x),
        (B @ x, w @ B, w @ B, w @ B**2, B.T * w @ B),
        1e-4,
    )


def test_many_points_on_large_data():
    rng = np.random.default_rng(0)
    A, X = rng.random((2**13 + 1, 2**10), np.float32), rng.random((3, 2**10), np.float32)
    problem = sk.LinearModel(A, A[:, 0], sk.losses.Squared())
    values = jax.jit(lambda problem: jax.vmap(problem.value)(X))(problem)
    close(values, np.square(X.astype(float) @ A.T - A[:, 0]).mean(1) / 2, 1e-5)


def test_a_problem_keeps_its_own_copy_of_the_data():
    room = np.ones(2**19 + 16, np.float32)
    A = room[-room.ctypes.data % 64 // 4 :][: 2**19].reshape(-1, 2)  # JAX could adopt this buffer
    problem = sk.LinearModel(A, A[:, 0], sk.losses.Squared())
    A[:] = 7
    same(problem.A, np.ones_like(A))
