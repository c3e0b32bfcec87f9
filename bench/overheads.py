"""First calls and peak memory, each measured in a fresh process."""

import importlib
import json
import os
import statistics
import subprocess
import sys

from bench.timing import Row, duration, once


def in_child(name, *args):
    command = [sys.executable, "-m", "bench.overheads", name, json.dumps(args)]
    # An installed package comes with its bytecode, so a checkout may keep its own too.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    child = subprocess.run(command, check=True, capture_output=True, text=True, env=env)
    return json.loads(child.stdout)


def compile_time(who, radius, swept):
    """The first call, less the second."""
    import jax
    import jax.numpy as jnp

    import sgdkit as sk
    from bench import data, sweeps

    A, b = data.gaussian(5000, 784)
    A, b = jnp.asarray(A), jnp.asarray(b)
    rates, seeds = (sweeps.RATES, 8) if swept else (sweeps.RATES[:1], 1)
    keys = jax.random.split(jax.random.key(0), seeds)
    jax.jit(lambda x: x + 1)(b)  # Starting the compiler is no part of either's cost.
    constraint = None if radius is None else sk.sets.L1Ball(radius)
    problem, method = (
        sk.LinearModel(A, b, sk.losses.Logistic(), constraint=constraint),
        sk.SGD(0.1, 32),
    )

    def call():
        if who == "optax":
            return sweeps.optax_sweep(A, b, rates, keys, radius, 32, 20)
        if swept:
            return sk.sweep(problem, method, {"step_size": rates}, seeds=seeds, steps=20).value
        return sk.solve(problem, method, steps=20).value

    return once(call)[0] - once(call)[0]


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
    pairs = [[in_child("import_time", name) for name in ("sgdkit", "optax")] for _ in range(5)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    yield Row("import, after JAX", duration(ours), f"optax {duration(theirs)}", theirs / ours, None)
    for kind in "ℓ2 logistic", "ℓ1 logistic", "SVM":
        extra = statistics.median(in_child("first_fit", kind) for _ in range(3))
        yield Row(f"automatic solve, {kind}", duration(extra), "goal 1.75 s", 1.75 / extra, 1)
    pairs = [[in_child("first_search", who) for who in ("ours", "theirs")] for _ in range(3)]
    ours, theirs = map(statistics.median, zip(*pairs, strict=True))
    yield Row(
        "GridSearchCV",
        duration(ours),
        f"LogisticRegression {duration(theirs)}",
        theirs / ours,
        None,
    )
    yield Row("GridSearchCV", duration(ours), "goal 2.5 s", 2.5 / ours, 1)
    for swept, name in (False, "solve"), (True, "sweep"):
        for radius, kind in (None, "no constraint"), (50.0, "ℓ1 ball"):
            pairs = [
                [in_child("compile_time", who, radius, swept) for who in ("ours", "optax")]
                for _ in range(3)
            ]
            ours, theirs = map(statistics.median, zip(*pairs, strict=True))
            yield Row(
                f"{name}, {kind}", duration(ours), f"optax {duration(theirs)}", theirs / ours, 1 / 3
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
        extra = in_child("peak_memory", n, d, entries, steps)
        work = f"{8 * entries:,} runs, {steps:,} steps"
        yield Row(work, f"data + {extra:.0f} MB", f"data {n * d * 4 / 2**20:.0f} MB", None, None)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
