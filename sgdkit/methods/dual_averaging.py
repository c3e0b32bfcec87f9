"""Regularised dual averaging."""

from typing import Any

import jax.numpy as jnp

from sgdkit import kernels, schedules
from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Plan, State, usable
from sgdkit.methods.mirror_descent import Mirrored, gradient_size, spread
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts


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

    def _check(self, problem: Problem, x0: Tree) -> None:
        super()._check(problem, x0)
        kernels.check_dual_averaging(self.mirror, problem.penalty, problem.constraint)

    def _init(self, facts: Facts, state: State) -> State:
        origin = tree.widen(state.x)
        if facts.mirror is not None:
            origin = facts.problem._on_coef(lambda _: self._enter(facts), origin)
        return state._replace(memory=(origin, tree.zeros(origin), tree.zeros(origin)))

    def _step(self, problem: Problem, state: State, batch: Any) -> State:
        origin, total, lost = state.memory
        g, rate = self._gradient_and_rate(problem, state, batch)
        total, lost = tree.add_compensated(total, lost, g)
        geometry = self._mirror(problem), problem.penalty, problem.constraint
        k = state.count.to_float(rate.dtype) + 1
        sums = problem._coef(origin), problem._coef(total)
        coef = kernels.dual_averaging_point(*geometry, *sums, rate, k)
        x = tree.cast_like(
            problem._on_coef(lambda _: coef, tree.add_scaled(origin, -rate, total)), state.x
        )
        return state._replace(point=x, memory=(origin, total, lost), step_size=rate)

    def _default_step(self, facts: Facts) -> Plan:
        scale = jnp.sqrt(spread(facts, everywhere=False)) / gradient_size(facts)
        return Plan(schedules.InverseSqrt(usable(scale)), "mean")
