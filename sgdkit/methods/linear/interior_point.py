"""A primal-dual interior-point method for losses with kinks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.losses import MulticlassHinge
from sgdkit.losses.classification import linear_pieces, mixed_slope
from sgdkit.losses.regression import Piecewise
from sgdkit.methods.base import Cost, check_linear
from sgdkit.methods.full_gradient.newton import SecondOrder
from sgdkit.methods.state import Setup, State
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear import curvature_model
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.quadratic import minimize_model


class Interior(NamedTuple):
    x: Tree
    shares: Array  # each example's distribution over its loss's linear pieces
    slacks: Array  # how far each piece lies below the example's bound


class InteriorPoint(SecondOrder):
    """Newton's method on the central path of a hinge, absolute or quantile loss.

    Each loss is a maximum of linear pieces, with shares p and slacks s; a step aims at p · s = μ
    and lowers μ. The penalty and the set enter each step's subproblem exactly, so zeros are exact.
    It takes some tens of steps, each as costly as Newton's. `step_size` is how much of the way to
    the boundary a step may go, by default 0.99. Portnoy and Koenker (1997).

    >>> problem = sk.LinearModel(jnp.ones((3, 1)), [1.0, 2.0, 9.0], sk.losses.Absolute())
    >>> print(sk.solve(problem, sk.InteriorPoint(), steps=20).x.round(3))
    [2.]
    """

    def check(self, problem: Problem, x0: Tree) -> None:
        check_linear(self, problem, fits(problem), "a built-in loss that has kinks, and one target")

    def start(self, setup: Setup, state: State) -> State:
        linear = Linear.of(setup.problem)
        pieces = linear_pieces(linear.loss, linear.scores(state.x), linear.b)
        below = pieces.max(1, keepdims=True) - pieces
        slacks = below + jnp.where(below.mean() > 0, below.mean(), 1)
        shares = (1 / slacks) / (1 / slacks).sum(1, keepdims=True)
        return state.replace(memory=Interior(state.x, shares, slacks))

    def update(self, problem: Problem, state: State, batch: Any) -> State:
        x, p, s = state.memory
        linear = Linear.of(problem)
        w, mu = p / s, linear.mean((p * s).mean(1))
        total, value = w.sum(1, keepdims=True), problem.value(state.x)
        if isinstance(linear.loss, Piecewise):
            left, right = linear_pieces(linear.loss, jnp.ones_like(linear.b), linear.b, True).T
            curvature = (right - left) ** 2 * w[:, 0] * (w[:, 1] / total[:, 0])
        else:
            curvature = w / jnp.sqrt(total)
        model = curvature_model.model(linear, mixed_slope(linear.loss, p, linear.b), curvature)

        def direction(aim: Array) -> tuple[Tree, Array, Array]:
            """Toward p · s = aim."""
            level = (aim / s - p).sum(1, keepdims=True) / total
            theta = mixed_slope(linear.loss, aim / s - w * level, linear.b)
            g = curvature_model.gradient(linear, theta, model.centre)
            target, _, move = minimize_model(
                Geometry.of(problem), x, model._replace(gradient=g), 1e-4
            )
            rise = linear_pieces(linear.loss, linear.change(move), linear.b, True)
            ds = level + ((w / total)[:, None, :] * (rise[:, None, :] - rise[:, :, None])).sum(2)
            return target, aim / s - p - w * ds, ds

        def attempt(aim: Array, _: None) -> tuple[Array, tuple]:
            # Mehrotra's rule: a trial step toward 0 says how far μ can fall.
            target, dp, ds = direction(aim)
            longest = 1 / jnp.maximum(jnp.maximum(-dp / p, -ds / s).max(), 1)
            fall = linear.mean(((p + longest * dp) * (s + longest * ds)).mean(1)) / mu
            return jnp.maximum(fall**3 * mu, floor) - longest * dp * ds, (target, dp, ds, longest)

        floor = 2 * tree.eps(p) * linear.mean(jnp.abs(s).mean(1)).clip(max=jnp.abs(value))
        _, tries = jax.lax.scan(attempt, jnp.zeros_like(p), None, length=2)
        target, dp, ds, longest = jax.tree.map(lambda both: both[1], tries)
        rate = jnp.where(longest < 1, self.rate(state).clip(max=0.999) * longest, 0.9999)
        shares = p + rate * dp
        inner = Interior(
            tree.blend(x, target, rate), shares / shares.sum(1, keepdims=True), s + rate * ds
        )
        usable = tree.all(jnp.isfinite, inner) & (rate > 0)
        point = tree.where(problem.value(target) <= value, target, state.x)
        memory = tree.where(usable, inner, state.memory)
        return state.replace(x=point, memory=memory, step_size=rate)

    def dual(self, problem: Problem, state: State) -> Array:
        return mixed_slope(Linear.of(problem).loss, state.memory.shares, Linear.of(problem).b)

    def default_step(self, setup: Setup) -> Any:
        return super().default_step(setup)._replace(schedule=0.99)

    def cost(self, problem: Problem, x: Tree) -> Cost:
        return super().cost(problem, x)._replace(max_steps=500)


def fits(problem: Problem) -> bool:
    kinked = is_linear(problem) and is_a(Linear.of(problem).loss, Piecewise | MulticlassHinge)
    return kinked and Linear.of(problem).b.ndim == 1
