"""Conditional value at risk: the mean of the worst outcomes."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.checks import as_scalar
from sgdkit.core.tree import Number, Tree
from sgdkit.penalties import Separable
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.examples import mesh_of_rows
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear.model import LinearModel
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.objective import Objective
from sgdkit.sets import Product


def cvar(values: Any, level: Number, weights: Any = None) -> Array:
    """The mean of the largest 1 − level of `values` along their first axis.

    It equals the least over t of t + mean(max(values − t, 0))/(1 − level), so it is convex, and its
    derivative is a subgradient also where values tie.

    >>> print(sk.programming.cvar(jnp.array([1.0, 5.0, 2.0, 3.0]), 0.5))
    4.0
    """
    values = tree.widen(tree.as_point(jnp.asarray(values)))
    tail = 1 - jnp.asarray(checks.scalar("level", level, "in (0, 1)"), values.dtype)
    order = jnp.argsort(-lax.stop_gradient(values), axis=0)
    if weights is None:  # XLA would take seconds to fold a running sum of ones.
        ranks = lax.broadcasted_iota(values.dtype, values.shape, 0)
        shares = jnp.clip(tail * len(values) - ranks, 0, 1)
    else:
        mass = jnp.asarray(checks.number("weights", weights), values.dtype)[order]
        shares = jnp.clip(tail * mass.sum(0, keepdims=True) - (jnp.cumsum(mass, 0) - mass), 0, mass)
    return (shares * jnp.take_along_axis(values, order, 0)).sum(0) / shares.sum(0)


class RiskPoint(NamedTuple):
    """A sampled CVaR objective's parameters. At the optimum `threshold` is the value at risk.

    >>> sk.programming.RiskPoint(2.0)
    RiskPoint(x=2.0, threshold=0.0)
    """

    x: Tree
    threshold: Number = 0.0


@dataclasses.dataclass(frozen=True)
class _Tail:
    """Equal losses give equal functions, so building a problem again compiles nothing."""

    loss: Callable

    def __call__(self, x: Tree, data: Tree, weights: Any, level: Array) -> Array:
        return cvar(
            jax.vmap(lambda row: as_scalar("loss", self.loss(x, row), x))(data), level, weights
        )


@dataclasses.dataclass(frozen=True)
class _Excess:
    loss: Callable
    level: float

    def __call__(self, point: RiskPoint, sample: Tree) -> Array:
        excess = jnp.maximum(self.loss(point.x, sample) - point.threshold, 0)
        return point.threshold + excess / (1 - self.level)


class LinearRisk(Problem):
    """The CVaR of a linear model's losses, with the model's parameters, penalty and set."""

    model: LinearModel
    level: Number

    _traits = Traits(deterministic=True)

    @property
    def _has_intercept(self) -> bool:  # type: ignore[override]
        return self.model.intercept

    @property
    def x0(self) -> Tree:
        return self.project(self.model.x0)

    def _as_start(self, x0: Tree) -> Tree:
        return self.model._as_start(x0)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        rows = Linear.of(self.model)
        return cvar(rows.losses(rows.scores(x)), self.level, rows.weights)

    def full_loss(self, x: Tree) -> Array:
        return self.batch_loss(x, None)

    sample = Objective.sample


def cvar_objective(problem: FiniteSum | LinearModel | Expectation, level: Number) -> Problem:
    """The problem with the CVaR of its loss in place of the mean. Rockafellar and Uryasev (2000).

    A `FiniteSum` or a `LinearModel` becomes a function of the same parameters with no batches, for
    `sk.Bundle`. An `Expectation` becomes one of a `RiskPoint`, for SGD and its kin.

    >>> problem = sk.FiniteSum(lambda x, y: x * y, jnp.array([1.0, 5.0, 2.0, 3.0]))
    >>> print(sk.programming.cvar_objective(problem, 0.75).value(2.0))
    10.0
    """
    level = checks.scalar("level", level, "in (0, 1)")
    if isinstance(problem, LinearModel):
        if not is_linear(problem) or mesh_of_rows(problem) is not None:
            raise ValueError(
                "problem must keep LinearModel's own loss, and its rows on one device."
            )
        plain = problem._replace(penalty=None, constraint=None)
        return LinearRisk(plain, level, penalty=problem.penalty, constraint=problem.constraint)
    if isinstance(problem, FiniteSum):
        args = problem.data, problem.weights, level
        return Objective(
            _Tail(problem.loss), args, penalty=problem.penalty, constraint=problem.constraint
        )
    checks.instance("problem", problem, Expectation, "a FiniteSum, a LinearModel or an Expectation")
    penalty = problem.penalty and Separable(RiskPoint(problem.penalty, None))
    constraint = problem.constraint and Product(RiskPoint(problem.constraint, None))
    return Expectation(
        _Excess(problem.loss, float(level)), problem.sampler, penalty=penalty, constraint=constraint
    )
