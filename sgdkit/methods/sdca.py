"""Stochastic dual coordinate ascent."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import masked, take, weighted
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.losses import Loss
from sgdkit.methods.base import Plan, State, Stochastic, check_linear
from sgdkit.methods.lazy.base import suits_elastic
from sgdkit.methods.table import Table, first_occurrences
from sgdkit.problems import certificates
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts
from sgdkit.problems.linear import Coefficients
from sgdkit.sets.base import soft_threshold


class Memory(NamedTuple):
    duals: Table
    inertia: Array  # for each example, the curvature of the dual in its coordinate
    threshold: Array | None
    gain: Array  # 1/(nμ)
    reach: Array  # the squared size of the intercept's stand-in column
    left: Array  # the steps until the next refresh
    awake: tuple[Array, Array] | None  # with shrinking: the examples to visit, and how many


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

    def _probe(self) -> Tree:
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

    _revisits = True

    def _check(self, problem: Any, x0: Tree) -> None:
        check_linear(
            self,
            problem,
            fits(problem),
            "an ℓ2 or elastic-net penalty of one positive strength, no set, "
            "and any loss but Poisson and Softmax",
        )
        if self.batch_size == "full":
            raise ValueError('SDCA needs an integer batch_size, not "full". Use sk.PrimalDual().')
        if self.shrinking and problem._mesh is not None:
            raise ValueError("shrinking needs all the rows on one device. Pass shrinking=False.")

    def _init(self, facts: Facts, state: State) -> State:
        problem, (l1, l2) = facts.problem, tree.astype(facts.problem.penalty._parts(), facts.dtype)
        squares, gain = problem._design.row_squares(), 1 / (problem.size * jnp.asarray(l2))
        reach = (
            squares.mean() / 4 + (squares.max() == 0).astype(gain.dtype)
            if problem.intercept
            else 0 * gain
        )
        # A batch's moves are safe together if each is made as if repeated that many times.
        inertia = weighted(squares + reach, problem.weights) * gain * self.batch_size
        zero = tree.zeros(state.x)
        duals = Table.of(
            jnp.zeros((problem.size, *facts.coef.shape[1:]), gain.dtype), self.batch_size
        )
        inertia = jnp.maximum(inertia, tree.eps(gain) ** 2)
        threshold, left = None if l1 is None else l1 / l2, jnp.int32(0)
        awake = (jnp.zeros(problem.size, jnp.int32), left) if self.shrinking else None
        memory = Memory(duals, inertia, threshold, gain, reach, left, awake)
        point = zero._replace(intercept=state.x.intercept) if problem.intercept else zero
        return DualState(**{**vars(state), "point": point, "memory": memory})

    def _due(self, state: State) -> Array:
        return state.memory.left == 0

    def _refresh(self, problem: Any, state: State) -> State:
        """Sum x afresh from θ, to shed rounding errors, and update the intercept's multiplier."""
        memory = state.memory
        theta = weighted(memory.duals.written(), problem.weights)
        point = problem._pull(problem._design, -memory.gain * theta)
        if problem.intercept:
            point = point._replace(intercept=state.point.intercept + memory.reach * point.intercept)
        epochs = 2 if problem.intercept else 1 if self.shrinking else 8
        left = jnp.int32(min(epochs * -(-problem.size // self.batch_size), 2**30))
        state = state._replace(point=point, memory=memory._replace(left=left))
        awake = _awake(problem, state) if self.shrinking else None
        return state._replace(memory=state.memory._replace(awake=awake))

    def _step(self, problem: Any, state: State, batch: Any) -> State:
        memory = state.memory
        if memory.awake is not None:
            batch = take(memory.awake[0], lax.rem(batch, memory.awake[1]))
        rows, b, weights = problem._batch(batch)
        shrink = (
            (lambda v: v)
            if memory.threshold is None
            else lambda v: soft_threshold(v, memory.threshold)
        )
        z = rows.mapped_matvec(shrink, problem._coef(state.point))
        z = z + state.point.intercept[None] if problem.intercept else z
        entries, rate = memory.duals.written(), self._rate(state)
        old = take(entries, batch)
        new = problem.loss._ascend(old, z, b, take(memory.inertia, batch) / rate)
        pull = -memory.gain * weighted(
            masked(new - old, first_occurrences(batch, problem.size)), weights
        )
        point = problem._on_coef(lambda coef: rows.add_to(coef, pull), state.point)
        if problem.intercept:
            point = point._replace(intercept=point.intercept + memory.reach * pull.sum(0))
        memory = memory._replace(duals=Table(entries, batch, new), left=memory.left - 1)
        return state._replace(point=point, memory=memory, step_size=rate)

    def _dual(self, problem: Problem, state: State) -> Array:
        return state.memory.duals.written()

    def _default_step(self, facts: Facts) -> Plan:
        return Plan(1.0, "last")

    def _output_for(self, step_size: Any) -> str:
        return "last"

    def _cost(self, problem: Problem, x: Tree) -> float:
        return problem._cost(x, self.batch_size) + 500

    def _longest_block(self, problem: Problem, state: State) -> int:
        return min(self._check_every(problem, state.x), 64)

    def _check_every(self, problem: Any, x: Tree) -> int:
        return 2 * -(-problem.size // self.batch_size)


def _awake(problem: Any, state: State) -> tuple[Array, Array]:
    """The examples whose θ would move now, and how many they are."""
    theta, z = state.memory.duals.written(), problem._scores(state.x, problem._design)
    new = problem.loss._ascend(theta, z, problem.b, state.memory.inertia)
    awake = (new != theta).reshape(len(z), -1).any(1)
    ends, rows = jnp.cumsum(awake, dtype=jnp.int32), jnp.arange(len(z), dtype=jnp.int32)
    return rows.at[jnp.where(awake, ends - 1, len(z))].set(rows, mode="drop"), ends[-1].clip(1)


def fits(problem: Any) -> bool:
    if not (hasattr(problem, "A") and problem.penalty is not None and suits_elastic(problem)):
        return False
    curved = certificates.positive(problem.penalty._curvature(), concrete=True)
    return curved and type(problem.loss)._ascend is not Loss._ascend
