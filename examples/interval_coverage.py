"""How often the intervals from one run hold the true parameters, over 400 runs."""

import jax
import jax.numpy as jnp
import numpy as np

import sgdkit as sk
from examples.common import panels, save, size

truth, method = jnp.array([1.0, -0.5, 0.25]), sk.SGD(sk.schedules.Power(0.5, 0.55))


def sampler(key):
    a, noise = jnp.split(jax.random.normal(key, (4,)), [3])
    return a, a @ truth + (0.2 + jnp.abs(a[0])) * noise[0]


problem = sk.Expectation(lambda x, row: (row[0] @ x - row[1]) ** 2 / 2, sampler)
lengths, shares = [size(count) for count in (300, 1000, 3000, 10_000, 30_000)], []
for steps in lengths:
    found = sk.confidence_intervals(problem, method, x0=jnp.zeros(3), steps=steps, seeds=400)
    holds = (found.lower < truth) & (truth < found.upper)
    shares.append(holds.mean())
    print(f"{steps:,} steps: {shares[-1]:.1%} of the 95% intervals hold their parameter")

left, right = panels(2)
left.vlines(
    range(60), found.lower[:60, 0], found.upper[:60, 0], np.where(holds[:60, 0], "C0", "C3")
)
left.axhline(truth[0], color="k", linewidth=1)
left.set(xlabel="seed", ylabel="first parameter", title="60 of the intervals")
right.semilogx(lengths, shares, ".-")
right.axhline(0.95, color="k", linewidth=1)
right.set(xlabel="steps", ylabel="share that hold the truth", ylim=(0.85, 1), title="coverage")
save("interval_coverage")
