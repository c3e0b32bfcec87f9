"""Choosing a strength by cross-validation, beside scikit-learn."""

import warnings

import numpy as np
from sklearn import datasets, linear_model

import sgdkit as sk
from bench import data
from bench.timing import agree, race, versus


def lasso_path(work, A, b):
    def ours():
        problem = sk.LinearModel(A, b, sk.losses.Squared(), True, penalty=sk.penalties.L1(1.0))
        return sk.path(problem, values=30, cv=5)

    def theirs(jobs):
        with warnings.catch_warnings(action="ignore"):
            return linear_model.LassoCV(alphas=30, cv=5, n_jobs=jobs).fit(A, b).mse_path_

    times = race({"ours": ours, "serial": lambda: theirs(None), "threads": lambda: theirs(-1)})
    mine, peer = times.pop("ours"), min(times.values(), key=lambda timing: timing.seconds)
    assert (mine.result.fold_status == sk.Status.CONVERGED).all()
    agree(2 * mine.result.validation.mean(1).min(), peer.result.mean(1).min(), 0.01)
    return versus(f"lasso, 5 folds × 30 strengths, {work}", mine, "LassoCV", peer, 1)


def rows():
    A, digits = data.mnist()
    yield lasso_path("MNIST, 1,000 × 784", A[:1000], np.float32(digits[:1000]))
    yield lasso_path("Gaussian, 1,000 × 784", *data.gaussian(1000, 784))
    A, b = datasets.load_diabetes(return_X_y=True)
    yield lasso_path("diabetes, 442 × 10", np.float32(A), np.float32(b))
