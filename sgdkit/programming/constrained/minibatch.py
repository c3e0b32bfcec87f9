"""Solving by minibatches: the method descends on f + λᵀg, while the multipliers λ ascend."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import random, tree
from sgdkit.core.chunks import take
from sgdkit.core.count import Count
from sgdkit.core.module import static
from sgdkit.core.numerics.mean import RunningMean
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import update_when
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.program import Rhythm, Trial
from sgdkit.methods.rule import Rule
from sgdkit.methods.state import State
from sgdkit.problems.base import evaluate, split_start
from sgdkit.problems.bounds.lagrangian import WithTerm
from sgdkit.problems.examples import draw
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.training import model_state_of, with_forward_pass, with_model_state
from sgdkit.programming.constrained.scaled_dog import ScaledDoG
from sgdkit.programming.constrained.task import Answer, Task, allowed_multipliers, equalities
from sgdkit.programming.constraints import Constraint
from sgdkit.solving.descent.state import Start


class Tail(NamedTuple):
    """A CVaR's threshold, which follows the outcomes' quantile, and the size of its steps."""

    threshold: Array
    spread: Array


class Anchor(NamedTuple):
    """The mean of the iterates, when the constraints were last measured there on all their rows."""

    x: Tree
    thresholds: list
    excesses: list
    bias: Array  # the iterates' mean excess less this one: noise in x raises a convex function


class Measured(NamedTuple):
    """What a batch says of a constraint's entries."""

    excess: Array
    anchored: Array  # the same on the constraint's data, with the noise at the anchor taken out
    slopes: list


class Squares(NamedTuple):
    """Recent mean squares, which scale the multipliers' steps."""

    objective_slope: Array
    slopes: Array
    excesses: Array

    @property
    def reach(self) -> Array:
        """How far each multiplier has to go: the ratio of the two gradients that it balances.

        DoG's own measure, the largest value so far, grows exponentially while x is on its way.
        """
        objective = jnp.where(self.objective_slope > 0, self.objective_slope, 1e-24)
        return tree.ratio(jnp.sqrt(objective), jnp.sqrt(self.slopes))


class Saddle(NamedTuple):
    inner: State
    model_state: Tree
    multipliers: Array
    squares: Squares
    tails: list[Tail | None]
    anchor: Anchor
    mean: RunningMean  # of x, the multipliers and the anchored excesses

    @property
    def x(self) -> Tree:
        return self.inner.x


def _linear(x: Tree, slope: Tree) -> tuple[Array, None]:
    return tree.vdot(x, slope), None


class DescentAscent(Task):
    """Every constraint has data. Those that are `sampled` take their batches from `sampler`."""

    units: Tree  # of the variables, if they are not the user's own
    sampler: Any = static()
    sampled: tuple[bool, ...] = static()

    @property
    def stepper(self) -> Any:
        return self.method if self.units is None else ScaledDoG.of(self.method, self.units)

    def _square(self, slope: Tree) -> Array:
        units = 1.0 if self.units is None else tree.floats(self.units)
        return tree.sum(lambda g, unit: jnp.square(g * unit), tree.floats(slope), units)

    @full_precision
    def init(self, seed_bits: Array, shared: Start, own: Any) -> tuple[Saddle, None]:
        problem, x0 = split_start(self.problem, shared.point)
        lagrangian = WithTerm(problem, _linear, tree.zeros(x0))
        inner = Rule(self.stepper, lagrangian).begin(x0, shared.horizon, "last", seed_bits)[0]
        outcomes = [own._outcomes(inner.x, own.data) for own in self.constraints]
        tails = [_first_tail(*pair) for pair in zip(self.constraints, outcomes, strict=True)]
        zeros = jnp.zeros_like(jnp.concatenate([z[0] for z in outcomes]))
        state = Saddle(
            inner=inner._replace(count=None),
            model_state=model_state_of(problem),
            multipliers=zeros,
            squares=Squares(zeros[0], zeros, zeros),
            tails=tails,
            anchor=self._anchor(inner.x, tails, zeros)._replace(bias=zeros),
            mean=RunningMean.empty((inner.x, zeros, zeros)),
        )
        return state, None

    def draw(self, seed_bits: Array, count: Count) -> tuple[Any, list]:
        size = self.method.batch_size

        def rows(number: int, own: Constraint) -> Any:
            key = random.step_key(random.fold(seed_bits, Count.of(2**63 + 1 + number)), count)
            if self.sampled[number]:
                return jax.vmap(self.sampler)(jax.random.split(key, size))
            is_whole = own.data is None or size == "full"
            return None if is_whole else random.indices(key, _rows_in(own), size)

        batch = draw(self.problem, seed_bits, count, size, self.method.reshuffle)
        return batch, [rows(*pair) for pair in enumerate(self.constraints)]

    def _anchor(self, x: Tree, tails: list, mean_excess: Array) -> Anchor:
        thresholds = [tail and tail.threshold for tail in tails]
        excesses = [
            own._mean_excess(own._outcomes(x, own.data), threshold)
            for own, threshold in zip(self.constraints, thresholds, strict=True)
        ]
        return Anchor(x, thresholds, excesses, mean_excess - jnp.concatenate(excesses))

    def _measure(self, state: Saddle, k: Array, number: int, drawn: Any) -> tuple[Measured, Any]:
        """One constraint's part, and its next `Tail`."""
        own, tail, anchor = self.constraints[number], state.tails[number], state.anchor
        x, rows = state.inner.point, drawn if self.sampled[number] else _taken(own.data, drawn)

        def estimate(floats: list) -> tuple[Array, tuple]:
            outcomes = own._outcomes(tree.with_floats(x, floats), rows)
            over = own._mean_excess(outcomes, tail and tail.threshold)
            return over, (over, outcomes)

        slopes, (over, outcomes) = jax.jacrev(estimate, has_aux=True)(tree.floats(x))
        # Autodiff gives NaN at the tip of a norm, where 0 is a subgradient.
        slopes = [jnp.where(jnp.isnan(leaf), 0, leaf) for leaf in slopes]
        anchored = over
        if drawn is not None:
            there = own._mean_excess(own._outcomes(anchor.x, rows), anchor.thresholds[number])
            anchored = over - there + anchor.excesses[number]
        measured = Measured(over if self.sampled[number] else anchored, anchored, slopes)
        return measured, tail and _next_tail(own, tail, outcomes, k)

    def step(self, state: Saddle, batch: Any, count: Count) -> tuple[Saddle, dict]:
        (batch, drawn), before = batch, state.inner._replace(count=count)
        x, k = before.point, count.to_float(state.multipliers.dtype) + 1
        parts, tails = zip(
            *(self._measure(state, k, *own) for own in enumerate(drawn)), strict=True
        )
        over, anchored, slopes = jax.tree.map(lambda *own: jnp.concatenate(own), *parts)
        pull = [jnp.tensordot(state.multipliers, leaf.astype(k.dtype), 1) for leaf in slopes]

        def descend(problem: Any) -> tuple[State, Tree]:
            rule = Rule(self.stepper, WithTerm(problem, _linear, tree.with_floats(x, pull)))
            return rule.advance(before, batch)[0], evaluate(problem, x, batch)[1]

        problem = with_model_state(self.problem, state.model_state)
        (after, g), forward = with_forward_pass(problem, x, batch, descend)
        g = Geometry.of(problem).with_penalty(g, x)
        over -= state.anchor.bias
        steepness = jax.vmap(self._square)(slopes)
        newest = Squares(self._square(g), steepness, over**2)
        # They forget a far start, but only once there are enough steps to hold a rare row.
        squares = tree.blend(state.squares, newest, jnp.maximum(1 / k, 6 / (k + 200)))
        rise = squares.reach * tree.ratio(over, jnp.sqrt(k * squares.excesses))
        # The method's own steps take a while to grow, and λ would overshoot in the meantime.
        rise *= jnp.minimum(k / 256, 1)
        multipliers = allowed_multipliers(state.multipliers + rise, equalities(x, self.constraints))
        return state._replace(
            inner=after._replace(count=None),
            model_state=forward and forward.model_state,
            multipliers=multipliers,
            squares=squares,
            tails=[*tails],
            mean=state.mean.discount(1 - 8 / (k + 7)).add((after.x, multipliers, anchored)),
        ), {}

    def rhythm(self, state: Saddle) -> Rhythm:
        return Rhythm(first_upkeep=64, pauses=True)

    def settle(self, state: Saddle, count: Count, due: Array) -> Saddle:
        rows = sum(_rows_in(own) for own in self.constraints if own.data is not None)
        epoch = 1 if self.method.batch_size == "full" else -(-rows // self.method.batch_size)
        # All the rows are measured when the steps have cost about as much, and at each doubling.
        is_affordable = count.low % (1 << max(epoch // 4, 1).bit_length()) == 0
        is_affordable |= (count.low >= 1024) & (count.low & (count.low - 1) == 0)

        def renew(old: Anchor) -> Anchor:
            x, _, mean_excess = state.mean.read()
            return self._anchor(tree.cast_like(x, state.x), state.tails, mean_excess)

        anchor = update_when(due & is_affordable, renew, state.anchor)
        return state._replace(anchor=anchor, mean=tree.where(due, state.mean.fold(), state.mean))

    def read(self, state: Saddle, count: Count) -> Answer:
        x, multipliers, _ = state.mean.read()
        x = tree.cast_like(self.problem.project(x), state.x)
        # What is left of a multiplier that was positive only early on is rounding.
        is_active = jnp.abs(multipliers) > 1e-6 * state.squares.reach
        return Answer(x, state.model_state, jnp.where(is_active, multipliers, 0), None)

    def probes(self) -> dict[str, Callable]:
        def step(task: DescentAscent, trial: Trial) -> Tree:
            old, drawn = trial.state, task.draw(trial.seed_bits, trial.count)
            new = task.step(old, drawn, trial.count)[0]
            return tree.sub(new.x, old.x), new.squares

        return {"the problem, a constraint or the method": step}

    def exercise(self, seed_bits: Array, shared: Start, own: Any) -> Tree:
        count = jax.tree.map(jnp.asarray, Count.of(0))
        return self.step(self.init(seed_bits, shared, own)[0], self.draw(seed_bits, count), count)


def _rows_in(own: Constraint) -> int:
    return len(jax.tree.leaves(own.data)[0])


def _taken(data: Tree, rows: Array | None) -> Tree:
    return data if rows is None else jax.tree.map(lambda leaf: take(leaf, rows), data)


def _first_tail(own: Constraint, outcomes: Array) -> Tail | None:
    if own._tail is None:
        return None
    threshold = jnp.quantile(outcomes, 1 - jnp.asarray(own._tail, outcomes.dtype), axis=0)
    return Tail(threshold, outcomes.std(0))


def _next_tail(own: Any, tail: Tail, outcomes: Array, k: Array) -> Tail:
    """A step in units of the outcomes' own spread, and of the noise in the share beyond."""
    apart, share = outcomes - tail.threshold[None], jnp.asarray(own._tail, outcomes.dtype)
    surplus = (apart > 0).astype(k.dtype).mean(0) - share
    rate = tail.spread / jnp.sqrt(share * k)
    return Tail(
        tail.threshold + rate * surplus,
        tree.blend(tail.spread, jnp.abs(apart).mean(0), 9 / (k + 8)),
    )
