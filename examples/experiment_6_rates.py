"""Least squares on the diabetes data: linear against sublinear rates, each under its bound."""

import jax
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.model_selection import train_test_split

import sgdkit as sk
from examples.common import panels, save, size

A, _, b, _ = train_test_split(*load_diabetes(return_X_y=True), train_size=0.75, random_state=0)
A, b = (A - A.mean(0)) / A.std(0), (b - b.mean()) / b.std()
best = np.linalg.lstsq(A, b)[0]

with jax.enable_x64():
    constants = sk.Constants(distance=np.linalg.norm(best))
    problem = sk.LinearModel(A, b, sk.losses.Squared(), constants=constants)
    optimum, mu = problem.value(best), problem.constants.strong_convexity
    one_round = sk.theory.steps_needed(problem, sk.SVRG(provable=True), 1e9)
    cases = {
        "gradient descent": (sk.GradientDescent(), size(4000)),
        "Nesterov": (sk.FISTA(strong_convexity=mu), size(240)),
        "SGD, averaged": (sk.SGD(), size(1_000_000)),
        "SVRG, provable": (sk.SVRG(provable=True), size(40) // 2 * one_round),
    }
    for ax, (name, (method, steps)) in zip(panels(2, 2), cases.items(), strict=True):
        # A metric makes the records evenly spaced, so that SVRG's fall where its rounds end.
        even = {} if name.startswith("SGD") else {"metrics": {"value": problem.value}}
        runs = sk.sweep(problem, method, seeds=8, steps=steps, records=20, **even)
        bound = sk.theory.guarantee(problem, method, steps)
        sk.plot.convergence(runs, ax, optimum=optimum, bound=bound).set_title(name)
        if even:  # A linear rate is a straight line here.
            ax.set_xscale("linear")
            ax.set_ylim(bottom=max(ax.get_ylim()[0], 1e-15))
        print(f"{name}: gap {runs.value.mean() - optimum:.2g} ≤ {bound.value:.2g}, {steps:,} steps")
save("experiment_6")
