"""Sweep step sizes × seeds for a norm-constrained softmax model of handwritten digits."""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import sgdkit as sk
from examples.common import panels, save, size

images, labels = load_digits(return_X_y=True)
A, held_out, b, answers = train_test_split(images / 16, labels, random_state=0)
problem = sk.LinearModel(A, b, sk.losses.Softmax(), constraint=sk.sets.L2Ball(20.0))
rates, steps = np.geomspace(1e-3, 1e2, 16), size(1000)

sweeps = {}
for kind in sk.SGD, sk.AdaGrad, sk.Adam:
    name, method, key = kind.__name__, kind(batch_size=32), "step_size"
    runs = sweeps[name] = sk.sweep(problem, method, {key: rates}, seeds=4, steps=steps, records=16)
    accuracy = np.mean(problem.predict(runs.best.x, held_out) == answers)
    print(
        f"{name:8} best step {runs.best_params[key]:<8.3g} objective {runs.best.value:.4f}, "
        f"at most {runs.best.gap:.4f} above the optimum; held-out accuracy {accuracy:.1%}"
    )

left, right = panels(2)
sk.plot.sensitivity(sweeps, ax=left)
sk.plot.convergence(sweeps, ax=right)
save("demo")
