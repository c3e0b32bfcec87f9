"""The primal-dual hybrid gradient method."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import halpern, tree
from sgdkit.core.chunks import weighted
from sgdkit.core.tree import Tree
from sgdkit.losses import Loss
from sgdkit.methods.base import Method, Plan, State, check_linear, descend
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts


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

    def _check(self, problem: Any, x0: Tree) -> None:
        fits = hasattr(problem, "A") and type(problem.loss)._ascend is not Loss._ascend
        check_linear(self, problem, fits, "any loss but Poisson and Softmax")

    def _init(self, facts: Facts, state: State) -> State:
        problem, x = facts.problem, state.x
        steps = problem._coordinate_steps(x)
        if not problem._diagonal_prox:
            steps = problem._on_coef(lambda coef: jnp.full_like(coef, 1 / (1 / coef).mean()), steps)
        roots = tree.map(jnp.sqrt, steps)

        def power(_: Array, v: Tree) -> Tree:
            v = tree.map(lambda v, root, size: root * v / size, v, roots, tree.norm(v))
            return tree.map(
                jnp.multiply, _pull(problem, problem._scores(v, problem._design)), roots
            )

        start = tree.unravel(2 + jnp.sin(jnp.arange(tree.size(x), dtype=facts.dtype) ** 1.5), x)
        norm = 1.05 * jnp.sqrt(
            jnp.nan_to_num(tree.norm(lax.fori_loop(0, 40, power, start)), nan=1.0)
        )
        theta = jnp.zeros((problem.size, *facts.coef.shape[1:]), facts.dtype)
        size = jnp.sqrt(jnp.square(problem.b).mean()) if problem.loss._task == "regression" else 1.0
        weight = jnp.asarray(tree.ratio(1.0, size, 1.0), facts.dtype)
        return state._replace(
            memory=(halpern.begin(x, theta, weight), theta, steps, jnp.where(norm > 0, norm, 1))
        )

    def _step(self, problem: Any, state: State, batch: Any) -> State:
        iteration, _, steps, norm = state.memory
        (x, theta), rate = iteration.point, self._rate(state)
        tau = tree.map(jnp.multiply, steps, rate / (norm * iteration.weight))
        if problem._diagonal_prox:
            new = descend(problem, x, tau, _pull(problem, theta))
        else:
            moved = tree.map(lambda x, tau, g: x - tau * g, x, tau, _pull(problem, theta))
            new = problem.prox(moved, problem._coef(tau).ravel()[0])
        z = problem._scores(tree.blend(x, new, 2.0), problem._design)
        inertia = jnp.full(problem.size, norm / (rate * iteration.weight))
        theta = problem.loss._ascend(theta, z, problem.b, inertia)

        def sizes(move: tuple) -> tuple[Array, Array]:
            return tree.sum(lambda x, step: x * x / step, move[0], steps), problem._mean(
                move[1] ** 2
            ).sum()

        memory = halpern.advance(iteration, (new, theta), sizes), theta, steps, norm
        return state._replace(point=new, memory=memory, step_size=rate)

    def _dual(self, problem: Problem, state: State) -> Array:
        return state.memory[1]

    def _default_step(self, facts: Facts) -> Plan:
        return Plan(0.95, "last")

    def _check_every(self, problem: Problem, x: Tree) -> int:
        return 64


def _pull(problem: Any, theta: Array) -> Tree:
    return problem._pull(problem._design, weighted(theta, problem.weights) / problem.size)
