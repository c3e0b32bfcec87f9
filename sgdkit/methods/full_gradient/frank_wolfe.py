"""The conditional gradient method."""

from typing import Any

from sgdkit import kernels, schedules
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.geometry import Geometry


class FrankWolfe(Method):
    """x ← x + α(s − x), where s minimises ⟨∇F(x), s⟩ over a bounded set.

    The default α is 2/(k+2) for k = 0, 1, …; any other is cut off at 1. It projects only once
    in 64 short steps, to remove rounding. Frank and Wolfe (1956); Jaggi (2013).

    >>> problem = sk.Objective(lambda x: x[0] - x[1], constraint=sk.sets.Simplex())
    >>> print(sk.solve(problem, sk.FrankWolfe(), x0=jnp.ones(2), steps=1).x)
    [0. 1.]
    """

    converges_to_rounding = False

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        if not (Geometry.of(problem).bounded and problem.constraint.bounded):
            raise ValueError(
                "FrankWolfe needs a bounded constraint on all the parameters, so no intercept, "
                f"but the constraint is {problem.constraint}. Use a ball, a simplex or sk.FISTA()."
            )
        if not (Traits.of(problem).smooth and (problem.penalty is None or problem.penalty.smooth)):
            raise ValueError(
                "FrankWolfe needs a smooth loss and penalty; at a kink it can stop short of the "
                "optimum. Use sk.solve(problem) with no method."
            )

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        g = Geometry.of(problem).with_penalty(problem.grad(state.x), state.x)
        rate = self.rate(state)
        x = kernels.frank_wolfe_step(problem.constraint, state.x, rate, g, state.count)
        return state.replace(x=x, step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        return Plan(schedules.InverseTime(1.0, 0.5), "last")
