"""Regularised dual averaging."""

from typing import Any

import jax.numpy as jnp

from sgdkit import kernels, schedules
from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.methods.base import usable
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.methods.stochastic.mirror_descent import Mirrored, bregman_bound, gradient_size
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry


class DualAveraging(Mirrored):
    """x_{k+1} = argmin over the set of ⟨g₁ + … + g_k, u⟩ + k r(u) + D_h(u, x₁)/α_k.

    Under an ℓ1 penalty its iterates have exact zeros; ask for `output="last"` to keep them. The
    default step is √B/(M√k), with B ≥ D_h(x*, x₁). Nesterov (2009); Xiao (2010).

    >>> problem = sk.Objective(lambda x: jnp.sum((x - jnp.array([2.0, 0.1])) ** 2) / 2,
    ...                        penalty=sk.penalties.L1(1.0))
    >>> solution = sk.solve(problem, sk.DualAveraging(0.5), x0=jnp.zeros(2), steps=99)
    >>> print(solution.state.x.round(3))
    [1. 0.]
    """

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        kernels.check_dual_averaging(self.mirror, problem.penalty, problem.constraint)

    def start(self, setup: Setup, state: State) -> State:
        origin = tree.widen(state.x)
        if setup.constants.mirror is not None:
            origin = Geometry.of(setup.problem).on_coef(lambda _: self._first_dual(setup), origin)
        return state.replace(memory=(origin, tree.zeros(origin), tree.zeros(origin)))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        origin, total, lost = state.memory
        g, rate = self.gradient_and_rate(problem, state, batch)
        total, lost = tree.add_compensated(total, lost, g)
        mirror = self._on_set(problem)
        k = state.count.to_float(rate.dtype) + 1
        geometry = Geometry.of(problem)
        sums = geometry.coef(origin), geometry.coef(total)
        coef = kernels.dual_averaging_point(mirror, problem.penalty, *sums, rate, k)
        x = tree.cast_like(
            geometry.on_coef(lambda _: coef, tree.add_scaled(origin, -rate, total)), state.x
        )
        return state.replace(x=x, memory=(origin, total, lost), step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        scale = jnp.sqrt(bregman_bound(setup, everywhere=False)) / gradient_size(setup)
        return Plan(schedules.InverseSqrt(usable(scale)), "mean")
