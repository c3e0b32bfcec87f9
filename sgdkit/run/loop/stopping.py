"""Why a run ended, and the test of a tolerance."""

import enum

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import Module
from sgdkit.problems.bounds.certificates import Report


class Status(enum.IntEnum):
    """How a run ended.

    >>> sk.solve(sk.Objective(lambda x: x @ x), sk.SGD(1e9), x0=jnp.ones(2), steps=99).status
    <Status.DIVERGED: 3>
    """

    CONVERGED = 0
    """The tolerance was met."""
    MAX_STEPS = 1
    """All the steps were taken."""
    STALLED = 2
    """Progress stopped short of the tolerance, usually for lack of precision."""
    DIVERGED = 3
    """The iterate or its value blew up."""
    INFEASIBLE = 4
    """A linear program has no feasible point."""
    UNBOUNDED = 5
    """A linear program's objective has no lower bound."""
    PRUNED = 6
    """A sweep stopped the run early, because others scored better."""

    __str__ = enum.Enum.__str__


def code(status: Status) -> Array:
    return jnp.int32(status.value)


class Progress(Module):
    """The best that a run has reached, and when, to tell slow progress from none."""

    measure: Array
    value: Array
    steps: Array
    idle: Array
    floor: Array  # the best proven lower bound on the optimum

    @staticmethod
    def begin(value: Array) -> "Progress":
        infinity = jnp.full_like(value, jnp.inf)
        return Progress(infinity, value, jnp.zeros_like(value), jnp.int32(0), -infinity)

    def tightened(self, report: Report) -> Report:
        """An earlier certificate still bounds the optimum, and may be the better one."""
        earlier = jnp.maximum(report.value - self.floor, 0) + report.resolution
        return report._replace(gap=jnp.fmin(report.gap, earlier))

    def updated(self, report: Report, measure: Array, steps: Array) -> "Progress":
        closer = measure < 0.9 * self.measure
        lower = report.value < self.value - report.resolution / 2
        return Progress(
            jnp.where(closer, measure, self.measure),
            jnp.where(lower, report.value, self.value),
            jnp.where(closer | lower, steps, self.steps),
            jnp.where(closer | lower, 0, self.idle + 1),
            jnp.fmax(self.floor, report.value - report.gap),
        )

    def stalled(self, report: Report, measure: Array, steps: Array, settles: bool) -> Array:
        only_rounding = (measure <= 3 * report.resolution) & (self.idle >= 3)
        return only_rounding | (settles & (self.idle >= 8) & (steps >= 2 * self.steps))


def converged(report: Report, measure: Array, tol: Array, start: Array, floor: bool) -> Array:
    """measure ≤ tol · |value|; or, with a `floor`, both are zero as far as rounding can tell."""
    size, eps, start = jnp.abs(report.value), tree.eps(measure), jnp.abs(start)
    if not floor:
        # A loss that falls forever ends in underflow, which looks like a minimum.
        return (measure <= tol * size) & (size > eps**2 * start)
    zero = jnp.clip(4 * report.resolution, eps**2 * start, 64 * eps * start)
    return (measure <= tol * size) | ((size <= zero) & (measure <= 3 * zero))
