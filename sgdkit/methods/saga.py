"""SAGA."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Plan, State, descend, usable
from sgdkit.methods.lazy import stamped
from sgdkit.methods.svrg import VarianceReduced
from sgdkit.methods.table import Table
from sgdkit.problems.constants import Facts


class Memory(NamedTuple):
    table: Table
    mean: Tree
    left: Array  # steps before the mean is summed afresh


class SAGA(VarianceReduced):
    """x ← P(x − α(∇fᵢ(x) − tᵢ + mean(t))), where tᵢ is the last gradient of example i.

    The table holds one number for each example and class of a `LinearModel`, and a whole gradient
    for each example of a `FiniteSum`. The default step is 1/(3L), with L the smoothness of a
    minibatch; with `provable=True` it is 1/(6L), for which `sk.theory` has a bound. Defazio,
    Bach and Lacoste-Julien (2014).

    >>> problem = sk.LinearModel([[1.0], [2.0]], [1.0, 3.0], sk.losses.Squared())
    >>> print(sk.solve(problem, sk.SAGA(), steps=200).x.round(3))
    [1.4]
    """

    provable: bool = static(default=False, kw_only=True)

    def _init(self, facts: Facts, state: State) -> State:
        if self.batch_size == "full":
            return state
        table = Table.of(facts.problem._terms(state.x, None), self.batch_size)
        if stamped.applies(facts, self._schedule(state)):
            return stamped.init_saga(
                facts, state, self._rate(state), table, self._period(facts.problem)
            )
        return state._replace(memory=Memory(table, tree.zeros(state.x), jnp.int32(0)))

    def _period(self, problem: Any) -> int:
        """Updating the mean in place gathers rounding errors, which would bias the answer."""
        return min(max(4 * self._epoch(problem), 1024), 2**30)

    def _due(self, state: State) -> Array | None:
        if isinstance(state, stamped.StampedState):
            return state.due()
        return None if state.memory is None else state.memory.left == 0

    def _refresh(self, problem: Any, state: State) -> State:
        if isinstance(state, stamped.StampedState):
            return stamped.saga_refresh(problem, state)
        table = state.memory.table
        total = problem._sum_terms(state.x, table.written(), None)
        mean = tree.map(lambda _, total: total / problem.size, state.memory.mean, total)
        return state._replace(memory=Memory(table, mean, jnp.int32(self._period(problem))))

    def _step(self, problem: Any, state: State, batch: Any) -> State:
        if isinstance(state, stamped.StampedState):
            return stamped.saga_step(problem, state, batch)
        x, rate = state.x, self._rate(state)
        if batch is None:
            return state._replace(point=descend(problem, x, rate, problem.grad(x)), step_size=rate)
        table, mean, left = state.memory
        table, change, once = table.exchange(batch, problem._terms(x, batch))
        correction = problem._sum_terms(x, change, batch)
        g = tree.add_scaled(mean, 1 / len(batch), correction)
        shift = correction if len(batch) == 1 else problem._sum_terms(x, once, batch)
        memory = Memory(table, tree.add_scaled(mean, 1 / problem.size, shift), left - 1)
        return state._replace(point=descend(problem, x, rate, g), memory=memory, step_size=rate)

    def _default_step(self, facts: Facts) -> Plan:
        if self.provable:
            bound = 6 * facts.batch_smoothness() + 5 * facts.penalty_curvature()
            return Plan(usable(1 / bound), "last")
        return Plan(usable(1 / (3 * facts.batch_smoothness())), "last")

    def _state_bytes(self, problem: Any, x: Tree) -> float:
        per_example = tree.nbytes(x) / (problem.A.shape[1] if hasattr(problem, "A") else 1)
        return 6 * tree.nbytes(x) + problem.size * per_example

    def _check_every(self, problem: Any, x: Tree) -> int:
        return 3 * self._epoch(problem)
