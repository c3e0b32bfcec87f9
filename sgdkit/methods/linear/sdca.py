"""Stochastic dual coordinate ascent."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import masked, take, weighted
from sgdkit.core.module import static
from sgdkit.core.part import defines
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Cost, Stochastic, check_linear
from sgdkit.methods.rule import Plan
from sgdkit.methods.sparse.base import suits_elastic
from sgdkit.methods.state import Setup, State
from sgdkit.methods.table import Table, first_occurrences
from sgdkit.penalties.base import Structure
from sgdkit.penalties.elastic import elastic_parts
from sgdkit.problems.base import Problem
from sgdkit.problems.bounds import certificates
from sgdkit.problems.costs import gradient_cost
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Coefficients, Linear, is_linear
from sgdkit.sets.base import soft_threshold


class Memory(NamedTuple):
    duals: Table
    inertia: Array  # for each example, the curvature of the dual in its coordinate
    threshold: Array | None
    gain: Array  # 1/(nμ)
    intercept_size: Array  # the squared size of the intercept's stand-in column
    left: Array  # the steps until the next refresh
    active: tuple[Array, Array] | None  # with shrinking: the examples to visit, and how many


class DualState(State):
    """`point` is −Aᵀθ/(nμ), of which the iterate is the soft threshold."""

    @property
    def x(self) -> Tree:
        threshold, point = self.memory.threshold, self.point
        if threshold is None:
            return point
        if isinstance(point, Coefficients):
            return point._replace(coef=soft_threshold(point.coef, threshold))
        return soft_threshold(point, threshold)

    def divergence_probe(self) -> Tree:
        return self.memory.duals.waiting


class SDCA(Stochastic):
    """Maximises the dual in one example's coordinate θᵢ at a time; x follows from θ.

    For a `LinearModel` with a `SquaredL2` or `ElasticNet` penalty and no set. It needs no tuning,
    takes kinks, and on sparse data touches only the row's entries. It starts from θ = 0, whatever
    `x0` is. An intercept is met by an augmented Lagrangian. `step_size` scales each move, and is by
    default 1. With `shrinking` it skips, for an epoch at a time, the examples whose θᵢ rests on a
    bound, which makes an SVM many times faster. Shalev-Shwartz and Zhang (2013).

    >>> problem = sk.LinearModel([[2.0], [-2.0]], [1, -1], sk.losses.Hinge(),
    ...                          penalty=sk.penalties.SquaredL2(0.1))
    >>> print(sk.solve(problem, sk.SDCA()).x)
    [0.5]
    """

    shrinking: bool = static(default=False, kw_only=True)

    revisits_examples = True

    def check(self, problem: Problem, x0: Tree) -> None:
        check_linear(
            self,
            problem,
            fits(problem),
            "an ℓ2 or elastic-net penalty of one positive strength, no set, "
            "and a loss that defines dual_step, so not Softmax or a likelihood such as Poisson",
        )
        if self.batch_size == "full":
            raise ValueError('SDCA needs an integer batch_size, not "full". Use sk.PrimalDual().')
        if self.shrinking and mesh_of_rows(problem) is not None:
            raise ValueError("shrinking needs all the rows on one device. Pass shrinking=False.")

    def start(self, setup: Setup, state: State) -> State:
        l1, l2 = tree.astype(elastic_parts(setup.problem.penalty), setup.dtype)
        linear = Linear.of(setup.problem)
        squares, gain = linear.design.row_squares(), 1 / (linear.size * jnp.asarray(l2))
        intercept_size = (
            squares.mean() / 4 + (squares.max() == 0).astype(gain.dtype)
            if linear.intercept
            else 0 * gain
        )
        # A batch's moves are safe together if each is made as if repeated that many times.
        inertia = weighted(squares + intercept_size, linear.weights) * gain * self.batch_size
        zero = tree.zeros(state.x)
        duals = Table.of(
            jnp.zeros((linear.size, *setup.constants.coef.shape[1:]), gain.dtype), self.batch_size
        )
        inertia = jnp.maximum(inertia, tree.eps(gain) ** 2)
        threshold, left = None if l1 is None else l1 / l2, jnp.int32(0)
        active = (jnp.zeros(linear.size, jnp.int32), left) if self.shrinking else None
        memory = Memory(duals, inertia, threshold, gain, intercept_size, left, active)
        point = zero._replace(intercept=state.x.intercept) if linear.intercept else zero
        return DualState(**{**vars(state), "point": point, "memory": memory})

    def needs_refresh(self, state: State) -> Array:
        return state.memory.left == 0

    def refresh(self, problem: Problem, state: State) -> State:
        """Sum x afresh from θ, to shed rounding errors, and update the intercept's multiplier."""
        memory = state.memory
        linear = Linear.of(problem)
        theta = weighted(memory.duals.written(), linear.weights)
        point = linear.transpose(-memory.gain * theta)
        if linear.intercept:
            point = point._replace(
                intercept=state.point.intercept + memory.intercept_size * point.intercept
            )
        epochs = 2 if linear.intercept else 1 if self.shrinking else 8
        left = jnp.int32(min(epochs * -(-linear.size // self.batch_size), 2**30))
        state = state._replace(point=point, memory=memory._replace(left=left))
        active = _active(problem, state) if self.shrinking else None
        return state._replace(memory=state.memory._replace(active=active))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        memory = state.memory
        if memory.active is not None:
            batch = take(memory.active[0], lax.rem(batch, memory.active[1]))
        linear = Linear.of(problem)
        rows = linear.rows(batch)
        shrink = (
            (lambda v: v)
            if memory.threshold is None
            else lambda v: soft_threshold(v, memory.threshold)
        )
        z = rows.with_offset(rows.design.mapped_matvec(shrink, linear.coef(state.point)))
        z = z + state.point.intercept[None] if linear.intercept else z
        entries, rate = memory.duals.written(), self.rate(state)
        old = take(entries, batch)
        new = rows.dual_step(old, z, take(memory.inertia, batch) / rate)
        change = -memory.gain * weighted(
            masked(new - old, first_occurrences(batch, linear.size)), rows.weights
        )
        point = Geometry.of(problem).on_coef(
            lambda coef: rows.design.add_to(coef, change), state.point
        )
        if linear.intercept:
            point = point._replace(
                intercept=point.intercept + memory.intercept_size * change.sum(0)
            )
        memory = memory._replace(duals=Table(entries, batch, new), left=memory.left - 1)
        return state._replace(point=point, memory=memory, step_size=rate)

    def dual(self, problem: Problem, state: State) -> Array:
        return state.memory.duals.written()

    def default_step(self, setup: Setup) -> Plan:
        return Plan(1.0, "last")

    def output_for_step(self, step_size: Any) -> str:
        return "last"

    def cost(self, problem: Problem, x: Tree) -> Cost:
        check_every = 2 * -(-Linear.of(problem).size // self.batch_size)
        usual = super().cost(problem, x)
        return usual._replace(
            operations=gradient_cost(problem, x, self.batch_size) + 500,
            check_every=check_every,
            longest_block=min(check_every, 64),
        )


def _active(problem: Problem, state: State) -> tuple[Array, Array]:
    """The examples whose θ would move now, and how many they are."""
    linear = Linear.of(problem)
    theta, z = state.memory.duals.written(), linear.scores(state.x)
    new = linear.dual_step(theta, z, state.memory.inertia)
    active = (new != theta).reshape(len(z), -1).any(1)
    ends, rows = jnp.cumsum(active, dtype=jnp.int32), jnp.arange(len(z), dtype=jnp.int32)
    return rows.at[jnp.where(active, ends - 1, len(z))].set(rows, mode="drop"), ends[-1].clip(1)


def fits(problem: Problem) -> bool:
    if not (is_linear(problem) and problem.penalty is not None and suits_elastic(problem)):
        return False
    curved = certificates.positive(Structure(problem.penalty).curvature, concrete=True)
    return curved and defines(Linear.of(problem).loss, "dual_step")
