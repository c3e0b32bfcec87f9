"""`solve(problem, tol=1e-5)` from NumPy input, beside each peer at its least sufficient budget."""

import contextlib
import dataclasses
import functools
import importlib.util
import io
import warnings

import jax
import numpy as np
from sklearn import datasets, linear_model, svm

import sgdkit as sk
from bench import data
from bench.timing import Row, duration, geometric_mean, once, race, versus

TOL, PATIENCE = 1e-5, 3.0
L, P = sk.losses, sk.penalties


@dataclasses.dataclass
class Task:
    name: str
    A: object
    b: np.ndarray
    loss: object
    penalty: object

    def problem(self, dtype=np.float32):
        return sk.LinearModel(
            self.A.astype(dtype, copy=False), self.b, self.loss, penalty=self.penalty
        )


def tasks():
    (A, b), (tall, delay), (wide, kind) = data.mnist_binary(), data.flights_tall(), data.nci60()
    late, digits = np.where(delay > 15, 1, -1).astype(np.float32), datasets.load_digits()
    yield Task("ℓ2 logistic, MNIST", A, b, L.Logistic(), P.SquaredL2(1e-2))
    yield Task("ℓ2 logistic, flights", tall, late, L.Logistic(), P.SquaredL2(1e-4))
    yield Task(
        "ℓ2 logistic, sparse flights",
        data.flights_sparse()[0],
        late,
        L.Logistic(),
        P.SquaredL2(1e-4),
    )
    yield Task("ℓ1 logistic, MNIST", A, b, L.Logistic(), P.L1(5e-3))
    yield Task("ℓ1 logistic, NCI60", wide, kind, L.Logistic(), P.L1(0.03))
    yield Task("lasso, NCI60", wide, kind, L.Squared(), P.L1(0.05))
    yield Task("lasso, flights", tall, delay, L.Squared(), P.L1(0.1))
    yield Task("SVM, MNIST", A, b, L.Hinge(), P.SquaredL2(1e-2))
    codes, n = data.flights_codes(), 50_000
    yield Task("ℓ1 logistic, one-hot flights", codes[:n], late[:n], L.Logistic(), P.L1(1 / n))
    yield Task("SVM, one-hot flights", codes[:n], late[:n], L.Hinge(), P.SquaredL2(1 / n))
    yield Task(
        "softmax, digits",
        np.float32(digits.data / 16),
        digits.target,
        L.Softmax(),
        P.SquaredL2(1e-3),
    )


def scikit_learn(task):
    strength, l1 = task.penalty.strength, isinstance(task.penalty, P.L1)
    C, common = 1 / (strength * len(task.b)), {"fit_intercept": False, "random_state": 0}
    if isinstance(task.loss, L.Squared):
        yield (
            "Lasso",
            lambda tol: linear_model.Lasso(
                strength,
                tol=tol,
                max_iter=10**5,
                precompute=len(task.b) > task.A.shape[1],
                **common,
            ),
        )
    elif isinstance(task.loss, L.Hinge):
        yield (
            "LinearSVC",
            lambda tol: svm.LinearSVC(loss="hinge", C=C, tol=tol, max_iter=10**5, **common),
        )
    else:
        solvers = (
            ["saga"]
            + ["liblinear"] * isinstance(task.loss, L.Logistic)
            + ["lbfgs", "newton-cg"] * (not l1)
        )
        for solver in solvers + ["newton-cholesky"] * (not l1 and task.A.shape[1] < 1000):
            options = {"C": C, "l1_ratio": float(l1), "solver": solver, "max_iter": 300, **common}
            yield (
                solver,
                lambda tol, options=options: linear_model.LogisticRegression(tol=tol, **options),
            )


def skglm(task):
    import skglm

    strength, l1 = task.penalty.strength, isinstance(task.penalty, P.L1)
    if l1:
        kind = skglm.Lasso if isinstance(task.loss, L.Squared) else skglm.SparseLogisticRegression
        yield "skglm", lambda tol: kind(alpha=strength, tol=tol, fit_intercept=False)
    elif isinstance(task.loss, L.Hinge):
        yield (
            "skglm",
            lambda tol: skglm.LinearSVC(
                C=1 / (strength * len(task.b)), tol=tol, fit_intercept=False
            ),
        )


def cyanure(task):
    from cyanure import estimators

    names = {L.Logistic: "logistic", L.Softmax: "multiclass-logistic"}
    if isinstance(task.loss, L.Hinge):
        return
    kind = estimators.Regression
    if type(task.loss) in names:
        kind = functools.partial(estimators.Classifier, loss=names[type(task.loss)])
    options = {"penalty": "l1" if isinstance(task.penalty, P.L1) else "l2", "fit_intercept": False}
    options |= {"lambda_1": task.penalty.strength, "verbose": False}
    yield "cyanure", lambda tol: kind(tol=tol, max_iter=300, duality_gap_interval=5, **options)


def least_budget(task, build, good_enough, patience):
    """The fit at the loosest tolerance that does it, or None; and the last time."""

    def fit(tol):
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            return build(tol).fit(task.A, task.b).coef_

    fit(1e3)  # Numba compiles here.
    for tol in np.geomspace(1, 1e-8, 17):
        seconds, coef = once(functools.partial(fit, tol))
        if good_enough(coef):
            return functools.partial(fit, tol), seconds
        if seconds > patience:
            break
    return None, seconds


def compare(task, families):
    ours = race({"ours": lambda: sk.solve(task.problem(), tol=TOL)}, blocks=1)["ours"]
    with jax.enable_x64():
        exact = task.problem(np.float64)
        reference, shape = sk.solve(exact, tol=1e-7), exact.x0.shape
        value, limit = (
            jax.jit(type(exact).value),
            float(reference.value - reference.gap) * (1 + TOL),
        )

    def good_enough(coef):
        coef = np.asarray(coef, float)
        with jax.enable_x64():
            return (
                float(value(exact, coef if coef.shape == shape else coef.T.reshape(shape))) <= limit
            )

    assert good_enough(ours.result.x.T), ours.result
    patience = max(6 * ours.seconds, 0.5)  # enough to tell whether SAGA is five times slower
    found = {
        name: least_budget(
            task, build, good_enough, patience if name == "saga" else min(patience, PATIENCE)
        )
        for family in families
        for name, build in family(task)
    }
    reached = sorted((name for name in found if found[name][0]), key=lambda name: found[name][1])
    calls = {name: found[name][0] for name in reached[:2]}
    times = race({"ours": lambda: sk.solve(task.problem(), tol=TOL).x, **calls})
    mine = dataclasses.replace(times.pop("ours"), first=ours.first)
    work = f"{task.name} ({type(ours.result.method).__name__}, {ours.result.status.name})"
    if times:
        best = min(times, key=lambda name: times[name].seconds)
        yield versus(work, mine, best, times[best], 1)
    else:
        least = min(seconds for _, seconds in found.values())
        yield Row(
            work, duration(mine.seconds), f"none within {duration(least)}", least / mine.seconds, 1
        )
    if "saga" in found:
        fit, seconds = found["saga"]
        yield Row(
            "… beside SAGA, timed once",
            "",
            f"{'' if fit else 'over '}{duration(seconds)}",
            seconds / mine.seconds,
            5,
        )


def rows():
    families, firsts = [scikit_learn], []
    for family in skglm, cyanure:
        if importlib.util.find_spec(family.__name__):
            families.append(family)
        else:
            yield Row(f"{family.__name__} is not installed", "", "missing", None, None)
    for task in tasks():
        first, *rest = compare(task, families)
        firsts.append(first)
        yield from (first, *rest)
    yield geometric_mean("geometric mean", firsts, 1.5)
