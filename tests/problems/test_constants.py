import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import sgdkit as sk
from tests.helpers import close, toy


def test_a_weighted_linear_model_has_exact_constants():
    (A, b), w = toy(), np.random.default_rng(0).random(40)
    rows, w = np.c_[A, np.ones(40)], w / w.mean()
    spectrum = np.linalg.eigvalsh(rows.T * w @ rows / 40)
    squared = sk.LinearModel(A, b, sk.losses.Squared(), True, w).constants
    close([squared.strong_convexity, squared.smoothness], list(spectrum[[0, -1]]), 1e-4)
    close(squared.example_smoothness, (w * (rows**2).sum(1)).max())
    assert squared.lipschitz is None
    logistic = sk.LinearModel(A, b, sk.losses.Logistic(), True, w).constants
    close(logistic.smoothness, spectrum[-1] / 4, 1e-4)
    close(logistic.lipschitz, np.sqrt(np.mean(w**2 * (rows**2).sum(1))))
    assert logistic.estimated == ()


@pytest.mark.parametrize("shape", [(600, 300), (30, 300), (2100, 2100)])
def test_large_smoothness_is_a_close_upper_bound(shape):
    A = scipy.sparse.random_array(shape, density=0.02, random_state=0, dtype=np.float32)
    exact = scipy.sparse.linalg.svds(A, 1)[1][0] ** 2 / shape[0]
    A = A if shape[0] > 2000 else A.toarray()
    bound = sk.LinearModel(A, np.ones(shape[0]), sk.losses.Squared()).constants.smoothness
    assert exact * (1 - 1e-6) <= bound <= 1.03 * exact


@pytest.mark.slow
def test_constants_follow_the_batch_and_the_geometry():
    A, b = toy()
    problem = sk.LinearModel(A, b, sk.losses.Absolute(), constraint=sk.sets.Simplex())
    one, many = problem.find_constants(), problem.find_constants(batch_size=16)
    close(many.noise, one.noise / 4)
    close(many.lipschitz**2, one.lipschitz**2 / 16 + np.linalg.norm(A, 2) ** 2 / 40 * 15 / 16, 1e-4)
    in_linf = problem.find_constants(mirror=sk.mirrors.Entropy()).lipschitz
    close(in_linf, np.sqrt(np.mean(np.abs(A).max(1) ** 2)))


@pytest.mark.slow
def test_other_problems_have_marked_estimates():
    A, b = toy()
    given = sk.Constants(distance=2.0)
    problem = sk.FiniteSum(lambda x, row: (row[0] @ x - row[1]) ** 2 / 2, (A, b), constants=given)
    found = problem.find_constants(jnp.zeros(5))
    close(found.smoothness, np.linalg.norm(A, 2) ** 2 / 40, 0.02)
    assert set(found.estimated) == {"lipschitz", "smoothness", "noise", "example_smoothness"}
    assert found.distance == 2


def test_a_missing_constant_is_named():
    with pytest.raises(ValueError, match=r"constants=sk.Constants\(distance=...\)"):
        sk.solve(sk.Oracle(lambda x, key: x), sk.SGD(), x0=1.0, steps=10)
