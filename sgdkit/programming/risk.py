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
from sgdkit.problems.base import Problem
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.finite_sum import FiniteSum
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


def cvar_objective(problem: FiniteSum | Expectation, level: Number) -> Problem:
    """The problem with the CVaR of its loss in place of the mean. Rockafellar and Uryasev (2000).

    A `FiniteSum` becomes an `Objective` of the same parameters, for `sk.Bundle`. An `Expectation`
    becomes one of a `RiskPoint`, for SGD and its kin.

    >>> problem = sk.FiniteSum(lambda x, y: x * y, jnp.array([1.0, 5.0, 2.0, 3.0]))
    >>> print(sk.programming.cvar_objective(problem, 0.75).value(2.0))
    10.0
    """
    level = checks.scalar("level", level, "in (0, 1)")
    if isinstance(problem, FiniteSum):
        args = problem.data, problem.weights, level
        return Objective(
            _Tail(problem.loss), args, penalty=problem.penalty, constraint=problem.constraint
        )
    checks.instance("problem", problem, Expectation, "a FiniteSum or an Expectation")
    penalty = problem.penalty and Separable(RiskPoint(problem.penalty, None))
    constraint = problem.constraint and Product(RiskPoint(problem.constraint, None))
    return Expectation(
        _Excess(problem.loss, float(level)), problem.sampler, penalty=penalty, constraint=constraint
    )
