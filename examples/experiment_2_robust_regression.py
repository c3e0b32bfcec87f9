"""Stochastic against full subgradients, each with the step R/(M√K)."""

import numpy as np

import sgdkit as sk
from examples.common import panels, save, size

rng = np.random.default_rng(0)
A, u, noise = rng.normal(size=(100, 50)), rng.normal(size=50), rng.normal(size=100)
constants = sk.Constants(lipschitz=np.linalg.norm(A) / 10, distance=4.0)
b, ball = A @ u + noise * np.abs(noise) ** 3, sk.sets.L2Ball(4.0)
problem = sk.LinearModel(A, b, sk.losses.Absolute(), constraint=ball, constants=constants)
optimum, (ax,) = sk.solve(problem).value, panels(1)

for name, batch_size in ("1 row a step", 1), ("100 rows a step", "full"):
    method = sk.SGD(batch_size=batch_size)
    runs = sk.sweep(problem, method, seeds=16, steps=size(4000), output="last", records=64)
    sk.plot.convergence(runs, ax, optimum=optimum, label=name)
    print(f"{name}: gap {runs.value.mean() - optimum:.3g}")
save("experiment_2")
