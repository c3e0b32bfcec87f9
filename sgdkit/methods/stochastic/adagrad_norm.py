"""One adaptive step size for all coordinates."""

from typing import Any

import jax.numpy as jnp

from sgdkit.core import tree
from sgdkit.methods.base import dual_norm
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.methods.stochastic.mirror_descent import Mirrored, bregman_bound
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry


class AdaGradNorm(Mirrored):
    """Mirror descent with α_k = step_size / √(Σ_{i≤k} ‖gᵢ‖²), in the mirror's dual norm.

    It needs no bound on the gradients. The default `step_size` is √B, where B bounds the Bregman
    distance over the set: D/√2 for the Euclidean map. Streeter and McMahan (2010).

    >>> problem = sk.Objective(lambda x: 300 * x[0] + 400 * x[1])
    >>> print(sk.solve(problem, sk.AdaGradNorm(5.0), x0=jnp.zeros(2), steps=1, output="last").x)
    [-3. -4.]
    """

    def start(self, setup: Setup, state: State) -> State:
        zero = jnp.zeros((), setup.dtype)
        return state.replace(memory=(self._first_dual(setup), zero, zero))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        dual, total, lost = state.memory
        g, scale = self.gradient_and_rate(problem, state, batch)
        slope = g if dual is None else Geometry.of(problem).with_penalty(g, state.x)
        size = dual_norm(Geometry.of(problem), self._on_set(problem), slope)
        total, lost = tree.add_compensated(total, lost, size**2)
        rate = tree.ratio(scale, jnp.sqrt(total), scale)
        x, dual = self._move(problem, state.x, dual, rate, g)
        return state.replace(x=x, memory=(dual, total, lost), step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        return Plan(jnp.sqrt(bregman_bound(setup, everywhere=True)), "mean")
