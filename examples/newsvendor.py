"""Buy at 1 and sell at 4, with exponential demand. The best order is log 4."""

import jax
import jax.numpy as jnp

import sgdkit as sk
from examples.common import size


def cost(order, demand):
    return order - 4 * jnp.minimum(order, demand)


problem = sk.Expectation(cost, jax.random.exponential, constraint=sk.sets.Box(0, 5))
result = sk.programming.sample_average(problem, size(2000), x0=0.0)
print(f"closed form {jnp.log(4):.3f}; sample average {result.x:.3f}")
print(
    f"its gap is at most {result.gap_interval[1]:.2g} with 95% confidence: "
    f"{result.sampling_error:.2g} from sampling and {result.solver_error:.2g} from the solver"
)
print(f"DoG on fresh samples {sk.solve(problem, x0=0.0, steps=size(200_000)).x:.3f}")
