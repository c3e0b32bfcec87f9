"""Accelerated stochastic gradients."""

from typing import Any

import jax.numpy as jnp

from sgdkit import kernels
from sgdkit.core import tree
from sgdkit.methods.base import Stochastic, usable
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry


class AcceleratedSGD(Stochastic):
    """Dual averaging at the points of Nesterov's method, with weights a_k = γ(k+2)/2.

    With A_k = a₀ + … + a_k and τ = a_k/A_k: x = (1−τ)y + τv; v ← P(x₀ − Σ aᵢ g(xᵢ)), the prox
    taken with step A_k; y ← (1−τ)y + τv. The iterate is y, and `step_size` is γ, by default
    min(1/L, √6 R/(σ K^1.5)). Cohen, Diakonikolas and Orecchia (2018).

    >>> problem = sk.Objective(lambda x: jnp.sum((x - 3) ** 2) / 2)
    >>> print(sk.solve(problem, sk.AcceleratedSGD(1.0), x0=jnp.zeros(1), steps=1).x)
    [3.]
    """

    def start(self, setup: Setup, state: State) -> State:
        start, zero = tree.widen(state.x), jnp.zeros((), setup.dtype)
        return state.replace(memory=(start, (start, zero), (tree.zeros(start), zero)))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        v, sums, lost = state.memory
        rate = self.rate(state)
        weight = rate * (state.count.to_float(rate.dtype) + 2) / 2
        share = tree.ratio(weight, sums[1] + weight)
        g = problem.grad(tree.blend(state.x, v, share), batch)
        change = tree.map(jnp.multiply, tree.widen(g), -weight)
        sums, lost = tree.add_compensated(sums, lost, (change, weight))
        v = problem.prox(*sums)
        y = tree.map(lambda y, v, share: (1 - share) * y + share * v, state.x, v, share)
        y = Geometry.of(problem).without_drift(y, kernels.drift_is_due(state.count))
        return state.replace(x=y, memory=(v, sums, lost), step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        smoothness = setup.constants.need("smoothness")
        if setup.constants.share == 0:
            return Plan(usable(1 / smoothness), "last")
        if setup.steps is None:
            raise ValueError(
                "AcceleratedSGD's default step_size depends on the number of steps. Give `steps`, "
                "or a step_size."
            )
        horizon = jnp.asarray(setup.steps, setup.dtype) ** 1.5
        from_noise = tree.ratio(
            setup.constants.need("noise") * horizon, 6**0.5 * setup.constants.distance_for_step()
        )
        return Plan(usable(1 / jnp.maximum(smoothness, from_noise)), "last")

    def output_for_step(self, step_size: Any) -> str:
        return "last"
