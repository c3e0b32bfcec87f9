"""Line searches: backtracking on a prox step, and the minimum along a line of a linear model."""

from typing import Any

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


def backtrack(problem: Problem, y: Tree, trial: Array, scale: Tree = 1.0) -> tuple[Tree, Array]:
    """The prox step from `y`, halved until the quadratic model lies above the loss."""
    value, g = evaluate(problem, y, None)
    noise = 16 * tree.eps(y) * (jnp.abs(value) + tree.sum(lambda g, y: jnp.abs(g * y), g, y))

    def attempt(carry: tuple) -> tuple:
        _, rate, accepted, tries = carry
        rate = jnp.where(accepted, rate, rate / 2)
        x = descend(problem, y, jax.tree.map(lambda scale: scale * rate, scale), g)
        move = tree.sub(x, y)
        room = tree.sum(lambda move, scale: move * move / scale, move, scale) / (2 * rate)
        excess = loss_of(problem, x, None) - value - tree.vdot(g, move)
        # Where values differ by rounding alone, gradients still show the curvature.
        unclear = jnp.abs(excess - room) <= noise
        curved = update_when(
            unclear, lambda _: tree.vdot(tree.sub(problem.grad(x), g), move) / 2, excess
        )
        return x, rate, accepted | (curved <= room) | ~jnp.isfinite(value), tries + 1

    start = y, 2 * trial, jnp.bool(False), 0
    x, rate, *_ = lax.while_loop(lambda c: anywhere(~c[2]) & (c[3] < 100), attempt, start)
    return x, rate


def prox_step(
    method: Smooth, problem: Problem, state: State, y: Tree, scale: Tree = 1.0
) -> tuple[Tree, Any]:
    trial = state.memory[0]
    if trial is not None:
        return backtrack(problem, y, trial, scale)
    g, rate = method.gradient_and_rate(problem, state.replace(x=y), None)
    return descend(problem, y, rate, g), rate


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
        close = steady | (jnp.abs(slope) <= -0.1 * start)
        fallback = jnp.where(
            jnp.isinf(high), 16 * t, jnp.where(low > 0, (low + high) / 2, high / 8)
        )
        new = jnp.where(trusted, newton, jnp.where(close, t, fallback))
        return jnp.where(going, new, t), low, high, going & ~close, count + 1

    carry = first, jnp.zeros_like(first), jnp.full_like(first, jnp.inf), start < 0, 0
    t, low, _, going, _ = lax.while_loop(lambda c: anywhere(c[3]) & (c[4] < 30), refine, carry)
    return jnp.where(start < 0, jnp.where(going, low, t), 0 * start)
