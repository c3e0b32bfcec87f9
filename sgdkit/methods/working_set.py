"""Newton steps on the few coefficients that matter."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import State, check_linear
from sgdkit.methods.newton import Newton, search
from sgdkit.penalties.elastic import Elastic
from sgdkit.problems import linear_curvature
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts
from sgdkit.problems.quadratic import minimize_model
from sgdkit.sets import NonNegative


class WorkingSet(Newton):
    """A Newton step on `size` columns: those in use, and those whose gradient most asks to be.

    For a `LinearModel` with a smooth loss and an ℓ1 or elastic-net penalty. A step is two passes
    over the data and a Hessian of `size` columns. If more than that are in use, it takes those
    furthest from their optimum, and converges more slowly. Massias, Gramfort and Salmon (2018).

    >>> problem = sk.LinearModel(jnp.eye(3), [3.0, 0.5, 0.0], sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1 / 3))
    >>> print(sk.solve(problem, sk.WorkingSet(size=2)).x.round(3))
    [2. 0. 0.]
    """

    size: int = static(default=128, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(size=checks.integer("size", self.size))

    def _check(self, problem: Problem, x0: Tree) -> None:
        fits = hasattr(problem, "A") and problem._smooth and isinstance(problem.penalty, Elastic)
        fits &= isinstance(problem.constraint, NonNegative | None)
        check_linear(
            self, problem, fits, "a smooth loss, an ℓ1 or ℓ2 penalty, and no set but NonNegative"
        )

    def _init(self, facts: Facts, state: State) -> State:
        problem = facts.problem
        return state._replace(
            memory=(problem._terms(state.x, None), problem._coordinate_steps(state.x))
        )

    def _choose(self, problem: Any, x: Tree, g: Tree, steps: Tree) -> Array:
        coef, steps = problem._coef(x), problem._coef(steps)
        rows, g = (lambda v: v.reshape(len(v), -1)), problem._coef(g)
        gain = jnp.square(problem._prox_coef(coef - steps * g, steps) - coef) / steps
        gain, used = rows(gain).sum(1), rows(coef != 0).any(1)
        size = min(self.size, len(gain))
        # While those in use leave room for newcomers, they all stay.
        stay = used & (used.sum() <= 9 * size // 10)
        return lax.top_k(jnp.where(stay, jnp.inf, gain), size)[1]

    def _step(self, problem: Any, state: State, batch: Any) -> State:
        x, steps, loss = state.x, state.memory[1], problem.loss
        z = problem._scores(x, problem._design, tree.HIGHEST)
        chosen = self._choose(problem, x, problem._gradient_at(z), steps)
        strength = problem.penalty.strength
        if not tree.is_scalar(strength):
            strength = jnp.broadcast_to(strength, problem._coef(x).shape)[chosen]
        penalty = problem.penalty._replace(strength=strength)
        small = problem._replace(A=problem._design.columns_at(chosen), penalty=penalty, _sizes=None)
        part = problem._on_coef(lambda coef: coef[chosen], x)
        target, decrease, move = minimize_model(small, part, linear_curvature.at(small, z), 1e-3)
        dz = small._scores(move, small._design, tree.HIGHEST)
        rate = search(small, part, target, decrease, self._rate(state).clip(max=1), (z, dz))
        part = tree.where(rate == 1, target, tree.blend(part, target, rate))
        x = problem._on_coef(lambda coef: problem._coef(x).at[chosen].set(coef), part)
        dual = loss._grad(z, problem.b) + loss._bend(z, problem.b, dz)
        return state._replace(point=x, memory=(dual, steps), step_size=rate)

    def _cost(self, problem: Any, x: Tree) -> float:
        return 2 * problem._cost(x, "full") + problem.size * self.size**2 / 4 + self.size**3

    def _state_bytes(self, problem: Any, x: Tree) -> float:
        return 4.0 * tree.nbytes(x) + 8.0 * self.size * (problem.size + self.size)

    def _budget(self, problem: Problem, x: Tree) -> int:
        return 5000
