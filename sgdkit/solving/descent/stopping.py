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
from sgdkit.problems.bounds.assess import certify, estimate_gap, estimated
from sgdkit.problems.bounds.certificates import Cut, Report
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear import recession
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


def _within(report: Report, measure: Array, tol: Array, zero: Array, attained: bool) -> Array:
    """measure ≤ tol · |value|; or, if the minimum is attained, both count as zero."""
    size = jnp.abs(report.value)
    if not attained:
        # A loss that falls forever ends in underflow, which looks like a minimum.
        return (measure <= tol * size) & (size > zero)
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
        """The one place where a descent is granted `CONVERGED`."""
        problem = self.problem
        report, inside = certified(problem, x, dual, self.detector)
        gap = jnp.where(inside, report.gap, jnp.inf)
        if self.measure == "gap":
            met, stalled, detector = self._judged(x, report, gap, gap)
        else:
            guess, move = estimated(problem, x, dual)
            guess = jnp.where(inside, guess, jnp.inf)
            measure = guess + _unseen(problem, report, dual)
            met, stalled, detector = self._judged(x, report, measure, guess)
            doubted, hopeless = self._doubts(x, report, move, met)
            met, stalled = met & ~doubted, stalled | (met & doubted & hopeless)
        above = self._is_above_earlier(report)
        stalled |= met & above & self.settles & (detector.idle >= 8)
        status = jnp.where(stalled, code(Status.STALLED), code(Status.MAX_STEPS))
        status = jnp.where(met & ~above, code(Status.CONVERGED), status)
        return Verdict(report.value, gap, status, detector)

    def _zero(self, report: Report) -> Array:
        """The largest value that cannot be told from 0.

        Only the start gives a scale to a function whose minimum is 0. But a far start can be so
        high that its rounding covers any minimum, so a scale above 1 is trusted only once
        progress has ended.
        """
        eps, start = tree.eps(self.start), jnp.abs(self.start)
        ended = self.detector.idle >= 2
        scale = jnp.where(ended, jnp.minimum(start, 1 / eps), jnp.minimum(start, 1))
        if self.measure != "gap" and not Traits.of(self.problem).attained:
            return eps**2 * scale
        # The resolution of a user's function is a generous guess, so it too waits for that.
        blur = 4 * report.resolution
        blur = blur if is_linear(self.problem) else jnp.where(ended, blur, blur / 8)
        return jnp.clip(blur, eps**2 * scale, 64 * eps * start)

    def _allowance(self, report: Report) -> Array:
        return jnp.maximum(self.tol * jnp.abs(report.value), 3 * self._zero(report))

    def _is_above_earlier(self, report: Report) -> Array:
        """Whether the start or a record was lower, by more than rounding.

        Under a proof, a method that does not descend at every step may be within `tol` of it.
        """
        rise = report.value - self.detector.value - 4 * report.resolution
        if self.measure == "gap":
            return rise > self._allowance(report)
        # Terms that cancel leave more noise in a value than its size shows.
        noise = jnp.minimum(
            8 * tree.eps(rise) * jnp.abs(self.start), 64 * tree.eps(rise) + self._allowance(report)
        )
        return rise > jnp.where(self.detector.idle >= 2, noise, 0)

    def _doubts(self, x: Tree, report: Report, move: Tree, met: Array) -> tuple[Array, Any]:
        """Whether an estimate is seen to be wrong, and whether more steps cannot help."""
        problem, traits = self.problem, Traits.of(self.problem)
        if not is_linear(problem):
            fall = stationarity.fall_nearby(problem, x, move, met)
            return fall > self._allowance(report) + report.resolution, False
        if traits.smooth and not traits.attained:
            return recession.escape(problem, x, move)
        return jnp.bool(False), False

    def _judged(
        self, x: Tree, report: Report, measure: Array, estimate: Array
    ) -> tuple[Array, Array, StallDetector]:
        """Whether the tolerance is met, and whether the run has stalled."""
        proven, traits = self.measure == "gap", Traits.of(self.problem)
        met = _within(report, measure, self.tol, self._zero(report), proven or traits.attained)
        if traits.falls_to_zero:
            detector = self.detector.updated(report, measure, self.steps)
            return met, detector.stalled(report, measure, self.steps, self.settles), detector
        # The value may be mostly a constant, so a test that has none in it must pass too.
        estimate = jnp.maximum(measure - report.resolution, 0) if proven else estimate
        return self._without_constant(x, report, measure, met, estimate)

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
