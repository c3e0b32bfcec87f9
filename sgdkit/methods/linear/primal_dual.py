"""The primal-dual hybrid gradient method."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.numerics import halpern
from sgdkit.core.part import defines
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Cost, Method, check_linear, descend
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds.scales import coordinate_steps
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear, is_linear


class PrimalDual(Method):
    """x⁺ = P(x − τAᵀθ); θ⁺ = the prox of the loss's conjugate at θ + σA(2x⁺ − x).

    For a `LinearModel` with any penalty and set, and a loss that may have kinks. The steps are
    scaled to the rows and columns, and the iteration is anchored and restarted. A step is two
    passes over the data. `step_size`, by default 0.95, is √(τσ) times the scaled norm of A.
    Chambolle and Pock (2011); Lu and Yang (2024).

    >>> problem = sk.LinearModel(jnp.ones((3, 1)), [1.0, 2.0, 9.0], sk.losses.Absolute())
    >>> print(sk.solve(problem, sk.PrimalDual(), steps=500).x.round(3))
    [2.]
    """

    def check(self, problem: Problem, x0: Tree) -> None:
        fits = is_linear(problem) and defines(Linear.of(problem).loss, "dual_step")
        check_linear(
            self,
            problem,
            fits,
            "a loss that defines dual_step, so not Softmax or a likelihood such as Poisson",
        )

    def start(self, setup: Setup, state: State) -> State:
        problem, x = setup.problem, state.x
        steps = coordinate_steps(problem, x)
        if not Geometry.of(problem).diagonal:
            steps = Geometry.of(problem).on_coef(
                lambda coef: jnp.full_like(coef, 1 / (1 / coef).mean()), steps
            )
        roots = tree.map(jnp.sqrt, steps)

        linear = Linear.of(setup.problem)

        def power(_: Array, v: Tree) -> Tree:
            v = tree.map(lambda v, root, size: root * v / size, v, roots, tree.norm(v))
            return tree.map(jnp.multiply, linear.mean_transpose(linear.change(v)), roots)

        start = tree.unravel(2 + jnp.sin(jnp.arange(tree.size(x), dtype=setup.dtype) ** 1.5), x)
        norm = 1.05 * jnp.sqrt(
            jnp.nan_to_num(tree.norm(lax.fori_loop(0, 40, power, start)), nan=1.0)
        )
        theta = jnp.zeros((linear.size, *setup.constants.coef.shape[1:]), setup.dtype)
        size = jnp.sqrt(jnp.square(linear.b).mean()) if linear.loss.task == "regression" else 1.0
        weight = jnp.asarray(tree.ratio(1.0, size, 1.0), setup.dtype)
        return state.replace(
            memory=(halpern.begin(x, theta, weight), theta, steps, jnp.where(norm > 0, norm, 1))
        )

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        iteration, _, steps, norm = state.memory
        (x, theta), rate = iteration.point, self.rate(state)
        tau = tree.map(jnp.multiply, steps, rate / (norm * iteration.weight))
        linear = Linear.of(problem)
        if Geometry.of(problem).diagonal:
            new = descend(problem, x, tau, linear.mean_transpose(theta))
        else:
            moved = tree.map(lambda x, tau, g: x - tau * g, x, tau, linear.mean_transpose(theta))
            new = problem.prox(moved, Geometry.of(problem).coef(tau).ravel()[0])
        z = linear.scores(tree.blend(x, new, 2.0))
        inertia = jnp.full(linear.size, norm / (rate * iteration.weight))
        theta = linear.dual_step(theta, z, inertia)

        def sizes(move: tuple) -> tuple[Array, Array]:
            return tree.sum(lambda x, step: x * x / step, move[0], steps), linear.mean(
                move[1] ** 2
            ).sum()

        memory = halpern.advance(iteration, (new, theta), sizes), theta, steps, norm
        return state.replace(x=new, memory=memory, step_size=rate)

    def dual(self, problem: Problem, state: State) -> Array:
        return state.memory[1]

    def default_step(self, setup: Setup) -> Plan:
        return Plan(0.95, "last")

    def cost(self, problem: Problem, x: Tree) -> Cost:
        return super().cost(problem, x)._replace(check_every=64)
