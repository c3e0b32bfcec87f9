"""Data, independent references and probes that the tests share."""

import contextlib
import warnings
from unittest import mock

import cvxpy as cp
import jax
import numpy as np
import pytest
from sklearn import datasets

import sgdkit as sk
from sgdkit.core import random
from sgdkit.core.count import Count
from sgdkit.engine.saving.folder import Folder
from sgdkit.engine.turns import Turn
from sgdkit.problems.examples import draw


def close(actual, expected, tol=1e-5):
    for a, e in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(np.asarray(a, float), e, rtol=tol, atol=tol, equal_nan=False)


def same(actual, expected):
    for a, e in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, e)


def toy(n=40, d=5, dtype=np.float32):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(n, d)).astype(dtype)
    return A, np.sign(A @ rng.normal(size=d) + rng.normal(size=n)).astype(dtype)


def real(loss, scaled=False):
    """A data set that suits the loss, with its columns as they come."""
    if loss.task == "regression":
        A, b = datasets.load_diabetes(return_X_y=True, scaled=False)
    else:
        load = datasets.load_breast_cancer if loss.task == "binary" else datasets.load_wine
        A, b = load(return_X_y=True)
    if scaled:
        A, b = (A - A.mean(0)) / A.std(0), b / b.std() if loss.task == "regression" else b
    return A.astype(np.float32), b


def batches(problem, method, steps, seed=0):
    """The batches that `solve` draws."""
    words, counts = random.seed_bits(seed), Count.of(np.arange(steps))
    return np.asarray(
        jax.jit(jax.vmap(lambda c: draw(problem, words, c, method.batch_size, method.reshuffle)))(
            counts
        )
    )


def minimize(objective, constraints=()):
    program = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings(action="ignore"):
        program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    assert program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    return program.value


def cvxpy_losses(loss, z, b):
    if loss.task == "multiclass":
        own = np.eye(z.shape[1])[b]
        label = cp.sum(cp.multiply(own, z), axis=1)
        if isinstance(loss, sk.losses.Softmax):
            return cp.log_sum_exp(z, axis=1) - label
        return cp.max(z + 1 - own, axis=1) - label
    margin, q = cp.multiply(b, z), getattr(loss, "q", 0.5)
    p, a = getattr(loss, "power", 1.5), getattr(loss, "dispersion", 1.0)
    return {
        "Squared": cp.square(z - b) / 2,
        "Absolute": cp.abs(z - b),
        "Huber": cp.huber(z - b, getattr(loss, "delta", 1.0)) / 2,
        "Quantile": cp.maximum(q * (b - z), (1 - q) * (z - b)),
        "Poisson": cp.exp(z) - margin,
        "Gamma": z + cp.multiply(b, cp.exp(-z)),
        "Tweedie": cp.exp((2 - p) * z) / (2 - p) + cp.multiply(b, cp.exp((1 - p) * z)) / (p - 1),
        "NegativeBinomial": cp.multiply(b, cp.logistic(-z - np.log(a)))
        + cp.logistic(z + np.log(a)) / a,
        "Binomial": cp.logistic(z) - margin,
        "Logistic": cp.logistic(-margin),
        "Hinge": cp.pos(1 - margin),
        "SquaredHinge": cp.square(cp.pos(1 - margin)),
    }[type(loss).__name__]


def cvxpy_geometry(problem, u):
    P, S, penalty, subject = sk.penalties, sk.sets, problem.penalty, problem.constraint
    l1, l2 = cp.sum(cp.abs(u)), cp.sum_squares(u)
    cost = {
        type(None): lambda: 0,
        P.L1: lambda: penalty.strength * l1,
        P.SquaredL2: lambda: penalty.strength * l2 / 2,
        P.ElasticNet: lambda: (
            penalty.strength * (penalty.l1_ratio * l1 + (1 - penalty.l1_ratio) * l2 / 2)
        ),
        P.GroupL1: lambda: penalty.strength * cp.sum(cp.norm(u, axis=1)),
        P.SparseGroupL1: lambda: (
            penalty.strength
            * (
                l1
                + sum(
                    cp.norm(cp.vec(u[np.flatnonzero(penalty.groups == g)], "C"))
                    for g in set(penalty.groups)
                )
            )
            / 2
        ),
        P.Linf: lambda: penalty.strength * cp.max(cp.abs(u)),
        P.Nuclear: lambda: penalty.strength * cp.normNuc(u),
    }[type(penalty)]()
    return cost, {
        type(None): list,
        S.L1Ball: lambda: [l1 <= subject.radius],
        S.L2Ball: lambda: [cp.norm(cp.vec(u, order="C")) <= subject.radius],
        S.LinfBall: lambda: [cp.abs(u) <= subject.radius],
        S.Simplex: lambda: [u >= 0, cp.sum(u) == subject.radius],
        S.NonNegative: lambda: [u >= 0],
        S.Box: lambda: [u >= subject.lower, u <= subject.upper],
        S.Hyperplane: lambda: [np.asarray(subject.a) @ u == subject.b],
    }[type(subject)]()


def optimum(problem, A=None):
    """A linear model's optimal value, by CVXPY."""
    A, b = np.asarray(problem.A if A is None else A, float), np.asarray(problem.b)
    classes = (len(problem.classes),) if problem.loss.task == "multiclass" else b.shape[1:]
    scale = 1 / np.maximum(np.abs(A).max(0), 1e-30)
    u = cp.Variable((A.shape[1], *classes))
    z = (A * scale) @ u + (0 if problem.offset is None else np.asarray(problem.offset, float))
    if problem.intercept:
        z = z + np.ones((len(A), 1)) @ cp.Variable((1, *classes))
    weights = np.ones(len(A)) if problem.weights is None else np.asarray(problem.weights, float)
    cost, constraints = cvxpy_geometry(problem, np.diag(scale) @ u)
    return minimize(cp.sum(weights @ cvxpy_losses(problem.loss, z, b)) / len(A) + cost, constraints)


_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: "backend_compile" in event and _compiled.append(about["fun_name"])
)


@contextlib.contextmanager
def no_compilation():
    _compiled.clear()
    yield
    assert _compiled == []


@contextlib.contextmanager
def interrupted(after):
    """Ctrl-C, once a checkpoint of at least so many steps has been written."""
    write = Folder.write

    def crash(folder, step, *args):
        write(folder, step, *args)
        if step >= after:
            raise KeyboardInterrupt

    with mock.patch.object(Folder, "write", crash), pytest.raises(KeyboardInterrupt):
        yield


@contextlib.contextmanager
def unwritten_checkpoints():
    """Yields the steps at which checkpoints would have been written."""
    steps = []
    with mock.patch.object(Folder, "write", lambda _, step, *rest: steps.append(step)):
        yield steps


@contextlib.contextmanager
def watching_rounds():
    """Yields the first step, the length and the runs of each round that the engine takes."""
    rounds, take = [], Turn._take_leg

    def watched(turn, leg, *args):
        rounds.append((int(leg.elapsed), int(leg.lengths.sum()), len(turn.tile.runs)))
        take(turn, leg, *args)

    with mock.patch.object(Turn, "_take_leg", watched):
        yield rounds
