"""The test of a tolerance, and of whether a run has stalled or blown up."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import Module
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import update_when
from sgdkit.engine.status import Status, code
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.bounds import stationarity
from sgdkit.problems.bounds.assess import certify, estimate_gap
from sgdkit.problems.bounds.certificates import Cut, Report
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import is_linear


class StallDetector(Module):
    """The best that a run has reached, and when, to tell slow progress from none."""

    measure: Array
    value: Array
    steps: Array
    idle: Array
    floor: Array  # the best proven lower bound on the optimum

    @staticmethod
    def begin(value: Array) -> "StallDetector":
        infinity = jnp.full_like(value, jnp.inf)
        return StallDetector(infinity, value, jnp.zeros_like(value), jnp.int32(0), -infinity)

    def tightened(self, report: Report) -> Report:
        """An earlier certificate still bounds the optimum, and may be the better one."""
        earlier = jnp.maximum(report.value - self.floor, 0) + report.resolution
        return report._replace(gap=jnp.fmin(report.gap, earlier))

    def updated(self, report: Report, measure: Array, steps: Array) -> "StallDetector":
        closer = measure < 0.9 * self.measure
        lower = report.value < self.value - report.resolution / 2
        return StallDetector(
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


def certified(
    problem: Problem, x: Tree, dual: Any, detector: StallDetector | None = None
) -> tuple[Report, Array]:
    """The certificate at `x`, and whether `x` is feasible. If not, it proves nothing of `x`."""
    report = certify(problem, x, dual)
    report = report if detector is None else detector.tightened(report)
    return report, Geometry.of(problem).contains(x)


class Verdict(NamedTuple):
    value: Array
    gap: Array
    status: Array  # `MAX_STEPS` for a run that should go on
    detector: StallDetector


class ToleranceTest(NamedTuple):
    """One run's test, at one record."""

    problem: Problem
    measure: str  # what `tol` applies to: "gap" or "stationarity"
    tol: Array
    settles: bool  # whether the method converges to rounding, so that no progress means a stall
    steps: Array  # taken in this call
    start: Array  # the value at the start
    highest: Array  # the highest finite value so far, the start's included
    detector: StallDetector

    def verdict(self, x: Tree, dual: Any) -> Verdict:
        problem, traits = self.problem, Traits.of(self.problem)
        report, inside = certified(problem, x, dual, self.detector)
        gap = jnp.where(inside, report.gap, jnp.inf)
        if self.measure == "gap":
            measure, estimate = gap, jnp.maximum(gap - report.resolution, 0)
        else:
            estimate = jnp.where(inside, estimate_gap(problem, x, dual), jnp.inf)
            measure = estimate + _unseen(problem, report, dual)
        floor = self.measure == "gap" or traits.attained
        met = converged(report, measure, self.tol, self.start, floor)
        if traits.falls_to_zero:
            detector = self.detector.updated(report, measure, self.steps)
            stalled = detector.stalled(report, measure, self.steps, self.settles)
        else:
            # The value may be mostly a constant, so a test that has none in it must pass too.
            met, stalled, detector = self._without_constant(x, report, gap, met, estimate)
        status = jnp.where(stalled, code(Status.STALLED), code(Status.MAX_STEPS))
        return Verdict(report.value, gap, jnp.where(met, code(Status.CONVERGED), status), detector)

    def _without_constant(
        self, x: Tree, report: Report, gap: Array, met: Array, estimate: Array
    ) -> tuple[Array, Array, StallDetector]:
        problem, proven = self.problem, self.measure == "gap"
        residuals = is_linear(problem) and Traits.of(problem).smooth
        if residuals:
            scale, rounding = stationarity.misfit(problem, x)
            if proven:  # The duality gap is a difference of values, which a constant blurs.
                unclear = gap <= self.tol * jnp.abs(report.value) + 4 * report.resolution
                estimate = update_when(
                    unclear & (gap > self.tol * scale), lambda _: estimate_gap(problem, x), gap
                )
        else:
            fall = self.highest - report.value
            scale, rounding = fall + stationarity.first_order_size(problem, x), 0 * self.steps
        detector = self.detector.updated(report, estimate, self.steps)
        small = estimate <= self.tol * jnp.maximum(scale, 0) + rounding
        stalled = detector.stalled(report, estimate, self.steps, self.settles)
        idle = detector.idle >= 8
        if residuals:
            # A value that happens to be near 0 cannot be known to a relative tolerance.
            enough = (gap if proven else estimate) <= self.tol * scale
            met |= stalled & enough & jnp.isfinite(scale) & (proven or Traits.of(problem).attained)
            return met & small, stalled & (idle | ~met), detector
        # A run that starts at the optimum falls no further, and so has no scale.
        return met & (small | idle), stalled & ~met, detector


def _unseen(problem: Problem, report: Report, dual: Any) -> Array:
    """The part of the gap that rounding hides from an estimate.

    A smooth objective is flat at its minimum, so there the rounding of x counts squared.
    """
    if isinstance(dual, Cut) or not Traits.of(problem).smooth:
        return report.resolution
    return report.resolution * jnp.minimum(tree.ratio(report.resolution, abs(report.value), 1.0), 1)


def unless_diverged(status: Array, value: Array, start: Array, final: Array) -> Array:
    """A large value on the way may come down again; one at the end has blown up."""
    ended = final | (status != code(Status.MAX_STEPS))
    huge = jnp.isinf(value) | (value > 1e10 * (1 + jnp.abs(start)))
    return jnp.where((ended & huge) | jnp.isnan(value), code(Status.DIVERGED), status)
