"""`tune` beside a grid of 97 steps over 12 decades, with the best step at several scales."""

import numpy as np

import sgdkit as sk
from bench import data
from bench.timing import Row, geometric_mean, race, versus

OPTIONS = {"seeds": 4, "steps": 2000}


def cases():
    """The name, the problem, the method, and the middle of the grid."""
    L, (A, b), ridge = sk.losses, data.mnist_binary(), sk.penalties.SquaredL2(1e-3)
    yield "MNIST, SGD", sk.LinearModel(A, b, L.Logistic(), penalty=ridge), sk.SGD(batch_size=32), 1
    in_ball = sk.LinearModel(A, b, L.Logistic(), constraint=sk.sets.L2Ball(5.0))
    yield "MNIST in a ball, AdaGrad", in_ball, sk.AdaGrad(batch_size=32), 1
    rng = np.random.default_rng(0)
    A = rng.standard_normal((5000, 200), np.float32)
    b = A @ rng.standard_normal(200) / 14 + rng.standard_normal(5000)
    for scale in 3e3, 1, 1e-4:
        problem = sk.LinearModel(np.float32(scale) * A, b, L.Squared())
        yield f"Squares × {scale:g}, SGD", problem, sk.SGD(batch_size=32), 0.01 / scale**2


def rows():
    timed = []
    for name, problem, method, middle in cases():
        grid = {"step_size": middle * np.geomspace(1e-6, 1e6, 97)}
        times = race(
            {
                "tune": lambda p=problem, m=method: sk.tune(p, m, **OPTIONS),
                "grid": lambda p=problem, m=method, g=grid: sk.sweep(p, m, g, **OPTIONS),
            }
        )
        tuned, optimum = times["tune"].result, float(sk.solve(problem, tol=1e-5).value)
        ours, theirs = (float(np.mean(t.result.value, 1).min()) - optimum for t in times.values())
        work = f"{name}: {len(tuned.value)} points, the best {tuned.best_params['step_size']:.2g}"
        timed.append(versus(work, times["tune"], "grid", times["grid"], 3))
        yield timed[-1]
        yield Row("… its gap", f"{ours:.3g}", f"grid {theirs:.3g}", theirs / ours, 1 / 1.25)
    yield geometric_mean("geometric mean of the speed-ups", timed, 3)
