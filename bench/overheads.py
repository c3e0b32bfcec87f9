"""First calls and peak memory, each measured in a fresh process."""

import importlib
import statistics
import sys

from bench.timing import Row, duration, in_child, once


def first_sweep(who, radius):
    """The whole first call of a logistic sweep."""
    import jax
    import numpy as np

    import sgdkit as sk
    from bench import sweeps

    A = np.random.default_rng(0).normal(size=(500, 20))
    constraint, rates = (
        None if radius is None else sk.sets.L1Ball(radius),
        np.geomspace(0.01, 100, 32),
    )
    problem = sk.LinearModel(A, A[:, 0] > 0, sk.losses.Logistic(), constraint=constraint)
    keys = jax.random.split(jax.random.key(0), 8)  # Starting the compiler is no part of either.
    if who == "optax":
        return once(
            lambda: sweeps.optax_sweep(problem.A, problem.b, rates, keys, radius, 32, 1000)
        )[0]
    method, grid = sk.SGD(batch_size=32), {"step_size": rates}
    return once(lambda: sk.sweep(problem, method, grid, seeds=8, steps=1000).value)[0]


def first_fit(kind):
    """On the breast cancer data: the first call of an automatic solve, less the second."""
    import jax
    from sklearn import datasets, preprocessing

    import sgdkit as sk

    A, b = datasets.load_breast_cancer(return_X_y=True)
    loss, penalty = {
        "ℓ2 logistic": (sk.losses.Logistic(), sk.penalties.SquaredL2(0.01)),
        "ℓ1 logistic": (sk.losses.Logistic(), sk.penalties.L1(0.01)),
        "SVM": (sk.losses.Hinge(), sk.penalties.SquaredL2(0.01)),
    }[kind]
    problem = sk.LinearModel(preprocessing.scale(A), b, loss, True, penalty=penalty)
    jax.jit(lambda x: x + 1)(problem.b)
    return once(lambda: sk.solve(problem))[0] - once(lambda: sk.solve(problem))[0]


def first_search(who):
    """A first `GridSearchCV` of 8 strengths × 5 folds, on the breast cancer data."""
    import numpy as np
    from sklearn import datasets, linear_model, model_selection, preprocessing

    from sgdkit.estimators import LinearClassifier

    (A, b), strengths = datasets.load_breast_cancer(return_X_y=True), np.geomspace(1e-4, 1, 8)
    model, grid = LinearClassifier(), {"penalty__strength": strengths}
    if who != "ours":
        model, grid = linear_model.LogisticRegression(), {"C": 1 / (455 * strengths)}
    search = model_selection.GridSearchCV(model, grid, cv=5)
    return once(lambda: search.fit(preprocessing.scale(A), b).best_score_)[0]


def import_time(name):
    return once(lambda: importlib.import_module(name).__name__)[0]


def first_calls():
    pairs = [
        [in_child("overheads.import_time", name) for name in ("sgdkit", "optax")] for _ in range(5)
    ]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    yield Row("import, after JAX", duration(ours), f"optax {duration(theirs)}", theirs / ours, None)
    for kind in "ℓ2 logistic", "ℓ1 logistic", "SVM":
        extra = statistics.median(in_child("overheads.first_fit", kind) for _ in range(3))
        yield Row(f"automatic solve, {kind}", duration(extra), "goal 1.3 s", 1.3 / extra, 1)
    pairs = [
        [in_child("overheads.first_search", who) for who in ("ours", "theirs")] for _ in range(3)
    ]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    yield Row(
        "GridSearchCV",
        duration(ours),
        f"LogisticRegression {duration(theirs)}",
        theirs / ours,
        None,
    )
    yield Row("GridSearchCV", duration(ours), "goal 2.5 s", 2.5 / ours, 1)
    for radius, kind in (None, "no set"), (5.0, "ℓ1 ball"):
        pairs = [
            [in_child("overheads.first_sweep", who, radius) for who in ("ours", "optax")]
            for _ in range(5)
        ]
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        yield Row(
            f"a logistic sweep, {kind}",
            duration(ours),
            f"optax {duration(theirs)}",
            theirs / ours,
            1,
        )


def megabytes(field):
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 1024


def peak_memory(n, d, entries, steps):
    """How far a sweep and its compilation take the process above what it held with the data."""
    import sgdkit as sk
    from bench import data

    problem = sk.LinearModel(*data.gaussian(n, d), sk.losses.Logistic())
    grid = {"step_size": [0.01] * entries}
    tiny = sk.LinearModel(*data.gaussian(50, 5), sk.losses.Logistic())
    sk.sweep(tiny, sk.SGD(), grid, seeds=2, steps=1)
    with open("/proc/self/clear_refs", "w") as reset:
        reset.write("5")
    before = megabytes("VmRSS")
    sk.sweep(problem, sk.SGD(), grid, seeds=8, steps=steps)
    return megabytes("VmHWM") - before


def memory():
    if sys.platform != "linux":
        yield Row("peak memory", "needs Linux's /proc", "", None, None)
        return
    n, d = 100_000, 784
    for entries, steps in (32, 1000), (32, 100_000), (320, 1000):
        extra = in_child("overheads.peak_memory", n, d, entries, steps)
        work = f"{8 * entries:,} runs, {steps:,} steps"
        yield Row(work, f"data + {extra:.0f} MB", f"data {n * d * 4 / 2**20:.0f} MB", None, None)
