"""DoG's gap with no tuning, over that of SGD or AdaGrad at the best of 25 steps."""

import statistics
import types

import jax
import numpy as np

import sgdkit as sk
from bench.problems import every_problem

FORMS = {
    "Plain": {},
    "Weighted": {"weighted": True},
    "Diagonal": {"diagonal": True},
}
FACTORS = [1.0, 0.5]
COLUMNS = [f"{form} × {factor:g}" for form in FORMS for factor in FACTORS] + ["Automatic"]
HEADER = f"| Problem | Best tuned gap | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 2)}"
RATES = np.geomspace(1e-6, 1e6, 25)


def row(*cells):
    return types.SimpleNamespace(markdown=lambda: f"| {' | '.join(cells)} |")


def times(ratio):
    return f"{ratio:.2f}×" if np.isfinite(ratio) else "diverged"


def rows():
    ratios = []
    for name, problem, x0, optimum in every_problem():

        def gaps(method, steps, output=None, problem=problem, x0=x0, optimum=optimum):
            options = {"x0": x0, "seeds": 8, "steps": 20_000, "records": 1, "output": output}
            runs = sk.sweep(problem, method, {"step_size": steps}, **options)
            return np.asarray(runs.value, float).mean(1) - optimum

        tuned = {kind: gaps(kind(), RATES).min() for kind in (sk.SGD, sk.AdaGrad)}
        best = min(tuned, key=tuned.get)
        untuned = [gaps(sk.DoG(**form), FACTORS) for form in FORMS.values()]
        automatic = sk.DoG(diagonal=True, own_distances=True)
        untuned.append(gaps(automatic, [0.5], "suffix"))
        ratios.append(np.concatenate(untuned) / tuned[best])
        yield row(name, f"{best.__name__} {tuned[best]:.2g}", *map(times, ratios[-1]))
        jax.clear_caches()
    means = map(statistics.geometric_mean, zip(*ratios, strict=True))
    yield row("Geometric mean (the automatic choice's target is 2×)", "", *map(times, means))
