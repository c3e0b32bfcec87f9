"""Line searches: backtracking on a prox step, and the minimum along a line of a linear model."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import weighted
from sgdkit.core.control import anywhere, update_when
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.methods.base import Method, Plan, State, descend, usable
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts


class Smooth(Method):
    """A method on exact gradients whose step is 1/L, or is found by backtracking.

    Its memory's first entry is the next step to try, or `None` if the step is fixed.
    """

    backtracking: bool | None = static(default=None, kw_only=True)

    def _check(self, problem: Problem, x0: Tree) -> None:
        super()._check(problem, x0)
        if not problem._smooth:
            raise ValueError(
                f"{type(self).__name__} needs a smooth loss, and {problem.loss} has a kink. "  # type: ignore[attr-defined]
                'Use sk.solve(problem) with no method, or sk.SGD(batch_size="full").'
            )

    def _default_step(self, facts: Facts) -> Plan:
        return Plan(usable(1 / facts.need("smoothness")), "last")

    def _searches(self, facts: Facts) -> bool:
        if self.backtracking is None:
            return self.step_size is None and facts.proven("smoothness") is None
        return self.backtracking

    def _longest_block(self, problem: Problem, state: State) -> int:
        return super()._longest_block(problem, state) if state.memory[0] is None else 1

    def _first_trial(self, facts: Facts, state: State) -> Array | None:
        return self._rate(state) if self._searches(facts) else None


def backtrack(problem: Problem, y: Tree, trial: Array, scale: Tree = 1.0) -> tuple[Tree, Array]:
    """The prox step from `y`, halved until the quadratic model lies above the loss."""
    value, g = problem._value_and_grad(y, None)
    noise = 16 * tree.eps(y) * (jnp.abs(value) + tree.sum(lambda g, y: jnp.abs(g * y), g, y))

    def attempt(carry: tuple) -> tuple:
        _, rate, accepted, tries = carry
        rate = jnp.where(accepted, rate, rate / 2)
        x = descend(problem, y, jax.tree.map(lambda scale: scale * rate, scale), g)
        move = tree.sub(x, y)
        room = tree.sum(lambda move, scale: move * move / scale, move, scale) / (2 * rate)
        excess = problem._loss(x, None) - value - tree.vdot(g, move)
        # Where values differ by rounding alone, gradients still show the curvature.
        unclear = jnp.abs(excess - room) <= noise
        bent = update_when(
            unclear, lambda _: tree.vdot(tree.sub(problem.grad(x), g), move) / 2, excess
        )
        return x, rate, accepted | (bent <= room) | ~jnp.isfinite(value), tries + 1

    start = y, 2 * trial, jnp.bool(False), 0
    x, rate, *_ = lax.while_loop(lambda c: anywhere(~c[2]) & (c[3] < 100), attempt, start)
    return x, rate


def prox_step(
    method: Smooth, problem: Problem, state: State, y: Tree, scale: Tree = 1.0
) -> tuple[Tree, Any]:
    trial = state.memory[0]
    if trial is not None:
        return backtrack(problem, y, trial, scale)
    g, rate = method._gradient_and_rate(problem, state._replace(point=y), None)
    return descend(problem, y, rate, g), rate


def line_minimum(
    problem: Any, x: Tree, d: Tree, z: Array, dz: Array, first: Array, start: Array
) -> Array:
    """Newton's method on the slope along the line, kept inside a bracket. Values would cancel.

    `start` is the slope at x.
    """
    loss, b = problem.loss, problem.b
    linear = tree.vdot(problem._with_penalty(tree.zeros(x), x), d)
    quadratic = tree.vdot(problem._with_penalty(tree.zeros(x), d), d)

    def along(values: Array) -> Array:
        return weighted(values * dz, problem.weights).sum() / len(z)

    def slope_at(t: Array) -> Array:
        return along(loss._grad(z + t * dz, b)) + linear + t * quadratic

    def refine(carry: tuple) -> tuple:
        t, low, high, going, count = carry
        slope = jnp.nan_to_num(slope_at(t), nan=jnp.inf)
        low, high = jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t)
        newton = t - slope / (along(loss._bend(z + t * dz, b, dz)) + quadratic)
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
