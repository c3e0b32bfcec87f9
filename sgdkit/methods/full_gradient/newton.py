"""Newton's method, with a set or a penalty."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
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
from sgdkit.problems.quadratic import Model, minimize_model, reach


class SecondOrder(Method):
    """A method whose step minimises a quadratic model."""

    def default_step(self, setup: Setup) -> Plan:
        return Plan(1.0, "last")

    def cost(self, problem: Problem, x: Tree) -> Cost:
        d = tree.size(x)
        operations = gradient_cost(problem, x, "full") * (4 + d / 16) + d**3 / 8 + 1e4
        return Cost(operations, tree.nbytes(x) * (2.0 * d + 1024), 1, 200, 1)


class _Attempt(NamedTuple):
    x: Tree
    rate: Array  # 0 until a search succeeds
    dz: Any  # for a linear model, what the whole move adds to the scores
    radius: Array  # about the most that the next attempt may move a coordinate
    count: Any


class Newton(SecondOrder):
    """u = argmin over the set of ⟨∇f, u⟩ + r(u) + ½‖u − x‖²_H with H = ∇²f; x ← x + α(u − x).

    α starts at `step_size` and is halved until the objective falls enough. The default is 1, or up
    to 4 where a linear model with no set or kink gains by it. If no α will do, as where f is
    nearly flat, H is damped more and more; if that fails too, x stays. A step costs about
    n d² + d³, and no scaling of the columns slows it. Lee, Sun and Saunders (2014).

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
        x, model = state.x, curvature_model.expansion(problem, state.x)
        z = Linear.of(problem).scores(x) if is_linear(problem) else None

        def attempt(last: _Attempt) -> _Attempt:
            damped = model._replace(damping=jnp.abs(model.gradient) / last.radius)
            target, move, rate, dz = self._searched(problem, state, damped, z)
            shorter = jnp.fmin(jnp.fmin(tree.max(jnp.abs, move), last.radius) / 256, reach(x))
            new = _Attempt(moved(x, target, rate), rate, dz, shorter, last.count)
            return tree.where(last.rate > 0, last, new)._replace(count=last.count + 1)

        zero = jnp.zeros_like(state.step_size)
        start = _Attempt(x, zero, jax.tree.map(jnp.zeros_like, z), zero + jnp.inf, 0)
        end = lax.while_loop(lambda a: anywhere(a.rate == 0) & (a.count < 5), attempt, start)
        new = unless_undefined(end.x, model.gradient)
        if z is None:
            return state.replace(x=new, step_size=end.rate)
        loss, b = Linear.of(problem).loss, Linear.of(problem).b
        memory = (loss.grad(z, b) + loss.hessian_product(z, b, end.dz),)
        return state.replace(x=new, memory=memory, step_size=end.rate)

    def _searched(self, problem: Problem, state: State, model: Model, z: Array | None) -> tuple:
        """The model's minimiser, the move to it, the share to take, and the change in scores."""
        x, geometry, first = state.x, Geometry.of(problem), self.rate(state).clip(max=1)
        target, decrease, move = minimize_model(geometry, x, model, 1e-3, z is not None)
        if z is None:
            rate = search(problem, x, target, decrease, first, None)
            # A sliver of a wild move serves only the flattest coordinate, and damping serves all.
            wild = (rate < first / 1024) & (tree.max(jnp.abs, move) > reach(x))
            return target, move, jnp.where(wild, 0, rate), None
        dz = Linear.of(problem).change(move)
        if self.step_size is None and geometry.plain:
            best = line_minimum(problem, x, move, z, dz, first, -2 * decrease)
            first = jnp.where(best > 1.05, best.clip(max=4), first)
        return target, move, search(problem, x, target, decrease, first, (z, dz)), dz

    def dual(self, problem: Problem, state: State) -> Array | None:
        """The model's slopes at its minimiser, which meet the optimality condition exactly."""
        return state.memory and state.memory[0]
