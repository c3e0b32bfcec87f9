"""A primal-dual interior-point method for losses with kinks."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.tree import HIGHEST, Tree
from sgdkit.losses import MulticlassHinge
from sgdkit.losses.regression import Piecewise
from sgdkit.methods.base import State, check_linear
from sgdkit.methods.newton import Newton
from sgdkit.problems import linear_curvature
from sgdkit.problems.base import Problem
from sgdkit.problems.constants import Facts
from sgdkit.problems.quadratic import minimize_model


class Interior(NamedTuple):
    x: Tree
    shares: Array  # each example's distribution over its loss's linear pieces
    slacks: Array  # how far each piece lies below the example's bound


class InteriorPoint(Newton):
    """Newton's method on the central path of a hinge, absolute or quantile loss.

    Each loss is a maximum of linear pieces, with shares p and slacks s; a step aims at p · s = μ
    and lowers μ. The penalty and the set enter each step's subproblem exactly, so zeros are exact.
    It takes some tens of steps, each as costly as Newton's. `step_size` is how much of the way to
    the boundary a step may go, by default 0.99. Portnoy and Koenker (1997).

    >>> problem = sk.LinearModel(jnp.ones((3, 1)), [1.0, 2.0, 9.0], sk.losses.Absolute())
    >>> print(sk.solve(problem, sk.InteriorPoint(), steps=20).x.round(3))
    [2.]
    """

    def _check(self, problem: Problem, x0: Tree) -> None:
        kinked = isinstance(getattr(problem, "loss", None), Piecewise | MulticlassHinge)
        check_linear(self, problem, kinked and hasattr(problem, "A"), "a loss that has kinks")

    def _init(self, facts: Facts, state: State) -> State:
        pieces = _pieces(facts.problem, facts.problem._scores(state.x, facts.problem._design))
        below = pieces.max(1, keepdims=True) - pieces
        slacks = below + jnp.where(below.mean() > 0, below.mean(), 1)
        shares = (1 / slacks) / (1 / slacks).sum(1, keepdims=True)
        return state._replace(memory=Interior(state.x, shares, slacks))

    def _step(self, problem: Any, state: State, batch: Any) -> State:
        x, p, s = state.memory
        w, mu = p / s, problem._mean((p * s).mean(1))
        total, value = w.sum(1, keepdims=True), problem.value(state.x)
        if isinstance(problem.loss, Piecewise):
            left, right = problem.loss._slopes(problem.b)
            bend = (right - left) ** 2 * w[:, 0] * (w[:, 1] / total[:, 0])
        else:
            bend = w / jnp.sqrt(total)
        model = linear_curvature.model(problem, _slopes(problem, p), bend)

        def direction(aim: Array) -> tuple[Tree, Array, Array]:
            """Toward p · s = aim."""
            level = (aim / s - p).sum(1, keepdims=True) / total
            theta = _slopes(problem, aim / s - w * level)
            g = linear_curvature.gradient(problem, theta, model.centre)
            target, _, move = minimize_model(problem, x, model._replace(gradient=g), 1e-4)
            rise = _pieces(problem, problem._scores(move, problem._design, HIGHEST), True)
            ds = level + ((w / total)[:, None, :] * (rise[:, None, :] - rise[:, :, None])).sum(2)
            return target, aim / s - p - w * ds, ds

        def attempt(aim: Array, _: None) -> tuple[Array, tuple]:
            # Mehrotra's rule: a trial step toward 0 says how far μ can fall.
            target, dp, ds = direction(aim)
            reach = 1 / jnp.maximum(jnp.maximum(-dp / p, -ds / s).max(), 1)
            fall = problem._mean(((p + reach * dp) * (s + reach * ds)).mean(1)) / mu
            return jnp.maximum(fall**3 * mu, floor) - reach * dp * ds, (target, dp, ds, reach)

        floor = 2 * tree.eps(p) * problem._mean(jnp.abs(s).mean(1)).clip(max=jnp.abs(value))
        _, tries = jax.lax.scan(attempt, jnp.zeros_like(p), None, length=2)
        target, dp, ds, reach = jax.tree.map(lambda both: both[1], tries)
        rate = jnp.where(reach < 1, self._rate(state).clip(max=0.999) * reach, 0.9999)
        shares = p + rate * dp
        inner = Interior(
            tree.blend(x, target, rate), shares / shares.sum(1, keepdims=True), s + rate * ds
        )
        usable = tree.all(jnp.isfinite, inner) & (rate > 0)
        point = tree.where(problem.value(target) <= value, target, state.x)
        memory = tree.where(usable, inner, state.memory)
        return state._replace(point=point, memory=memory, step_size=rate)

    def _dual(self, problem: Any, state: State) -> Array:
        return _slopes(problem, state.memory.shares)

    def _default_step(self, facts: Facts) -> Any:
        return super()._default_step(facts)._replace(schedule=0.99)

    def _budget(self, problem: Problem, x: Tree) -> int:
        return 500


def _pieces(problem: Any, z: Array, change: bool = False) -> Array:
    """The value of each linear piece at z, or its change along z."""
    if isinstance(problem.loss, MulticlassHinge):
        return (problem.loss._margins if change else problem.loss._violations)(z, problem.b)
    z = z if change else z - problem.b
    return jnp.stack([slope * z for slope in problem.loss._slopes(problem.b)], axis=1)


def _slopes(problem: Any, p: Array) -> Array:
    if isinstance(problem.loss, MulticlassHinge):
        return problem.loss._from_others(p, problem.b)
    left, right = problem.loss._slopes(problem.b)
    return left * p[:, 0] + right * p[:, 1]
