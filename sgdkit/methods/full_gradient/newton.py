"""Newton's method, with a set or a penalty."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.methods.base import Cost, Method
from sgdkit.methods.full_gradient.line_search import line_minimum
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear import curvature_model
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.per_example import example_gradients
from sgdkit.problems.quadratic import minimize_model


class SecondOrder(Method):
    """A method whose step minimises a quadratic model."""

    def default_step(self, setup: Setup) -> Plan:
        return Plan(1.0, "last")

    def cost(self, problem: Problem, x: Tree) -> Cost:
        d = tree.size(x)
        operations = gradient_cost(problem, x, "full") * (4 + d / 16) + d**3 / 8 + 1e4
        return Cost(operations, tree.nbytes(x) * (2.0 * d + 1024), 1, 200, 1)


class Newton(SecondOrder):
    """u = argmin over the set of ⟨∇f, u⟩ + r(u) + ½‖u − x‖²_H with H = ∇²f; x ← x + α(u − x).

    α starts at `step_size` and is halved until the objective falls enough. The default is 1, or up
    to 4 where a linear model with no set or kink gains by it. A step costs about n d² + d³, and no
    scaling of the columns slows it. Lee, Sun and Saunders (2014).

    >>> problem = sk.LinearModel([[1e-3], [2e-3]], [1.0, 2.0], sk.losses.Squared())
    >>> print(sk.solve(problem, sk.Newton(), steps=1).x.round())
    [1000.]
    """

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        if not Traits.of(problem).smooth:
            raise ValueError(
                "Newton needs a smooth loss, and this one has a kink. "
                "Use sk.solve(problem) with no method."
            )

    def start(self, setup: Setup, state: State) -> State:
        return state.replace(
            memory=(example_gradients(setup.problem, state.x, None),)
            if is_linear(setup.problem)
            else None
        )

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        x, line, memory, first = state.x, None, None, self.rate(state).clip(max=1)
        target, decrease, move = minimize_model(
            Geometry.of(problem), x, curvature_model.expansion(problem, x), 1e-3, is_linear(problem)
        )
        if is_linear(problem):
            linear = Linear.of(problem)
            z, dz = line = linear.scores(x), linear.change(move)
            memory = (linear.loss.grad(z, linear.b) + linear.loss.hessian_product(z, linear.b, dz),)
            if self.step_size is None and Geometry.of(problem).plain:
                best = line_minimum(problem, x, move, z, dz, first, -2 * decrease)
                first = jnp.where(best > 1.05, best.clip(max=4), first)
        rate = search(problem, x, target, decrease, first, line)
        new = tree.where(rate == 1, target, tree.blend(x, target, rate))
        return state.replace(x=new, memory=memory, step_size=rate)

    def dual(self, problem: Problem, state: State) -> Array | None:
        """The model's slopes at its minimiser, which meet the optimality condition exactly."""
        return state.memory and state.memory[0]


def search(
    problem: Problem, x: Tree, target: Tree, decrease: Array, first: Array, line: Any
) -> Array:
    """The longest of first, first/2, … that gains a share of the predicted decrease.

    For a linear model, `line` holds the predictions at x and their change toward the target.
    """

    def along(rate: Array) -> Array:
        point = tree.blend(x, target, rate)
        if line is None:
            return problem.value(point)
        linear = Linear.of(problem)
        loss = linear.mean(linear.losses(line[0] + rate * line[1]))
        return loss + Geometry.of(problem).penalty_value(point)

    start = along(jnp.zeros_like(first))
    noise = 8 * tree.eps(x) * jnp.abs(start)

    def attempt(carry: tuple) -> tuple:
        rate, accepted, tries = carry
        rate = jnp.where(accepted, rate, rate / 2)
        return rate, along(rate) <= start - 1e-3 * rate * decrease + noise, tries + 1

    carry = 2 * first, jnp.bool(False), 0
    return lax.while_loop(lambda c: anywhere(~c[1]) & (c[2] < 80), attempt, carry)[0]
