"""Minimise x₁ + x₂ with ω₁x₁ + x₂ ≥ 10 and ω₂x₁ + x₂ ≥ 5, under each model of an unknown ω."""

import jax
import jax.numpy as jnp

import sgdkit as sk
from examples.common import panels, save, size

G, LOW, HIGH = sk.programming, jnp.array([1, 1 / 3]), jnp.array([5.0, 1.0])


def draw(key):
    return jax.random.uniform(key, (2,), minval=LOW, maxval=HIGH)


def shortfall(x, omega):
    return jnp.array([10.0, 5.0]) - omega * x[0] - x[1]


def knowing(omega):
    return G.linear_program(jnp.ones(2), -jnp.stack([omega, jnp.ones(2)], 1), [-10, -5])


for name, omega in ("mean", (LOW + HIGH) / 2), ("worst case", LOW), ("best case", HIGH):
    print(f"{name:22} {knowing(omega).value:.3f}")

cost = sk.Objective(jnp.sum, constraint=sk.sets.NonNegative())
for name, constraint, samples in [
    ("chance 0.95", G.ChanceConstraint(shortfall, 0.95, "quantile"), size(20_000)),
    ("CVaR 0.95", G.CVaRConstraint(shortfall, 0.95), size(20_000)),
    ("10 scenarios", G.ChanceConstraint(shortfall, form="scenario"), 10),
    ("1,000 scenarios", G.ChanceConstraint(shortfall, form="scenario"), 1000),
]:
    result = G.solve_constrained(cost, constraint, jnp.zeros(2), sampler=draw, samples=samples)
    print(f"{name:22} {result.value:.3f} at {result.x}, broken with chance {result.violation_rate}")

values = jax.vmap(knowing)(jax.vmap(draw)(jax.random.split(jax.random.key(0), size(10_000)))).value
print(f"{'wait and see':22} {values.mean():.3f} on average")
(ax,) = panels(1)
ax.hist(values, 50)
ax.set(xlabel="optimal value once ω is known", ylabel="scenarios")
save("stochastic_lp")
