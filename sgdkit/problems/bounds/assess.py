"""The best that can be proven or estimated of a point, for any problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem, Traits, given_constants
from sgdkit.problems.bounds import certificates, stationarity
from sgdkit.problems.bounds.certificates import Cut, Report
from sgdkit.problems.bounds.stationarity import Estimate
from sgdkit.problems.linear import duality


def is_provable(problem: Problem, concrete: bool = True) -> bool:
    """Whether there is a certificate; if `concrete`, strengths of zero count against one."""
    if not Traits.of(problem).provable:
        return False
    general = certificates.is_strongly_convex_or_bounded(problem, concrete)
    return duality.applies(problem, concrete) or (problem.has_exact_gradient and general)


def certify(problem: Problem, x: Tree, dual: Any = None) -> Report:
    """The value and a proven gap. A method's dual point or `Cut` may sharpen it."""
    if isinstance(dual, Cut) or not duality.has_dual(problem):
        return certificates.from_gradient(problem, x, dual if isinstance(dual, Cut) else None)
    report = duality.report(problem, x, dual)
    if given_constants(problem).strong_convexity is None:
        return report
    general = certificates.from_gradient(problem, x)
    return general._replace(gap=jnp.minimum(general.gap, report.gap))


def estimated(problem: Problem, x: Tree, dual: Any = None) -> Estimate:
    """An estimate of the gap that no change of units alters, and the move that it rests on."""
    if isinstance(dual, Cut):
        return Estimate(
            stationarity.cut_decrease(problem, x, dual), tree.map(jnp.negative, dual.slope)
        )
    if Traits.of(problem).smooth or not duality.has_dual(problem):
        return stationarity.model_decrease(problem, x)
    return Estimate(duality.unproven_gap(problem, x, dual))


def estimate_gap(problem: Problem, x: Tree, dual: Any = None) -> Array:
    return estimated(problem, x, dual).gap
