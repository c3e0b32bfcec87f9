"""Newton steps on the few coefficients that matter."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static
from sgdkit.core.part import defines, is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import least, update_when
from sgdkit.methods.base import Cost, check_linear, descend
from sgdkit.methods.full_gradient.line_search import moved, search
from sgdkit.methods.full_gradient.newton import SecondOrder
from sgdkit.methods.state import Setup, State
from sgdkit.penalties.elastic import Elastic, on_rows
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.bounds.scales import coordinate_steps
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear import curvature_model, free_directions
from sgdkit.problems.linear.structure import Linear, is_linear, with_columns
from sgdkit.problems.per_example import example_gradients
from sgdkit.problems.quadratic import minimize_model
from sgdkit.sets import NonNegative


class WorkingSet(SecondOrder):
    """A Newton step on `size` columns: those in use, and those with the largest gradient.

    For a `LinearModel` with a smooth loss and an ℓ1 or elastic-net penalty. A step is two passes
    over the data and a Hessian of `size` columns. If more than that are in use, accelerated
    prox steps on all the columns come first, so `size` is no limit. Massias, Gramfort and Salmon
    (2018).

    >>> problem = sk.LinearModel(jnp.eye(3), [3.0, 0.5, 0.0], sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1 / 3))
    >>> print(sk.solve(problem, sk.WorkingSet(size=2)).x.round(3))
    [2. 0. 0.]
    """

    size: int = static(default=128, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, size=checks.integer("size", self.size))

    def check(self, problem: Problem, x0: Tree) -> None:
        fits = is_linear(problem) and Traits.of(problem).smooth and is_a(problem.penalty, Elastic)
        fits &= is_a(problem.constraint, NonNegative | None)
        check_linear(
            self, problem, fits, "a smooth loss, an ℓ1 or ℓ2 penalty, and no set but NonNegative"
        )

    def start(self, setup: Setup, state: State) -> State:
        problem = setup.problem
        return state.replace(
            memory=(example_gradients(problem, state.x, None), coordinate_steps(problem, state.x))
        )

    def _choose(self, problem: Problem, x: Tree, g: Tree, steps: Tree) -> Array:
        geometry = Geometry.of(problem)
        coef, steps = geometry.coef(x), geometry.coef(steps)
        rows, g = (lambda v: v.reshape(len(v), -1)), geometry.coef(g)
        gain = jnp.square(geometry.prox_coef(coef - steps * g, steps) - coef) / steps
        gain, used = rows(gain).sum(1), rows(coef != 0).any(1)
        size = min(self.size, len(gain))
        # While those in use leave room for newcomers, they all stay.
        stay = used & (used.sum() <= 9 * size // 10)
        return lax.top_k(jnp.where(stay, jnp.inf, gain), size)[1]

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        linear = Linear.of(problem)
        x, steps, loss = state.x, state.memory[1], linear.loss
        overfull = (linear.coef(x) != 0).reshape(linear.columns, -1).any(
            1
        ).sum() > 9 * self.size // 10
        if self.size < linear.columns:
            count = 16 * jnp.square(state.count.to_int32().clip(1, 16))
            x = update_when(overfull, lambda x: _accelerated(problem, x, steps, count), x)
        z = linear.scores(x)
        chosen = self._choose(problem, x, linear.mean_transpose(loss.grad(z, linear.b)), steps)
        geometry = Geometry.of(problem)
        penalty = on_rows(problem.penalty, geometry.coef(x).shape, chosen)
        small = with_columns(problem, chosen)._replace(penalty=penalty)
        part = geometry.on_coef(lambda coef: coef[chosen], x)
        target, decrease, move = minimize_model(
            Geometry.of(small), part, curvature_model.at(Linear.of(small), z), 1e-3, rough=True
        )
        dz = Linear.of(small).change(move)
        rate = search(small, part, target, decrease, self.rate(state).clip(max=1), (z, dz))
        part = moved(part, target, rate)
        x = geometry.on_coef(lambda coef: geometry.coef(x).at[chosen].set(coef), part)
        dual = loss.grad(z, linear.b) + loss.hessian_product(z, linear.b, dz)
        if self.size < linear.columns and defines(loss, "clip_dual"):
            settled = overfull & (
                decrease <= 64 * tree.eps(x) * jnp.abs(linear.mean(linear.losses(z)))
            )
            dual = update_when(
                settled, lambda dual: free_directions.on_support(problem, x, dual), dual
            )
        return state.replace(x=x, memory=(dual, steps), step_size=rate)

    def cost(self, problem: Problem, x: Tree) -> Cost:
        rows = Linear.of(problem).size
        usual = super().cost(problem, x)
        return usual._replace(
            operations=2 * gradient_cost(problem, x, "full")
            + rows * self.size**2 / 4
            + self.size**3,
            max_steps=5000,
        )

    def dual(self, problem: Problem, state: State) -> Array:
        return state.memory[0]


def _accelerated(problem: Problem, x: Tree, steps: Tree, count: Array) -> Tree:
    """`count` steps of restarted FISTA that carry their scores, so each is two passes."""
    linear, geometry = Linear.of(problem), Geometry.of(problem)

    def step(_: Array, carry: tuple) -> tuple:
        x, z, y, scores, k, rate = carry
        slopes = linear.loss.grad(scores, linear.b)
        scaled = tree.map(jnp.multiply, steps, rate)
        new = descend(geometry, y, scaled, linear.mean_transpose(slopes))
        move = tree.sub(new, y)
        dz = linear.change(move)
        curved = linear.mean((linear.loss.grad(scores + dz, linear.b) - slopes) * dz).sum()
        fine = curved <= tree.sum(lambda move, step: move * move / step, move, scaled)
        uphill = tree.sum(lambda move, new, x, s: move * (new - x) / s, move, new, x, steps) < 0
        k = jnp.where(uphill, 0, k)
        momentum, new_z = k / (k + 3), scores + dz
        ahead = tree.blend(new, x, -momentum), new_z + momentum * (new_z - z)
        taken = new, new_z, *ahead, k + 1, 1.01 * rate
        return tree.where(fine, taken, (*carry[:-1], 0.7 * rate))

    def block(_: Array, carry: tuple) -> tuple:
        """The carried scores gather rounding errors, so each block takes them afresh."""
        x, y, *rest = carry
        start = x, linear.scores(x), y, linear.scores(y), *rest
        x, _, y, _, *rest = lax.fori_loop(0, 16, step, start)
        return x, y, *rest

    one = jnp.ones((), tree.dtype(x))
    new = lax.fori_loop(0, least(count) // 16, block, (x, x, 0 * one, one / 8))[0]
    return tree.where(tree.all(jnp.isfinite, new), new, x)
