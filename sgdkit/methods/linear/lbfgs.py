"""Limited-memory BFGS for a linear model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from sgdkit.core import checks, tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.module import assign, static
from sgdkit.core.tree import HIGHEST, Tree
from sgdkit.methods.base import Cost, Method, check_linear
from sgdkit.methods.full_gradient.line_search import line_minimum
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear, is_linear


class Memory(NamedTuple):
    z: Array  # the predictions, updated along with x
    gradient: Array
    moves: Array
    changes: Array  # of the gradient over each move
    products: Array  # of each move with each change, the newest last
    scale: Array
    centre: Array | None
    age: Array  # of z


class LBFGS(Method):
    """x ← x − αH∇F, with H built from the last `size` steps, and α from an exact line search.

    For a `LinearModel` with a smooth loss, no set, and no penalty or `SquaredL2`. H starts from the
    columns' means and variances, so their units do not matter. A step is two passes over the data.
    `step_size` is the first α to try. Liu and Nocedal (1989); Byrd, Nocedal and Schnabel (1994).

    >>> problem = sk.LinearModel([[1e-3], [2e-3]], [1.0, 2.0], sk.losses.Squared())
    >>> print(sk.solve(problem, sk.LBFGS(), steps=1).x.round())
    [1000.]
    """

    size: int = static(default=16, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, size=checks.integer("size", self.size))

    def check(self, problem: Problem, x0: Tree) -> None:
        fits = is_linear(problem) and Traits.of(problem).smooth and Geometry.of(problem).plain
        check_linear(self, problem, fits, "a smooth loss and penalty, and no constraint")

    def start(self, setup: Setup, state: State) -> State:
        problem, x = setup.problem, state.x
        linear = Linear.of(setup.problem)
        z, centre = linear.scores(x), linear.centre()
        squares = linear.column_sizes() ** 2
        variances = squares if centre is None else jnp.maximum(squares - centre**2, 1e-6 * squares)
        curvature = linear.loss.max_curvature(linear.b, None)
        curvature = 1.0 if curvature is None else jnp.mean(jnp.asarray(curvature, z.dtype))
        ridge = Geometry.of(problem).with_penalty(tree.zeros(x), tree.map(jnp.ones_like, x))
        loss = linear.join(along_rows(variances, setup.constants.coef), 1.0)
        # Examples that are fitted well curve less than the bound, so the penalty counts for more.
        scale = tree.ravel(
            tree.map(
                lambda q, h: tree.ratio(1.0, q + _TYPICAL_CURVATURE * curvature * h, 1.0),
                ridge,
                loss,
            )
        )
        history = jnp.zeros((self.size, len(scale)), z.dtype)
        products = jnp.zeros((self.size,) * 2, z.dtype)
        g = _gradient(problem, x, z)
        return state.replace(
            memory=Memory(z, g, history, history, products, scale, centre, jnp.int32(0))
        )

    def needs_refresh(self, state: State) -> Array:
        return state.memory.age >= 32

    def refresh(self, problem: Problem, state: State) -> State:
        z = Linear.of(problem).scores(state.x)
        return state.replace(memory=state.memory._replace(z=z, age=jnp.int32(0)))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        x, memory = state.x, state.memory
        slot = (state.count.low % self.size).astype(jnp.int32)
        direction = tree.unravel(_direction(problem, x, memory, slot), x)
        dz = Linear.of(problem).change(direction)
        slope = tree.vdot(memory.gradient, tree.ravel(direction))
        rate = line_minimum(problem, x, direction, memory.z, dz, self.rate(state), slope)
        x, z = tree.add_scaled(x, rate, direction), memory.z + rate * dz
        g = _gradient(problem, x, z)
        move, change = rate * tree.ravel(direction), g - memory.gradient
        useful = tree.vdot(move, change) > 0
        moves = memory.moves.at[slot].set(jnp.where(useful, move, 0))
        changes = memory.changes.at[slot].set(jnp.where(useful, change, 0))
        newest = jnp.roll(jnp.matmul(moves, changes[slot], precision=HIGHEST), -slot - 1)
        products = jnp.roll(memory.products, (-1, -1), (0, 1)).at[:, -1].set(newest)
        memory = memory._replace(
            z=z, gradient=g, moves=moves, changes=changes, products=products, age=memory.age + 1
        )
        return state.replace(x=x, memory=memory, step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        return Plan(1.0, "last")

    def cost(self, problem: Problem, x: Tree) -> Cost:
        usual = super().cost(problem, x)
        return usual._replace(
            check_every=6,
            max_steps=20000,
            longest_block=1,
        )


_TYPICAL_CURVATURE = 0.1


def _gradient(problem: Problem, x: Tree, z: Array) -> Array:
    linear = Linear.of(problem)
    return tree.ravel(
        Geometry.of(problem).with_penalty(linear.mean_transpose(linear.loss.grad(z, linear.b)), x)
    )


def _direction(problem: Problem, x: Tree, memory: Memory, oldest: Array) -> Array:
    """−H∇F. Each of the usual two loops is one small triangular solve."""

    def initial(v: Array) -> Array:
        if memory.centre is None:
            return memory.scale * v
        coef, intercept = tree.unravel(v, x)
        v = tree.ravel(
            x,
            Linear.of(problem).join(
                coef - along_rows(memory.centre, coef) * intercept[None], intercept
            ),
        )
        coef, intercept = tree.unravel(memory.scale * v, x)
        return tree.ravel(
            Linear.of(problem).join(
                coef, intercept - jnp.matmul(memory.centre, coef, precision=HIGHEST)
            )
        )

    def onto(rows: Array, v: Array) -> Array:
        return jnp.roll(jnp.matmul(rows, v, precision=HIGHEST), -oldest)

    def combine(weights: Array, rows: Array) -> Array:
        return jnp.matmul(jnp.roll(weights, oldest), rows, precision=HIGHEST)

    curvatures = jnp.diag(memory.products)
    used = curvatures > 0
    upper = jnp.where(
        used[:, None] & used[None, :],
        jnp.triu(memory.products),
        jnp.eye(len(used), dtype=curvatures.dtype),
    )
    last = memory.changes[(oldest - 1) % len(used)]
    gamma = jnp.where(used[-1], tree.ratio(curvatures[-1], tree.vdot(last, initial(last))), 1)
    a = solve_triangular(upper, onto(memory.moves, memory.gradient))
    r = gamma * initial(memory.gradient - combine(a, memory.changes))
    b = solve_triangular(upper, curvatures * a - onto(memory.changes, r), trans="T")
    return -(r + combine(b, memory.moves))
