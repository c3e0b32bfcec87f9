"""Hinge loss with rare features on the unit box: AdaGrad against SGD."""

import numpy as np
import scipy.sparse

import sgdkit as sk
from examples.common import panels, save, size

rng = np.random.default_rng(0)
A = rng.choice([-1.0, 1.0], (5000, 1000)) * (rng.random((5000, 1000)) < 1 / np.arange(1, 1001))
b = np.where(A @ rng.choice([-1.0, 1.0], 1000) > 0, 1, -1) * np.where(
    rng.random(5000) < 0.05, -1, 1
)
problem = sk.LinearModel(
    scipy.sparse.csr_array(A), b, sk.losses.Hinge(), constraint=sk.sets.LinfBall(1.0)
)
methods = {"SGD, α/√k": sk.SGD(sk.schedules.InverseSqrt()), "AdaGrad": sk.AdaGrad()}
result = sk.compare(problem, methods, steps=size(20_000), seeds=2)
print(result)

left, right = panels(2)
sk.plot.comparison(result, left).set_title("test seeds")
sk.plot.sensitivity(result.tuning, ax=right).set(xlabel="α", title="tuning")
save("experiment_5")
