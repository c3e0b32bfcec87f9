"""Newton's method, with a set or a penalty."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Cost, Method
from sgdkit.methods.full_gradient.line_search import line_minimum, moved, search, unless_undefined
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear import curvature_model
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.per_example import example_gradients
from sgdkit.problems.quadratic import minimize_model, reach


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
    to 4 where a linear model with no set or kink gains by it. If no α will do, as where f is
    nearly flat, x stays and the next step damps H. A step costs about n d² + d³, and
    no scaling of the columns slows it. Lee, Sun and Saunders (2014).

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
        x, geometry, first = state.x, Geometry.of(problem), self.rate(state).clip(max=1)
        model, radius = curvature_model.expansion(problem, x), reach(x)
        # After a failed search, damping keeps each coordinate's move within about the radius.
        failed = (state.step_size == 0) & (state.count.low > 0)
        model = model._replace(damping=jnp.where(failed, jnp.abs(model.gradient) / radius, 0))
        target, decrease, move = minimize_model(geometry, x, model, 1e-3, is_linear(problem))
        if is_linear(problem):
            linear = Linear.of(problem)
            z, dz = linear.scores(x), linear.change(move)
            memory = (linear.loss.grad(z, linear.b) + linear.loss.hessian_product(z, linear.b, dz),)
            if self.step_size is None and geometry.plain:
                best = line_minimum(problem, x, move, z, dz, first, -2 * decrease)
                first = jnp.where(best > 1.05, best.clip(max=4), first)
            rate = search(problem, x, target, decrease, first, (z, dz))
        else:
            rate, memory = search(problem, x, target, decrease, first, None), None
            # A sliver of a wild move serves only the flattest coordinate, and damping serves all.
            wild = (rate < first / 1024) & (tree.max(jnp.abs, move) > radius)
            rate = jnp.where(wild & ~failed, 0, rate)
        new = unless_undefined(moved(x, target, rate), model.gradient)
        return state.replace(x=new, memory=memory, step_size=rate)

    def dual(self, problem: Problem, state: State) -> Array | None:
        """The model's slopes at its minimiser, which meet the optimality condition exactly."""
        return state.memory and state.memory[0]
