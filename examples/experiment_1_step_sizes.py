"""The subgradient method on mean |Ax − b|: large steps stall early and high."""

import numpy as np

import sgdkit as sk
from examples.common import panels, save, size

rng = np.random.default_rng(0)
A = rng.normal(size=(100, 50))
problem = sk.LinearModel(A, A @ rng.normal(size=50) + rng.normal(size=100), sk.losses.Absolute())
optimum, grid = sk.solve(problem).value, {"step_size": [0.01, 0.1, 1.0, 10.0]}

for ax, output in zip(panels(2), ["last", "best"], strict=True):
    method = sk.SGD(batch_size="full")
    runs = sk.sweep(problem, method, grid, steps=size(4000), output=output, records=128)
    sk.plot.convergence(runs, ax, optimum=optimum).set_title(f"{output} iterate")
    print(output, "gaps:", runs.value[:, 0] - optimum)
save("experiment_1")
