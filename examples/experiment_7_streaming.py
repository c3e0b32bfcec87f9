"""Streaming least squares: the noise floor, its removal, and what batches buy."""

import jax.numpy as jnp

import sgdkit as sk
from examples.common import panels, save, size

variances, steps = jnp.linspace(0.1, 1, 50), size(100_000)
noisy, exact = (sk.theory.StreamingLeastSquares(variances, jnp.ones(50), s) for s in (0.5, 0.0))
rho2 = float(noisy.find_constants(jnp.zeros(50)).example_smoothness)
schedules, batches, no_noise = panels(3)


def draw(ax, label, problem, method, output, steps):
    runs = sk.sweep(
        problem, method, seeds=8, x0=jnp.zeros(50), steps=steps, output=output, records=50
    )
    sk.plot.convergence(runs, ax, optimum=0.0, label=label)
    print(f"{label}: gap {runs.value.mean():.2g} after {steps:,} steps")


draw(schedules, "constant, last", noisy, sk.SGD(1 / rho2), "last", steps)
draw(schedules, "constant, mean", noisy, sk.SGD(1 / rho2), "mean", steps)
draw(
    schedules,
    "1/k, last",
    noisy,
    sk.SGD(sk.schedules.InverseTime(1 / rho2, 0.05 / rho2)),
    "last",
    steps,
)
draw(
    schedules,
    "halving, last",
    noisy,
    sk.SGD(sk.theory.halving_schedule(noisy, x0=jnp.zeros(50))),
    "last",
    steps,
)
for batch_size in 1, 8, 64, 512:
    step = 1 / (1 + (rho2 - 1) / batch_size)
    draw(batches, f"batch {batch_size}", noisy, sk.SGD(step, batch_size), "last", size(1000))
draw(no_noise, "no noise", exact, sk.SGD(1 / rho2), "last", size(4000))
save("experiment_7")
