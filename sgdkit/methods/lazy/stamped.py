"""AdaGrad, SVRG and SAGA on sparse data, for a constant step size.

Each coordinate is stamped with the step up to which it is current. Between two uses its step size
and its gradient stay the same, so `drift` catches it up in one go. A coordinate's numbers lie side
by side in one table, so that a use costs one cache miss.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.core.chunks import take
from sgdkit.core.tree import Tree
from sgdkit.methods.base import State
from sgdkit.methods.lazy.base import LazyState, join, slopes, split, strengths, suits
from sgdkit.methods.lazy.drift import drift
from sgdkit.methods.table import Table
from sgdkit.problems.constants import Facts
from sgdkit.problems.sparse import Pieces, add_at, set_at
from sgdkit.sets.base import soft_threshold

# The table's last axis. HELD is the mean gradient, or AdaGrad's sum of squares. GATHERED and
# SHIFT collect one step's gradient and its change to HELD; the step is taken at the next use.
X, STAMP, HELD, GATHERED, SHIFT, TOTAL = range(6)


class Memory(NamedTuple):
    l1: Array | None
    l2: Array | None
    rate: Array
    epsilon: Array | None  # only for AdaGrad
    now: Array
    length: Array  # of a round, after which the stamps start again
    checksum: Array
    past: Any  # the mean of earlier rounds and their steps, if a mean is kept
    terms: Any  # SVRG's derivatives at the anchor, or SAGA's table


class StampedState(LazyState):
    """`point` is the coefficients' table, and the intercept's, which no penalty touches."""

    def _current(self) -> Tree:
        table, intercept = split(self.point)
        free = self.memory._replace(l1=None, l2=None)
        intercept = None if intercept is None else _caught_up(free, intercept)
        return join(_caught_up(self.memory, table), intercept)

    @property
    def x(self) -> Tree:
        x = _field(self._current(), X)
        if self.memory.epsilon is None and self.memory.past is not None:
            # SVRG's round ends at the mean of its iterates.
            return tree.where(self.due() & (self.memory.now > 0), self.mean, x)
        return x

    @property
    def mean(self) -> Tree:
        (past, steps), now = self.memory.past, self.memory.now
        excess = tree.add_scaled(_field(self._current(), TOTAL), -now, past)
        return tree.add_scaled(past, tree.ratio(1.0, steps + now), excess)

    def due(self) -> Array:
        return self.memory.now >= self.memory.length

    def flushed(self, held: Tree = None) -> "StampedState":
        memory = self.memory
        past = memory.past
        if past is not None and memory.epsilon is not None:
            past = self.mean, past[1] + memory.now
        held = _field(self._current(), HELD) if held is None else held
        memory = memory._replace(now=jnp.zeros_like(memory.now), past=past)
        return self._replace(point=_tables(self.x, held), memory=memory)


def applies(facts: Facts, schedule: Any, means: bool = False) -> bool:
    constant = tree.is_scalar(schedule) or isinstance(schedule, schedules.Constant)
    output = facts.output == "last" or (means and facts.output in ("mean", "step_weighted"))
    return suits(facts.problem) and facts.batch_size != "full" and constant and output


def _field(tables: Tree, index: int) -> Tree:
    return jax.tree.map(lambda table: table[..., index], tables)


def _tables(x: Tree, held: Tree) -> Tree:
    def table(x: Array, held: Array) -> Array:
        zero = jnp.zeros_like(x)
        return jnp.stack([x, zero - 1, held, zero, zero, zero], axis=-1)

    return tree.map(table, x, held)


def _caught_up(memory: Memory, rows: Array) -> Array:
    """Take the step at the stamp, then drift to now. A stamp of −1 has no step waiting."""
    x, stamp, held, gathered, shift, total = jnp.unstack(rows, axis=-1)
    waiting, now = (stamp >= 0) & (stamp < memory.now), memory.now
    if memory.epsilon is None:
        g, held, rate = held + gathered, held + shift, memory.rate
        slope = held
    else:
        g, held = gathered, held + gathered**2
        rate, slope = memory.rate / (jnp.sqrt(held) + memory.epsilon), jnp.zeros_like(held)
    moved = x - rate * g
    moved = moved if memory.l1 is None else soft_threshold(moved, rate * memory.l1)
    moved = moved if memory.l2 is None else moved / (1 + rate * memory.l2)
    idle = jnp.maximum(now - stamp - 1, 0)
    new, passed = drift(jnp.where(waiting, moved, x), idle, rate, slope, memory.l1, memory.l2)
    zero = jnp.zeros_like(x)
    total = zero if memory.past is None else total + passed + jnp.where(waiting, x, 0)
    caught_up = jnp.stack([new, zero + now, held, zero, zero, total], axis=-1)
    return jnp.where((stamp == now)[..., None], rows, caught_up)


def _init(facts: Facts, state: State, rate: Array, length: Any, **rest: Any) -> StampedState:
    zero = jnp.zeros((), facts.dtype)
    # Stamps are floats, which count exactly up to 2²⁴.
    length = jnp.minimum(jnp.asarray(length, facts.dtype), 2**24 - 1)
    parts = {"epsilon": None, "past": None, "terms": None, **rest}
    memory = Memory(*strengths(facts), rate, now=zero, length=length, checksum=zero, **parts)
    point = _tables(state.x, tree.zeros(state.x))
    return StampedState(**{**vars(state), "point": point, "memory": memory, "step_size": rate})


def _step(problem: Any, state: StampedState, batch: Array, respond: Any) -> StampedState:
    """`respond(slopes)` gives the new `terms`, and each example's gradient and shift."""
    memory, (table, intercept) = state.memory, split(state.point)
    rows, b, weights = problem._batch(batch)

    def catch_up(carry: tuple, pieces: Pieces) -> tuple:
        table, z = carry
        table = set_at(table, pieces.columns, _caught_up(memory, take(table, pieces.columns)))
        return table, pieces.dot(take(table, pieces.columns)[..., X], z)

    z = jnp.zeros((len(batch), *table.shape[1:-1]), table.dtype)
    table, z = rows.fold(catch_up, (table, z))
    if intercept is not None:
        intercept = _caught_up(memory._replace(l1=None, l2=None), intercept)
    theta = slopes(problem, z, None if intercept is None else intercept[..., X], b, weights)
    terms, gathered, shift = respond(theta)
    zero = jnp.zeros_like(theta)
    parts = jnp.stack([zero, zero, zero, gathered / len(batch), shift / problem.size, zero], -1)
    table = rows.fold(
        lambda table, pieces: add_at(table, pieces.columns, pieces.outer(parts)), table
    )
    checksum = memory.checksum + 0 * theta.sum()
    return state._replace(
        point=join(table, None if intercept is None else intercept + parts.sum(0)),
        memory=memory._replace(now=memory.now + 1, checksum=checksum, terms=terms),
    )


def init_adagrad(facts: Facts, state: State, rate: Array, epsilon: Any) -> StampedState:
    A = facts.problem.A
    length = max(16 * A.shape[1] * A.shape[0] // (A.entries * int(facts.batch_size)), 1024)
    past = None if facts.output == "last" else (state.x, jnp.zeros_like(rate))
    return _init(facts, state, rate, length, epsilon=jnp.asarray(epsilon, rate.dtype), past=past)


def adagrad_step(problem: Any, state: StampedState, batch: Array) -> StampedState:
    return _step(problem, state, batch, lambda theta: (None, theta, 0 * theta))


def init_svrg(facts: Facts, state: State, rate: Array, length: Array, mean: bool) -> StampedState:
    past = (state.x, jnp.zeros_like(rate)) if mean else None
    terms = facts.problem._terms(state.x, None)
    return _with_mean_of(
        facts.problem, _init(facts, state, rate, length, past=past, terms=terms), terms
    )


def _with_mean_of(problem: Any, state: StampedState, terms: Array) -> StampedState:
    return state.flushed(problem._pull(problem._design, terms / problem.size))


def svrg_refresh(problem: Any, state: StampedState) -> StampedState:
    terms = problem._terms(state.x, None)
    state = _with_mean_of(problem, state, terms)
    return state._replace(memory=state.memory._replace(terms=terms))


def svrg_step(problem: Any, state: StampedState, batch: Array) -> StampedState:
    terms = state.memory.terms
    return _step(
        problem, state, batch, lambda theta: (terms, theta - take(terms, batch), 0 * theta)
    )


def init_saga(facts: Facts, state: State, rate: Array, table: Table, period: int) -> StampedState:
    return saga_refresh(facts.problem, _init(facts, state, rate, period, terms=table))


def saga_refresh(problem: Any, state: StampedState) -> StampedState:
    return _with_mean_of(problem, state, state.memory.terms.written())


def saga_step(problem: Any, state: StampedState, batch: Array) -> StampedState:
    return _step(problem, state, batch, lambda theta: state.memory.terms.exchange(batch, theta))
