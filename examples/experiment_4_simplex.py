"""‖Ax − b‖₁ on a simplex of 3,000 weights, in three geometries."""

import numpy as np

import sgdkit as sk
from examples.common import panels, save, size

rng = np.random.default_rng(0)
A = rng.normal(size=(20, 3000))
b = (A[:, 0] + A[:, 1]) / 2 + rng.normal(0, 0.1, 20)
problem = sk.LinearModel(20 * A, 20 * b, sk.losses.Absolute(), constraint=sk.sets.Simplex())
# With 3,000 columns for 20 rows, some mixture fits exactly.
optimum, (ax,) = 0.0, panels(1)

in_l2 = problem.find_constants(batch_size="full").lipschitz
in_linf = problem.find_constants(batch_size="full", mirror=sk.mirrors.Entropy()).lipschitz
for mirror, initial in [
    (sk.mirrors.Euclidean(), np.sqrt(2) / in_l2),
    (sk.mirrors.Entropy(), np.sqrt(2 * np.log(3000)) / in_linf),
    (sk.mirrors.PNorm(), np.sqrt(np.log(6000)) / (np.e * in_linf)),
]:
    method = sk.MirrorDescent(sk.schedules.InverseSqrt(initial), mirror, batch_size="full")
    solution = sk.solve(problem, method, steps=size(2000), output="best", records=64)
    sk.plot.convergence(solution, ax, optimum=optimum, label=type(mirror).__name__)
    print(f"{type(mirror).__name__}: gap {solution.value:.3g}")
save("experiment_4")
