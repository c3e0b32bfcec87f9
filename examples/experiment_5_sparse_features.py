"""Hinge loss with rare features on the unit box: AdaGrad against SGD."""

import numpy as np

import sgdkit as sk
from examples.common import panels, save, size

rng = np.random.default_rng(0)
A = rng.choice([-1.0, 1.0], (5000, 1000)) * (rng.random((5000, 1000)) < 1 / np.arange(1, 1001))
b = np.where(A @ rng.choice([-1.0, 1.0], 1000) > 0, 1, -1) * np.where(
    rng.random(5000) < 0.05, -1, 1
)
problem = sk.LinearModel(A, b, sk.losses.Hinge(), constraint=sk.sets.LinfBall(1.0))
scales, options = [0.1, 0.316, 1.0, 3.16, 10.0], {"seeds": 4, "steps": size(20_000), "records": 20}

sweeps = {
    "SGD": sk.sweep(
        problem, sk.SGD(sk.schedules.InverseSqrt()), {"step_size.initial": scales}, **options
    ),
    "AdaGrad": sk.sweep(problem, sk.AdaGrad(), {"step_size": scales}, **options),
}
for name, runs in sweeps.items():
    print(name, runs.value.mean(1))
left, right = panels(2)
sk.plot.convergence(sweeps, left)
sk.plot.sensitivity(sweeps, ax=right).set_xlabel("α")
save("experiment_5")
