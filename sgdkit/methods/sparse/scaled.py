"""SGD on sparse data, for any schedule: x = scale · shrink(y, threshold).

An ℓ2 penalty changes only the scale, and an ℓ1 penalty only the threshold. The weighted sum of the
iterates is `offset + potential(y)`, where the potential is what the sum would be had y never
changed. Both lose accuracy as they grow, so now and then everything is written out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sgdkit import kernels
from sgdkit.core import tree
from sgdkit.core.chunks import take
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.data.sparse import Pieces, add_at, set_at
from sgdkit.methods.sparse.base import LazyState, join, slopes, split, strengths
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem
from sgdkit.problems.linear.structure import Linear
from sgdkit.sets.base import soft_threshold

OUTPUTS = "last", "mean", "linear", "step_weighted", "geometric"


class Average(NamedTuple):
    past: Tree  # the mean before this window
    past_weight: Array
    offset: Tree
    curvatures: Any
    growth: Array  # of geometric weights, within this window
    log: Array | None  # `sums` after each step of the window; only with an ℓ1 penalty


class Memory(NamedTuple):
    l1: Array | None
    l2: Array | None
    scale: Array
    sums: Array  # the threshold, Σ weight·scale, Σ weight·scale·threshold, and Σ weight
    lost: Array
    age: Array
    checksum: Array
    average: Average | None


class ScaledState(LazyState):
    output: str = static()
    window: int = static()

    @property
    def x(self) -> Tree:
        y, intercept = split(self.point)
        return join(self.memory.scale * _shrunk(self.memory, y), intercept)

    @property
    def mean(self) -> Tree:
        memory, average = self.memory, self.memory.average
        coef, intercept = split(average.offset)
        total = join(coef + _potential(memory, split(self.point)[0]), intercept)
        weight = average.past_weight + memory.sums[3]
        excess = tree.add_scaled(total, -memory.sums[3], average.past)
        return tree.add_scaled(average.past, tree.ratio(1.0, weight), excess)

    def due(self) -> Array | None:
        memory = self.memory
        if memory.average is not None:
            # The potential cancels more as the scale falls.
            decayed = (memory.scale < 1 / 64) | (memory.average.growth > 1e12)
            return decayed | (memory.age >= self.window)
        if memory.l1 is not None:
            return (memory.scale < 1e-18) | (memory.age >= self.window)
        return None if memory.l2 is None else memory.scale < 1e-18

    def flushed(self) -> "ScaledState":
        memory, average = self.memory, self.memory.average
        if average is not None:
            weight = (average.past_weight + memory.sums[3]) / average.growth
            average = _new_window(self.mean, weight, average.curvatures, average.log)
        fresh = _memory(memory.l1, memory.l2, memory.checksum, average)
        return self._replace(point=self.x, memory=fresh)


def init(setup: Setup, state: State) -> ScaledState:
    A, zero = Linear.of(setup.problem).design, jnp.zeros((), setup.dtype)
    (l1, l2), average = strengths(setup), None
    # A window this long makes writing everything out a small part of the steps' own cost.
    per_step = int(setup.batch_size) * A.entries / A.shape[0]
    window = int(min(max(4 * A.shape[1] / per_step, 256), 2**20))
    if setup.output != "last":
        curvatures = setup.constants.curvatures() if setup.output == "geometric" else None
        log = None if l1 is None else jnp.zeros((window + 1, 3), setup.dtype)
        average = _new_window(state.x, zero, curvatures, log)
    fields = {**vars(state), "memory": _memory(l1, l2, zero, average)}
    return ScaledState(**fields, output=str(setup.output), window=window)


def _new_window(past: Tree, weight: Array, curvatures: Any, log: Array | None) -> Average:
    return Average(past, weight, tree.zeros(past), curvatures, jnp.ones_like(weight), log)


def _memory(l1: Any, l2: Any, checksum: Array, average: Average | None) -> Memory:
    sums = jnp.zeros(4, checksum.dtype)
    return Memory(l1, l2, jnp.ones_like(checksum), sums, sums, jnp.int32(0), checksum, average)


def _shrunk(memory: Memory, y: Array) -> Array:
    return y if memory.l1 is None else soft_threshold(y, memory.sums[0])


def _potential(memory: Any, y: Array) -> Array:
    """Σ weight · scale · shrink(y, threshold) over the window's steps so far."""
    log = memory.average.log
    if log is None:
        return y * memory.sums[1]

    def narrow(index: Array, last: Array) -> Array:
        trial = jnp.minimum(last + (2 ** (levels - 1) >> index), memory.age)
        return jnp.where(take(log, trial)[..., 0] < jnp.abs(y), trial, last)

    levels = len(log).bit_length()
    sums = take(log, lax.fori_loop(jnp.int32(0), levels, narrow, jnp.zeros(y.shape, jnp.int32)))
    return y * sums[..., 1] - jnp.sign(y) * sums[..., 2]


def _count_iterate(state: ScaledState, rate: Array) -> Memory:
    """Add the iterate before the step to the sums."""
    memory, average = state.memory, state.memory.average
    k = state.count.to_float(rate.dtype) + 1
    growth = average.growth
    if average.curvatures is not None:
        growth = growth / jnp.maximum(kernels.contraction(average.curvatures, rate), 1e-6)
    weight = {"linear": k, "step_weighted": rate}.get(state.output, growth)
    term = weight * jnp.stack(
        [0 * k, memory.scale, memory.scale * memory.sums[0], jnp.ones_like(k)]
    )
    sums, lost = tree.add_compensated(memory.sums, memory.lost, term)
    log = None if average.log is None else set_at(average.log, memory.age + 1, sums[:3])
    (coef, offset), intercept = split(average.offset), split(state.point)[1]
    offset = join(coef, None if intercept is None else offset + weight * intercept)
    average = average._replace(offset=offset, growth=growth, log=log)
    return memory._replace(sums=sums, lost=lost, average=average)


def step(problem: Problem, state: ScaledState, batch: Array, rate: Array) -> ScaledState:
    memory = state.memory if state.memory.average is None else _count_iterate(state, rate)
    memory = memory._replace(age=memory.age + 1)
    (y, intercept), rows = split(state.point), Linear.of(problem).rows(batch)
    z = rows.design.mapped_matvec(lambda y: _shrunk(memory, y), y)
    theta = slopes(rows, memory.scale * z, intercept) * (-rate / len(batch))

    def move(carry: tuple, pieces: Pieces) -> tuple:
        y, offset = carry
        change = pieces.outer(theta / memory.scale)
        if memory.l1 is None:
            offset = (
                None if offset is None else add_at(offset, pieces.columns, -memory.sums[1] * change)
            )
            return add_at(y, pieces.columns, change), offset
        return _move_past_threshold(memory, y, offset, pieces.columns, change)

    offset, intercept_sum = (None, None) if memory.average is None else split(memory.average.offset)
    y, offset = rows.design.fold(move, (y, offset))
    if memory.average is not None:
        memory = memory._replace(
            average=memory.average._replace(offset=join(offset, intercept_sum))
        )
    if memory.l1 is not None:
        term = jnp.zeros_like(memory.sums).at[0].set(rate * memory.l1 / memory.scale)
        sums, lost = tree.add_compensated(memory.sums, memory.lost, term)
        memory = memory._replace(sums=sums, lost=lost)
    if memory.l2 is not None:
        memory = memory._replace(scale=memory.scale * (1 / (1 + rate * memory.l2)))
    point = join(y, None if intercept is None else intercept + theta.sum(0))
    return state._replace(
        point=point,
        memory=memory._replace(checksum=memory.checksum + 0 * theta.sum()),
        step_size=rate,
    )


def _move_past_threshold(
    memory: Memory, y: Array, offset: Array | None, columns: Array, change: Array
) -> tuple[Array, Array | None]:
    """Decode, add and encode. Each write is a `set`, so a repeated column does no harm."""
    old = take(y, columns)
    y = add_at(set_at(y, columns, _shrunk(memory, old)), columns, change)
    moved = take(y, columns)
    new = moved + jnp.sign(moved) * memory.sums[0]
    if offset is not None:
        shift = _potential(memory, old) - _potential(memory, new)
        offset = set_at(offset, columns, take(offset, columns) + shift)
    return set_at(y, columns, new), offset
