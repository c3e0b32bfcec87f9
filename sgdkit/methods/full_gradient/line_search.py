"""Line searches. Each can fail, and none then takes the step that it last tried."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere, update_when
from sgdkit.methods.base import Method, descend, usable
from sgdkit.methods.rule import Plan
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem, Traits, evaluate, loss_of
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear import curvature_model
from sgdkit.problems.linear.structure import Linear


class Smooth(Method):
    """A method on exact gradients whose step is 1/L, or is found by backtracking.

    Its memory's first entry is the next step to try, or `None` if the step is fixed.
    """

    backtracking: bool | None = static(default=None, kw_only=True)

    def check(self, problem: Problem, x0: Tree) -> None:
        super().check(problem, x0)
        if not Traits.of(problem).smooth:
            raise ValueError(
                f"{type(self).__name__} needs a smooth loss, and this one has a kink. "
                'Use sk.solve(problem) with no method, or sk.SGD(batch_size="full").'
            )

    def default_step(self, setup: Setup) -> Plan:
        return Plan(usable(1 / setup.constants.need("smoothness")), "last")

    def _backtracks(self, setup: Setup) -> bool:
        if self.backtracking is None:
            return self.step_size is None and setup.constants.proven("smoothness") is None
        return self.backtracking

    def uses_line_search(self, state: State) -> bool:
        return state.memory[0] is not None

    def _first_trial(self, setup: Setup, state: State) -> Array | None:
        return self.rate(state) if self._backtracks(setup) else None


def backtracks(method: Smooth, setup: Setup) -> bool:
    return method._backtracks(setup)


class Step(NamedTuple):
    x: Tree
    rate: Array
    failed: Any = False


def backtrack(problem: Problem, x: Tree, y: Tree, trial: Array, scale: Tree = 1.0) -> Step:
    """The prox step from `y`, halved until the quadratic model lies above the loss; or else `x`."""
    value, g = evaluate(problem, y, None)

    def propose(rate: Array) -> tuple[Tree, Array]:
        u = descend(problem, y, jax.tree.map(lambda scale: scale * rate, scale), g)
        return u, tree.sum(lambda move, scale: move * move / scale, tree.sub(u, y), scale)

    loss = functools.partial(loss_of, problem, batch=None)
    u, rate, failed = halve(loss, problem.grad, Tangent(y, value, g), trial, propose)
    # Momentum can carry y out of the loss's domain. Only trouble at x itself ends the run.
    stay = tree.where(tree.all(jnp.equal, x, y), unless_undefined(x, g), x)
    return Step(tree.where(failed, stay, u), rate, failed)


class Tangent(NamedTuple):
    point: Tree
    value: Array
    slope: Tree


def halve(loss: Callable, grad: Callable, at: Tangent, trial: Array, propose: Callable) -> Step:
    """Halve the rate until the loss exceeds its tangent by at most size/(2 rate).

    `propose(rate)` gives a point, and the squared size of the move to it.
    """
    y, value, g = at
    noise = 16 * tree.eps(y) * (jnp.abs(value) + tree.sum(lambda g, y: jnp.abs(g * y), g, y))
    defined = jnp.isfinite(value) & tree.all(jnp.isfinite, g)

    def attempt(carry: tuple) -> tuple:
        _, rate, going, tries = carry
        rate = jnp.where(going, rate / 2, rate)
        u, size = propose(rate)
        move, room = tree.sub(u, y), size / (2 * rate)
        excess = loss(u) - value - tree.vdot(g, move)
        # Where values differ by rounding alone, gradients still show the curvature.
        unclear = jnp.abs(excess - room) <= noise
        curved = update_when(unclear, lambda _: tree.vdot(tree.sub(grad(u), g), move) / 2, excess)
        return u, rate, going & defined & ~((curved <= room) & jnp.isfinite(room)), tries + 1

    start = y, 2 * trial, jnp.bool(True), 0
    u, rate, going, _ = lax.while_loop(lambda c: anywhere(c[2]) & (c[3] < 100), attempt, start)
    return Step(u, jnp.maximum(rate, jnp.finfo(rate.dtype).tiny), going | ~defined)


def noticeable(trial: Array, size: Array, g: Tree) -> Array:
    """A first step that moves a point of this size, since only one that does so can grow."""
    return jnp.maximum(trial, tree.ratio(1024 * tree.eps(g) * size, tree.max(jnp.abs, g)))


def next_trial(old: Tree, new: Tree, rate: Array) -> Array:
    """A longer step than the last. At a fixed point any step passes, so there it must not grow."""
    moved = tree.max(jnp.abs, tree.sub(new, old)) > 8 * tree.eps(new) * tree.max(jnp.abs, new)
    return jnp.where(moved, 1.25 * rate, rate)


def unless_undefined(x: Tree, g: Tree) -> Tree:
    """`x`, or NaN if the gradient is not finite: no search mends that, so the run diverges."""
    defined = tree.all(jnp.isfinite, g)
    return tree.map(lambda leaf: jnp.where(defined, leaf, jnp.nan), x)


def prox_step(method: Smooth, problem: Problem, state: State, y: Tree, scale: Tree = 1.0) -> Step:
    trial = state.memory[0]
    if trial is not None:
        return backtrack(problem, state.x, y, trial, scale)
    g, rate = method.gradient_and_rate(problem, state.replace(x=y), None)
    return Step(descend(problem, y, rate, g), rate)


def search(
    problem: Problem, x: Tree, target: Tree, decrease: Array, first: Array, line: Any
) -> Array:
    """The longest of first, first/2, … that gains a share of the predicted decrease.

    It is 0 if none of the first 80 does. For a linear model, `line` holds the predictions at x
    and their change toward the target.
    """

    def along(rate: Array) -> Array:
        point = tree.blend(x, target, rate)
        if line is None:
            return problem.value(point)
        linear = Linear.of(problem)
        loss = linear.mean(linear.losses(line[0] + rate * line[1]))
        return loss + Geometry.of(problem).penalty_value(point)

    start, gain = along(jnp.zeros_like(first)), 1e-3 * jnp.maximum(decrease, 0)
    noise = 8 * tree.eps(x) * jnp.abs(start)

    def attempt(carry: tuple) -> tuple:
        rate, accepted, tries = carry
        rate = jnp.where(accepted, rate, rate / 2)
        value = along(rate)
        return rate, (value <= start - rate * gain + noise) & (value < jnp.inf), tries + 1

    carry = 2 * first, jnp.bool(False), 0
    rate, accepted, _ = lax.while_loop(lambda c: anywhere(~c[1]) & (c[2] < 80), attempt, carry)
    return jnp.where(accepted, rate, 0)


def moved(x: Tree, target: Tree, rate: Array) -> Tree:
    """The point that a `search` found. Both ends are exact, even if the target is not finite."""
    return tree.where(rate == 0, x, tree.where(rate == 1, target, tree.blend(x, target, rate)))


def line_minimum(
    problem: Problem, x: Tree, d: Tree, z: Array, dz: Array, first: Array, start: Array
) -> Array:
    """Newton's method on the slope along the line, kept inside a bracket. Values would cancel.

    `start` is the slope at x.
    """
    derivatives = curvature_model.along_line(Linear.of(problem), z, dz)
    offset = tree.vdot(Geometry.of(problem).with_penalty(tree.zeros(x), x), d)
    quadratic = tree.vdot(Geometry.of(problem).with_penalty(tree.zeros(x), d), d)

    def refine(carry: tuple) -> tuple:
        t, low, high, going, count = carry
        slope, curvature = derivatives(t)
        slope = jnp.nan_to_num(slope + offset + t * quadratic, nan=jnp.inf)
        low, high = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t)
        newton = t - slope / (curvature + quadratic)
        # An exponential loss makes Newton creep back from an overshoot.
        trusted = (newton > low) & (newton < jnp.minimum(high, 16 * t)) & (slope < -100 * start)
        # If the secant from 0 agrees with it, Newton's step needs no check.
        secant = t * tree.ratio(start, start - slope, jnp.inf)
        steady = trusted & (jnp.abs(secant - newton) <= 0.1 * jnp.minimum(t, newton))
        # A gentle rise that does not curve may have gone on for long, and lie above the start.
        gentle = (jnp.abs(slope) <= -0.1 * start) & (slope <= t * (curvature + quadratic) / 2)
        close = steady | gentle
        fallback = jnp.where(
            jnp.isinf(high), 16 * t, jnp.where(low > 0, (low + high) / 2, high / 8)
        )
        new = jnp.where(trusted, newton, jnp.where(close, t, fallback))
        return jnp.where(going, new, t), low, high, going & ~close, count + 1

    carry = first, jnp.zeros_like(first), jnp.full_like(first, jnp.inf), start < 0, 0
    t, low, _, going, _ = lax.while_loop(lambda c: anywhere(c[3]) & (c[4] < 30), refine, carry)
    return jnp.where(start < 0, jnp.where(going, low, t), 0 * start)
