"""The runs whose checkpoints and states are kept from a release, so that later ones open them.

With that release first on the path, `python -m tests.run.saving.stored_runs ARCHIVE` writes them.
The data is rounded, so that its digest is the same on every machine.
"""

import functools
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import sgdkit as sk

L, P, S = sk.losses, sk.penalties, sk.sets


def features(n, d, sparse=False):
    A = np.round(np.sin(np.arange(n * d, dtype=float) ** 2).reshape(n, d) * 16) / 16
    A = A.astype(np.float32)
    return scipy.sparse.csr_array(A * (np.abs(A) > 0.8)) if sparse else A


def model(loss, n=20, d=3, sparse=False, **options):
    return sk.LinearModel(features(n, d, sparse), np.arange(n) % 2, loss, **options)


def kinked(x):
    return 1 + jnp.abs(x - jnp.array([0.25, 0.5])).sum()


def squared_error(x, row):
    return (row[0] @ x["w"] + x["b"] - row[1]) ** 2


def noisy_slope(x, key):
    return x - 1 + jax.random.normal(key)


BALL = functools.partial(model, L.Logistic(), constraint=S.L2Ball(1.0))
SIMPLEX = functools.partial(model, L.Logistic(), constraint=S.Simplex())
RIDGE = functools.partial(model, L.Logistic(), penalty=P.SquaredL2(0.125))
LASSO = functools.partial(model, L.Logistic(), penalty=P.L1(0.015625))
SVM = functools.partial(model, L.Hinge(), penalty=P.SquaredL2(0.125))
SPARSE = functools.partial(
    model, L.Logistic(), d=12, sparse=True, intercept=True, penalty=P.ElasticNet(0.03125)
)

NAMED = {
    "GradientDescent": (BALL, sk.GradientDescent()),
    "FISTA": (BALL, sk.FISTA(0.2)),
    "Newton": (BALL, sk.Newton(0.1)),
    "FrankWolfe": (BALL, sk.FrankWolfe()),
    "SGD": (BALL, sk.SGD()),
    "AcceleratedSGD": (BALL, sk.AcceleratedSGD(0.02, 3)),
    "DualAveraging": (LASSO, sk.DualAveraging(0.2, 3)),
    "MirrorDescent": (SIMPLEX, sk.MirrorDescent(0.2, sk.mirrors.PNorm(1.5), batch_size=3)),
    "ExponentiatedGradient": (SIMPLEX, sk.ExponentiatedGradient(0.2, 3)),
    "AdaGrad": (BALL, sk.AdaGrad(sk.schedules.InverseSqrt(0.2), 3, reshuffle=True)),
    "AdaGradNorm": (BALL, sk.AdaGradNorm(0.2, 3)),
    "VariableMetric": (BALL, sk.VariableMetric(0.2, np.arange(1.0, 4), batch_size=3)),
    "SVRG": (BALL, sk.SVRG(0.2, 3, inner_steps=7)),
    "SVRG-mean": (RIDGE, sk.SVRG(0.2, 3, inner_steps=7, anchor="mean")),
    "SVRG-random": (RIDGE, sk.SVRG(0.2, 3, inner_steps=7, anchor="random")),
    "SAGA": (BALL, sk.SAGA(0.2, 3)),
    "Bundle": (SVM, sk.Bundle(0.5)),
    "Optax": (BALL, sk.Optax(optax.adam, 3, learning_rate=0.02)),
    "LBFGS": (RIDGE, sk.LBFGS()),
    "WorkingSet": (LASSO, sk.WorkingSet(0.1, size=2)),
    "InteriorPoint": (SVM, sk.InteriorPoint()),
    "SDCA": (SVM, sk.SDCA(0.9, 3, shrinking=True)),
    "PrimalDual": (SVM, sk.PrimalDual()),
    "sparse-SGD": (SPARSE, sk.SGD(0.2, 2)),
    "sparse-AdaGrad": (SPARSE, sk.AdaGrad(0.2, 2)),
    "sparse-SVRG": (SPARSE, sk.SVRG(0.2, 2)),
    "sparse-SAGA": (SPARSE, sk.SAGA(0.2)),
    "sparse-SDCA": (SPARSE, sk.SDCA()),
}

# Each with a limit on the steps, so that a checkpoint falls before the run converges.
AUTOMATIC = {
    "Newton": (lambda: BALL(intercept=True), 10),
    "LBFGS": (lambda: RIDGE(d=700), 30),
    "WorkingSet": (lambda: LASSO(d=170), 10),
    "FISTA": (lambda: model(L.Logistic(), d=400, constraint=S.L1Ball(1.0)), 200),
    "InteriorPoint": (SVM, 20),
    "SDCA": (lambda: SVM(d=700), 400),
    "PrimalDual": (lambda: model(L.Hinge(), d=400, penalty=P.L1(0.125)), 2000),
    "Poisson": (lambda: model(L.Poisson(), intercept=True, penalty=P.GroupL1(0.03, [0, 0, 1])), 10),
}


def named(name, **options):
    problem, method = NAMED[name]
    return sk.solve(problem(), method, steps=40, seed=3, **options)


def automatic(name, **options):
    problem, steps = AUTOMATIC[name]
    return sk.solve(problem(), tol=1e-4, steps=steps, **options)


def with_output(output, **options):
    return sk.solve(RIDGE(), sk.SGD(0.2, 2), steps=40, output=output, **options)


def from_state(state, **options):
    return sk.solve(BALL(), sk.AdaGrad(0.2, 3), steps=40, state=state, **options)


def swept(**options):
    grid = {"step_size": [0.1, 0.2, 0.3], "problem.constraint.radius": [0.5, 1.0]}
    return sk.sweep(BALL(), sk.SGD(batch_size=2), grid, seeds=2, steps=40, tile_size=4, **options)


def second_choice(**options):
    problem = sk.Objective(kinked, constraint=S.Box(0.0, 1.0))
    return sk.solve(problem, x0=jnp.array([0.0, 1.0]), **options)


def finite_sum(**options):
    problem = sk.FiniteSum(squared_error, (features(20, 3), np.float32(np.arange(20) % 2)))
    x0 = {"w": jnp.zeros(3), "b": jnp.zeros(())}
    return sk.solve(problem, sk.SGD(0.1, 2), x0=x0, steps=40, **options)


def oracle(**options):
    return sk.solve(sk.Oracle(noisy_slope, jnp.square), sk.SGD(0.1), x0=0.0, steps=40, **options)


RUNS = {
    **{name: functools.partial(named, name) for name in NAMED},
    **{f"automatic-{name}": functools.partial(automatic, name) for name in AUTOMATIC},
    **{
        f"output-{name}": functools.partial(with_output, name)
        for name in ("geometric", "suffix", "best", "random")
    },
    "sweep": swept,
    "second-choice": second_choice,
    "finite-sum": finite_sum,
    "oracle": oracle,
}


def write(archive):
    """Keep each run's first checkpoint, its last result, and a pickle of the latter."""
    from sgdkit.run.saving import checkpoint

    checkpoint._KEPT, root = 100, Path(tempfile.mkdtemp())
    start = jax.device_get(sk.solve(BALL(), sk.AdaGrad(0.2, 3), steps=9).state)
    (root / "start.pickle").write_bytes(pickle.dumps(start, 4))
    for name, run in {**RUNS, "state": functools.partial(from_state, start)}.items():
        result = run(checkpoint=root / name)
        for directory in root / name, root / name / "second":
            saved = sorted(directory.glob("step_*"), key=lambda path: int(path.name[5:]))
            for later in saved[1:]:
                shutil.rmtree(later)
        kept = jax.device_get((result.x, result.value, result.state))
        method = None if name == "Optax" else jax.device_get(result.method)
        (root / name / "result.pickle").write_bytes(pickle.dumps((*kept, method), 4))
        print(name, result.method, np.max(result.steps), sorted(root.glob(f"{name}/**/step_*")))
    shutil.make_archive(archive.removesuffix(".tar.xz"), "xztar", root)


if __name__ == "__main__":
    write(sys.argv[1])
