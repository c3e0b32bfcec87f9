"""What a run returns of its iterates x₁ … x_{K+1}, each kept in memory that does not grow."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit import kernels
from sgdkit.core import random, tree
from sgdkit.core.count import Count
from sgdkit.core.module import Module, static
from sgdkit.core.numerics.mean import RunningMean
from sgdkit.core.tree import Number, Tree
from sgdkit.methods.sparse.base import LazyState
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem

MEANS = "mean", "step_weighted", "linear", "geometric", "shifted_mean", "polynomial"
NAMES = "last", *MEANS, "suffix", "best", "random", "mean_with_spread"


class Averager(Module):
    """Keeps what a run returns. This one keeps nothing, and returns the last iterate."""

    name: str = static()

    first_upkeep = None  # the first count at which `settle` does anything

    def add(self, problem: Problem, before: State, after: State) -> "Averager":
        return self

    def settle(self, count: Count) -> "Averager":
        """Fold recent terms in."""
        return self

    def read(self, problem: Problem, state: State) -> Tree:
        return state.x


def _feasible(problem: Problem, mean: Tree, state: State) -> Tree:
    """Rounding can leave a mean of feasible points just outside the set."""
    return tree.cast_like(problem.project(mean), state.x)


class KeptByState(Averager):
    """A mean of sparse iterates, which the method's state updates lazily."""

    def read(self, problem: Problem, state: Any) -> Tree:
        return state.mean


class Mean(Averager):
    mean: RunningMean
    curvatures: tuple[Array, Array] | None  # μ, and the part of it that is in the prox

    first_upkeep = 64  # type: ignore[assignment]

    def add(self, problem: Problem, before: State, after: State) -> Averager:
        mean = self.mean
        weight: Number = 1.0
        if self.name == "linear":
            weight = after.count.to_float(after.step_size.dtype)
        elif self.name == "step_weighted":
            weight = after.step_size
        elif self.name == "polynomial":  # The newest of k iterates gets the share 9/(k + 8).
            mean = mean.discount(1 - 8 / (after.count.to_float(after.step_size.dtype) + 7))
        elif self.curvatures is not None:
            # Weights (1 − μα)⁻ᵏ would overflow, so the older ones shrink instead.
            mean = mean.discount(kernels.contraction(self.curvatures, after.step_size))
        counted = after if self.name in ("shifted_mean", "polynomial") else before
        return self._replace(mean=mean.add(counted.x, weight))

    def settle(self, count: Count) -> Averager:
        return self._replace(mean=self.mean.fold())

    def read(self, problem: Problem, state: State) -> Tree:
        return _feasible(problem, self.mean.read(), state)


class MeanWithSpread(Averager):
    """The mean, and how much the running means x̄_s have varied, with weights s².

    It is Welford's update, on differences alone and with compensated sums: plain sums of
    s²x̄_s² would cancel in float32.
    """

    mean: RunningMean
    sums: tuple[Tree, Tree]  # the last x̄ less the weighted mean of all; their weighted variance
    lost: tuple[Tree, Tree]

    first_upkeep = 64  # type: ignore[assignment]

    def add(self, problem: Problem, before: State, after: State) -> Averager:
        s, (offset, variance) = self.mean.weight + 1, self.sums
        share = 6 * s / ((s + 1) * (2 * s + 1))
        move = tree.map(jnp.divide, tree.sub(before.x, self.mean.read()), s)
        apart = tree.map(jnp.add, offset, move)
        spread = tree.map(lambda e, v, r: r * ((1 - r) * e * e - v), apart, variance, share)
        sums = tree.add_compensated(
            self.sums, self.lost, (tree.add_scaled(move, -share, apart), spread)
        )
        return MeanWithSpread(self.name, self.mean.add(before.x), *sums)

    def settle(self, count: Count) -> Averager:
        return self._replace(mean=self.mean.fold())

    def read(self, problem: Problem, state: State) -> Tree:
        return _feasible(problem, self.mean.read(), state)

    def scale(self) -> Tree:
        """√(V/K), where V = K⁻² Σ s²(x̄_s − x̄_K)²."""
        K, (offset, variance) = self.mean.weight, self.sums
        factor = (1 + 1 / K) * (2 + 1 / K) / 6
        return tree.map(
            lambda d, v, factor: jnp.sqrt(factor * (v + d * d)), offset, variance, factor
        )


class Suffix(Averager):
    """The mean since the largest power of two that is at most K/2: it needs no horizon."""

    earlier: Tree
    earlier_weight: Array
    mean: RunningMean

    first_upkeep = 1  # type: ignore[assignment]

    def add(self, problem: Problem, before: State, after: State) -> Averager:
        return self._replace(mean=self.mean.add(before.x))

    def settle(self, count: Count) -> Averager:
        word = jnp.where(count.high == 0, count.low, jnp.where(count.low == 0, count.high, 3))
        mean = self.mean.read()
        turned = Suffix(self.name, mean, self.mean.weight, RunningMean.empty(mean))
        return tree.where(word & (word - 1) == 0, turned, self._replace(mean=self.mean.fold()))

    def read(self, problem: Problem, state: State) -> Tree:
        share = tree.ratio(self.mean.weight, self.mean.weight + self.earlier_weight)
        return _feasible(problem, tree.blend(self.earlier, self.mean.read(), share), state)


class Best(Averager):
    """The iterate of least objective, which costs a full evaluation at every step."""

    x: Tree
    value: Array

    def add(self, problem: Problem, before: State, after: State) -> Averager:
        value = problem.value(after.x)
        return tree.where(value < self.value, Best(self.name, after.x, value), self)

    def read(self, problem: Problem, state: State) -> Tree:
        return self.x


class Random(Averager):
    """An iterate drawn with chance in proportion to its step size."""

    x: Tree
    total: tuple[Array, Array]
    seed_bits: Array

    def add(self, problem: Problem, before: State, after: State) -> Averager:
        total = tree.add_compensated(*self.total, after.step_size)
        draw = random.uniform(random.fold(self.seed_bits, before.count), after.step_size.dtype)
        x = tree.where(draw * total[0] <= after.step_size, before.x, self.x)
        return self._replace(x=x, total=total)

    def read(self, problem: Problem, state: State) -> Tree:
        return self.x


def begin(name: str, setup: Setup, state: State) -> Averager:
    x, zero = state.x, jnp.zeros((), setup.dtype)
    if name == "last":
        return Averager(name)
    if isinstance(state, LazyState) and setup.output == name:
        return KeptByState(name)
    if name == "mean_with_spread":
        zeros = tree.zeros(x), tree.zeros(x)
        return MeanWithSpread(name, RunningMean.empty(x), zeros, zeros)
    if name == "suffix":
        return Suffix(name, tree.widen(x), zero, RunningMean.empty(x))
    if name == "best":
        return Best(name, x, setup.problem.value(x))
    if name == "random":
        return Random(name, x, (zero, zero), setup.seed_bits ^ jnp.uint32(0x5BD1E995))
    return Mean(
        name, RunningMean.empty(x), setup.constants.curvatures() if name == "geometric" else None
    )
