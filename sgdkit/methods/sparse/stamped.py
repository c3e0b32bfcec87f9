"""AdaGrad, SVRG and SAGA on sparse data, for a constant step size.

Each coordinate is stamped with the step up to which it is current. Between two uses its step size
and its gradient stay the same, so `drift` catches it up in one go. A coordinate's numbers lie side
by side in one table, so that a use costs one cache miss.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.chunks import take
from sgdkit.core.tree import Tree
from sgdkit.data.sparse import Pieces, add_at, set_at
from sgdkit.methods.sparse.base import LazyState, join, slopes, split, strengths
from sgdkit.methods.sparse.drift import drift
from sgdkit.methods.state import Setup, State
from sgdkit.methods.table import Table
from sgdkit.problems.base import Problem
from sgdkit.problems.linear.structure import Linear
from sgdkit.problems.per_example import example_gradients
from sgdkit.sets.base import soft_threshold

# The table's last axis. STORED is the mean gradient, or AdaGrad's sum of squares. GATHERED and
# SHIFT collect one step's gradient and its change to STORED; the step is taken at the next use.
X, STAMP, STORED, GATHERED, SHIFT, TOTAL = range(6)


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
            return tree.where(self.due() & (self.memory.now > 1), self.mean, x)
        return x

    @property
    def mean(self) -> Tree:
        (past, steps), now = self.memory.past, self.memory.now
        excess = tree.add_scaled(_field(self._current(), TOTAL), -now, past)
        return tree.add_scaled(past, tree.ratio(1.0, steps + now), excess)

    def due(self) -> Array:
        return self.memory.now >= self.memory.length

    def flushed(self, stored: Tree = None) -> "StampedState":
        memory = self.memory
        past = memory.past
        if past is not None and memory.epsilon is not None:
            past = self.mean, past[1] + memory.now
        stored = _field(self._current(), STORED) if stored is None else stored
        memory = memory._replace(now=jnp.zeros_like(memory.now), past=past)
        return self._replace(point=_tables(self.x, stored), memory=memory)


def _field(tables: Tree, index: int) -> Tree:
    return jax.tree.map(lambda table: table[..., index], tables)


def _tables(x: Tree, stored: Tree) -> Tree:
    def table(x: Array, stored: Array) -> Array:
        zero = jnp.zeros_like(x)
        return jnp.stack([x, zero - 1, stored, zero, zero, zero], axis=-1)

    return tree.map(table, x, stored)


def _caught_up(memory: Memory, rows: Array) -> Array:
    """Take the step at the stamp, then drift to now. A stamp of −1 has no step waiting."""
    x, stamp, stored, gathered, shift, total = jnp.unstack(rows, axis=-1)
    waiting, now = (stamp >= 0) & (stamp < memory.now), memory.now
    if memory.epsilon is None:
        g, stored, rate = stored + gathered, stored + shift, memory.rate
        slope = stored
    else:
        g, stored = gathered, stored + gathered**2
        rate, slope = memory.rate / (jnp.sqrt(stored) + memory.epsilon), jnp.zeros_like(stored)
    moved = x - rate * g
    moved = moved if memory.l1 is None else soft_threshold(moved, rate * memory.l1)
    moved = moved if memory.l2 is None else moved / (1 + rate * memory.l2)
    idle = jnp.maximum(now - stamp - 1, 0)
    new, passed = drift(jnp.where(waiting, moved, x), idle, rate, slope, memory.l1, memory.l2)
    zero = jnp.zeros_like(x)
    total = zero if memory.past is None else total + passed + jnp.where(waiting, x, 0)
    caught_up = jnp.stack([new, zero + now, stored, zero, zero, total], axis=-1)
    return jnp.where((stamp == now)[..., None], rows, caught_up)


def _init(setup: Setup, state: State, rate: Array, length: Any, **rest: Any) -> StampedState:
    zero = jnp.zeros((), setup.dtype)
    # Stamps are floats, which count exactly up to 2²⁴.
    length = jnp.minimum(jnp.asarray(length, setup.dtype), 2**24 - 1)
    parts = {"epsilon": None, "past": None, "terms": None, **rest}
    memory = Memory(*strengths(setup), rate, now=zero, length=length, checksum=zero, **parts)
    point = _tables(state.x, tree.zeros(state.x))
    return StampedState(**{**vars(state), "point": point, "memory": memory, "step_size": rate})


def _respond(terms: Any, batch: Array, theta: Array) -> tuple[Any, Array, Array]:
    """The new `terms`, and each example's gradient and shift: for SAGA, AdaGrad or SVRG."""
    if isinstance(terms, Table):
        return terms.exchange(batch, theta)
    return terms, theta if terms is None else theta - take(terms, batch), 0 * theta


def step(problem: Problem, state: StampedState, batch: Array) -> StampedState:
    memory, (table, intercept) = state.memory, split(state.point)
    rows = Linear.of(problem).rows(batch)

    def catch_up(carry: tuple, pieces: Pieces) -> tuple:
        table, z = carry
        table = set_at(table, pieces.columns, _caught_up(memory, take(table, pieces.columns)))
        return table, pieces.dot(take(table, pieces.columns)[..., X], z)

    z = jnp.zeros((len(batch), *table.shape[1:-1]), table.dtype)
    table, z = rows.design.fold(catch_up, (table, z))
    if intercept is not None:
        intercept = _caught_up(memory._replace(l1=None, l2=None), intercept)
    theta = slopes(rows, z, None if intercept is None else intercept[..., X])
    terms, gathered, shift = _respond(memory.terms, batch, theta)
    zero = jnp.zeros_like(theta)
    parts = jnp.stack(
        [zero, zero, zero, gathered / len(batch), shift / Linear.of(problem).size, zero], -1
    )
    table = rows.design.fold(
        lambda table, pieces: add_at(table, pieces.columns, pieces.outer(parts)), table
    )
    checksum = memory.checksum + 0 * theta.sum()
    return state._replace(
        point=join(table, None if intercept is None else intercept + parts.sum(0)),
        memory=memory._replace(now=memory.now + 1, checksum=checksum, terms=terms),
    )


def init_adagrad(setup: Setup, state: State, rate: Array, epsilon: Any) -> StampedState:
    A = Linear.of(setup.problem).design
    length = max(16 * A.shape[1] * A.shape[0] // (A.entries * int(setup.batch_size)), 1024)
    past = None if setup.output == "last" else (state.x, jnp.zeros_like(rate))
    return _init(setup, state, rate, length, epsilon=jnp.asarray(epsilon, rate.dtype), past=past)


def init_svrg(setup: Setup, state: State, rate: Array, length: Array, mean: bool) -> StampedState:
    past = (state.x, jnp.zeros_like(rate)) if mean else None
    terms = example_gradients(setup.problem, state.x, None)
    return _with_mean_of(
        setup.problem, _init(setup, state, rate, length, past=past, terms=terms), terms
    )


def _with_mean_of(problem: Problem, state: StampedState, terms: Array) -> StampedState:
    return state.flushed(Linear.of(problem).transpose(terms / Linear.of(problem).size))


def init_saga(setup: Setup, state: State, rate: Array, period: int) -> StampedState:
    table = Table.of(example_gradients(setup.problem, state.x, None), int(setup.batch_size))
    return refresh(setup.problem, _init(setup, state, rate, period, terms=table))


def refresh(problem: Problem, state: StampedState) -> StampedState:
    terms = state.memory.terms
    if terms is None:
        return state.flushed()
    if isinstance(terms, Table):
        return _with_mean_of(problem, state, terms.written())
    terms = example_gradients(problem, state.x, None)
    state = _with_mean_of(problem, state, terms)
    return state._replace(memory=state.memory._replace(terms=terms))
