"""Newton's method, with a set or a penalty."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.control import anywhere
from sgdkit.core.tree import HIGHEST, Tree
from sgdkit.methods.base import Method, Plan, State
from sgdkit.methods.line_search import line_minimum
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts
from sgdkit.problems.linear import LinearModel
from sgdkit.problems.quadratic import minimize_model


class Newton(Method):
    """u = argmin over the set of ⟨∇f, u⟩ + r(u) + ½‖u − x‖²_H with H = ∇²f; x ← x + α(u − x).

    α starts at `step_size` and is halved until the objective falls enough. The default is 1, or up
    to 4 where a linear model with no set or kink gains by it. A step costs about n d² + d³, and no
    scaling of the columns slows it. Lee, Sun and Saunders (2014).

    >>> problem = sk.LinearModel([[1e-3], [2e-3]], [1.0, 2.0], sk.losses.Squared())
    >>> print(sk.solve(problem, sk.Newton(), steps=1).x.round())
    [1000.]
    """

    def _check(self, problem: Problem, x0: Tree) -> None:
        super()._check(problem, x0)
        if not problem._smooth:
            raise ValueError(
                "Newton needs a smooth loss, and this one has a kink. "
                "Use sk.solve(problem) with no method."
            )

    def _init(self, facts: Facts, state: State) -> State:
        linear = isinstance(facts.problem, LinearModel)
        return state._replace(memory=(facts.problem._terms(state.x, None),) if linear else None)

    def _step(self, problem: Any, state: State, batch: Any) -> State:
        x, line, memory, first = state.x, None, None, self._rate(state).clip(max=1)
        target, decrease, move = minimize_model(problem, x, problem._quadratic(x), 1e-3)
        if isinstance(problem, LinearModel):
            z, dz = line = [problem._scores(v, problem._design, HIGHEST) for v in (x, move)]
            memory = (problem.loss._grad(z, problem.b) + problem.loss._bend(z, problem.b, dz),)
            if self.step_size is None and problem._plain:
                best = line_minimum(problem, x, move, z, dz, first, -2 * decrease)
                first = jnp.where(best > 1.05, best.clip(max=4), first)
        rate = search(problem, x, target, decrease, first, line)
        new = tree.where(rate == 1, target, tree.blend(x, target, rate))
        return state._replace(point=new, memory=memory, step_size=rate)

    def _dual(self, problem: Any, state: State) -> Array | None:
        """The model's slopes at its minimiser, which meet the optimality condition exactly."""
        return state.memory and state.memory[0]

    def _default_step(self, facts: Facts) -> Plan:
        return Plan(1.0, "last")

    def _cost(self, problem: Problem, x: Tree) -> float:
        d = tree.size(x)
        return problem._cost(x, "full") * (4 + d / 16) + d**3 / 8 + 1e4

    def _state_bytes(self, problem: Problem, x: Tree) -> float:
        return tree.nbytes(x) * (2.0 * tree.size(x) + 1024)

    def _check_every(self, problem: Problem, x: Tree) -> int:
        return 1

    def _longest_block(self, problem: Problem, state: State) -> int:
        return 1

    def _budget(self, problem: Problem, x: Tree) -> int:
        return 200


def search(problem: Any, x: Tree, target: Tree, decrease: Array, first: Array, line: Any) -> Array:
    """The longest of first, first/2, … that gains a share of the predicted decrease.

    For a linear model, `line` holds the predictions at x and their change toward the target.
    """

    def along(rate: Array) -> Array:
        point = tree.blend(x, target, rate)
        if line is None:
            return problem.value(point)
        loss = problem._mean(problem.loss._value(line[0] + rate * line[1], problem.b))
        return loss + problem._penalty_value(point)

    start = along(jnp.zeros_like(first))
    noise = 8 * tree.eps(x) * jnp.abs(start)

    def attempt(carry: tuple) -> tuple:
        rate, accepted, tries = carry
        rate = jnp.where(accepted, rate, rate / 2)
        return rate, along(rate) <= start - 1e-3 * rate * decrease + noise, tries + 1

    carry = 2 * first, jnp.bool(False), 0
    return lax.while_loop(lambda c: anywhere(~c[1]) & (c[2] < 80), attempt, carry)[0]
