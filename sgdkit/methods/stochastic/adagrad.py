"""AdaGrad, with a diagonal or a full metric."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit import kernels
from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static
from sgdkit.core.tree import HIGHEST, Number, Tree
from sgdkit.methods.base import Stochastic, descend
from sgdkit.methods.rule import Plan
from sgdkit.methods.sparse import stamped
from sgdkit.methods.sparse.dispatch import has_constant_step, stands_in
from sgdkit.methods.state import Setup, State
from sgdkit.penalties.base import check_pair
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.quadratic import Model, minimize_model
from sgdkit.sets.base import width


class AdaGrad(Stochastic):
    """x ← argmin over the set of ⟨g, u⟩ + r(u) + ½‖u − x‖²_H, with H = (√Σg² + ε)/α.

    The projection and the prox are taken in the H-norm. The default α is the set's ℓ∞ diameter.
    Duchi, Hazan and Singer (2011).

    Args:
        epsilon: Keeps H positive where no gradient has been seen.
        full_matrix: Use H = (Σggᵀ)^½/α, at a cost of d³ a step.

    >>> problem = sk.Objective(lambda x: 100 * x[0] + x[1] / 100)
    >>> print(sk.solve(problem, sk.AdaGrad(0.5), x0=jnp.zeros(2), steps=1, output="last").x)
    [-0.5 -0.5]
    """

    epsilon: Number = dataclasses.field(default=1e-10, kw_only=True)
    full_matrix: bool = static(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, epsilon=checks.scalar("epsilon", self.epsilon, "finite and above 0"))

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        check_pair(problem.penalty, problem.constraint, diagonal=not self.full_matrix)

    def start(self, setup: Setup, state: State) -> State:
        if self.full_matrix:
            return state.replace(memory=jnp.zeros((tree.size(state.x),) * 2, setup.dtype))
        fits = setup.output in ("last", "mean", "step_weighted") and has_constant_step(self, state)
        if fits and stands_in(self, setup.problem):
            return stamped.init_adagrad(setup, state, self.rate(state), self.epsilon)
        return state.replace(memory=tree.zeros(state.x))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        g, rate = self.gradient_and_rate(problem, state, batch)
        if self.full_matrix:
            x, squares = self._full_step(problem, state, tree.ravel(state.x, g), rate)
        else:
            squares = tree.map(lambda squares, g: squares + g * g, state.memory, g)
            steps = kernels.adagrad_steps(squares, rate, self.epsilon, problem.constraint)
            x = descend(problem, state.x, steps, g)
        return state.replace(x=x, memory=squares, step_size=rate)

    def _full_step(self, problem: Problem, state: State, g: Array, rate: Array) -> tuple:
        products = state.memory + jnp.outer(g, g)
        values, vectors = jnp.linalg.eigh(products)
        # Eigenvalues below the rounding of the largest are noise.
        roots = jnp.sqrt(jnp.maximum(values, tree.eps(g) * values[-1]))
        roots = (roots + jnp.asarray(self.epsilon, g.dtype)) / rate
        metric = jnp.matmul(vectors * roots[None, :], vectors.T, precision=HIGHEST)
        return minimize_model(Geometry.of(problem), state.x, Model(g, metric))[0], products

    def default_step(self, setup: Setup) -> Plan:
        if not setup.constants.bounded:
            return Plan(setup.constants.distance_for_step(), "mean")
        widest = width(setup.problem.constraint, setup.x0)
        return Plan(setup.constants.diameter() if self.full_matrix else widest, "mean")
