"""SAGA."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Cost, descend, usable
from sgdkit.methods.rule import Plan
from sgdkit.methods.sparse import stamped
from sgdkit.methods.sparse.dispatch import has_constant_step, stands_in
from sgdkit.methods.state import Setup, State
from sgdkit.methods.table import Table
from sgdkit.methods.variance_reduced.svrg import VarianceReduced
from sgdkit.problems.base import Problem
from sgdkit.problems.examples import Examples
from sgdkit.problems.per_example import example_gradients, sum_gradients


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

    def start(self, setup: Setup, state: State) -> State:
        if self.batch_size == "full":
            return state
        fits = setup.output == "last" and has_constant_step(self, state)
        if fits and stands_in(self, setup.problem):
            return stamped.init_saga(setup, state, self.rate(state), self._period(setup.problem))
        table = Table.of(example_gradients(setup.problem, state.x, None), self.batch_size)
        return state.replace(memory=Memory(table, tree.zeros(state.x), jnp.int32(0)))

    def _period(self, problem: Problem) -> int:
        """Updating the mean in place gathers rounding errors, which would bias the answer."""
        return min(max(4 * self._epoch(problem), 1024), 2**30)

    def needs_refresh(self, state: State) -> Array | None:
        return None if state.memory is None else state.memory.left == 0

    def refresh(self, problem: Problem, state: State) -> State:
        table = state.memory.table
        total = sum_gradients(problem, state.x, table.written(), None)
        mean = tree.map(
            lambda _, total: total / cast(Examples, problem).size, state.memory.mean, total
        )
        return state.replace(memory=Memory(table, mean, jnp.int32(self._period(problem))))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        x, rate = state.x, self.rate(state)
        if batch is None:
            return state.replace(x=descend(problem, x, rate, problem.grad(x)), step_size=rate)
        table, mean, left = state.memory
        table, change, once = table.exchange(batch, example_gradients(problem, x, batch))
        correction = sum_gradients(problem, x, change, batch)
        g = tree.add_scaled(mean, 1 / len(batch), correction)
        shift = correction if len(batch) == 1 else sum_gradients(problem, x, once, batch)
        memory = Memory(
            table, tree.add_scaled(mean, 1 / cast(Examples, problem).size, shift), left - 1
        )
        return state.replace(x=descend(problem, x, rate, g), memory=memory, step_size=rate)

    def default_step(self, setup: Setup) -> Plan:
        if self.provable:
            bound = 6 * setup.constants.batch_smoothness() + 5 * setup.constants.penalty_curvature()
            return Plan(usable(1 / bound), "last")
        return Plan(usable(1 / (3 * setup.constants.batch_smoothness())), "last")

    def cost(self, problem: Problem, x: Tree) -> Cost:
        return super().cost(problem, x)._replace(check_every=3 * self._epoch(problem))
