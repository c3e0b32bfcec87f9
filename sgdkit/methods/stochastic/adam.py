"""Adam, with the projection and the prox in its own metric."""

import dataclasses
from typing import Any

from sgdkit import kernels
from sgdkit.core import checks, tree
from sgdkit.core.module import assign
from sgdkit.core.tree import Number, Tree
from sgdkit.methods.base import Stochastic, descend
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.penalties.base import check_pair
from sgdkit.problems.base import Problem


class Adam(Stochastic):
    """x ← argmin over the set of ⟨m, u⟩ + r(u) + ½‖u − x‖²_H, with H = (√v + ε)/α.

    m and v are running means of g and g², corrected for their start at 0. With no set and no
    penalty it is `optax.adam`; with them, its fixed points are the minimisers. The default step is
    0.001, and there is no guarantee. Kingma and Ba (2015).

    Args:
        b1, b2: How much of m and of v each step keeps.
        epsilon: Keeps H positive.

    >>> problem = sk.Objective(lambda x: 100 * x[0] + x[1] / 100, constraint=sk.sets.Box(-1, 1))
    >>> print(sk.solve(problem, sk.Adam(0.75), x0=jnp.zeros(2), steps=2).x)
    [-1. -1.]
    """

    b1: Number = dataclasses.field(default=0.9, kw_only=True)
    b2: Number = dataclasses.field(default=0.999, kw_only=True)
    epsilon: Number = dataclasses.field(default=1e-8, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, b1=checks.scalar("b1", self.b1, "in [0, 1)"))
        assign(self, b2=checks.scalar("b2", self.b2, "in [0, 1)"))
        assign(self, epsilon=checks.scalar("epsilon", self.epsilon, "finite and above 0"))

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        check_pair(problem.penalty, problem.constraint, diagonal=True)

    def start(self, setup: Setup, state: State) -> State:
        return state.replace(memory=(tree.zeros(state.x), tree.zeros(state.x)))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        g, rate = problem.grad(state.x, batch), self.rate(state)
        moments, (mean, squares) = kernels.adam_moments(
            state.memory, g, state.count, self.b1, self.b2
        )
        steps = kernels.adagrad_steps(squares, rate, self.epsilon, problem.constraint)
        x = descend(problem, state.x, steps, mean)
        return state.replace(x=x, memory=moments, step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        return Plan(1e-3, "last")

    def output_for_step(self, step_size: Any) -> str:
        return "last"
