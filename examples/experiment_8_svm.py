"""A support vector machine with the step 2/(μ(k+1)): batch sizes, and linear weights."""

import numpy as np

import sgdkit as sk
from examples.common import panels, save, size

rng, n = np.random.default_rng(0), size(10_000)
A = rng.standard_normal((n, 2000), np.float32) / np.float32(2000**0.5)
b = np.sign(A @ rng.normal(size=2000) + 0.1 * rng.normal(size=n))
problem = sk.LinearModel(A, b, sk.losses.Hinge(), penalty=sk.penalties.SquaredL2(1e-3))
optimum, schedule = sk.solve(problem, tol=1e-5).value, sk.schedules.StronglyConvex(1e-3)
by_batch, by_output = panels(2)

cases = [(by_batch, batch_size, "linear") for batch_size in (1, 10, 100)]
for ax, batch_size, output in cases + [
    (by_output, 10, output) for output in ("last", "mean", "linear")
]:
    runs = sk.sweep(
        problem,
        sk.SGD(schedule, batch_size),
        seeds=2,
        steps=size(10_000),
        output=output,
        records=16,
    )
    sk.plot.convergence(runs, ax, optimum=optimum, label=f"batch {batch_size}, {output}")
    print(f"batch {batch_size}, {output}: gap {runs.value.mean() - optimum:.2g}")
save("experiment_8")
