"""One run of logistic SGD beside scikit-learn's, per example, from data already loaded."""

import jax
import numpy as np
import scipy.sparse
from sklearn.linear_model import SGDClassifier

import sgdkit as sk
from bench import data
from bench.timing import agree, geometric_mean, race, versus

STRENGTH = 1e-6


def compare(work, A, b, epochs, rate, batch_size, target):
    problem = sk.LinearModel(A, b, sk.losses.Logistic(), penalty=sk.penalties.SquaredL2(STRENGTH))
    method, examples = sk.SGD(rate * batch_size, batch_size), epochs * len(b)
    options = {"learning_rate": "constant", "eta0": rate, "max_iter": epochs, "tol": None}
    model = SGDClassifier("log_loss", alpha=STRENGTH, fit_intercept=False, **options)
    times = race(
        {
            "ours": lambda: (
                sk.solve(problem, method, steps=examples // batch_size, output="last").x
            ),
            "sklearn": lambda: model.fit(A, b).coef_[0],
        }
    )
    agree(problem.value(times["ours"].result), problem.value(times["sklearn"].result), 0.05)
    return versus(work, times["ours"], "SGDClassifier", times["sklearn"], target, per=examples)


def dense():
    rows = []
    for d in 10, 54, 256, 784, 2000:
        rows.append(compare(f"d = {d:,}", *data.gaussian(20_000, d), 10, 0.01, 1, 1))
        yield rows[-1]
    yield geometric_mean("geometric mean", rows, 2)


def sparse_data(n, d, per_row=64):
    rng = np.random.default_rng(0)
    columns = np.sort(rng.integers(d - per_row, size=(n, per_row)), axis=1) + np.arange(per_row)
    values = rng.standard_normal((n, per_row), np.float32) / 8
    starts = np.arange(n + 1) * per_row
    A = scipy.sparse.csr_matrix((values.ravel(), columns.ravel(), starts), (n, d))
    return A, np.sign(A @ rng.standard_normal(d)).astype(np.float32)


def sparse():
    for d in 50_000, 500_000, 5_000_000:
        A, b = sparse_data(100_000, d)
        for batch_size, target in (1, 1), (16, 2):
            target = target if jax.__version_info__ >= (0, 11) else None
            yield compare(f"d = {d:,}, batch {batch_size}", A, b, 5, 0.02, batch_size, target)
