"""Theorems for SGD in the Euclidean geometry."""

import math

import numpy as np

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.penalties.base import Structure
from sgdkit.problems.linear.constants import largest_gradient
from sgdkit.problems.linear.structure import is_linear
from sgdkit.theory.setting import Bound, Setting
from sgdkit.theory.steps import ROUNDING


def with_start_penalty(run: Setting, bound: Bound, weight: float) -> Bound:
    unpaid = run.start_penalty() * weight
    return Bound(
        bound.value + unpaid, bound.formula + " + the start's penalty, averaged" * (unpaid > 0)
    )


def any_steps(run: Setting) -> Bound:
    steps, M, R = run.steps, run.constant("lipschitz"), run.constant("distance")
    constant = steps.multiple_of(lambda k: 1) is not None
    run.returns("step_weighted", "best", *["mean"] * constant)
    if run.problem.penalty is not None:
        run.assume(steps.never_rise, "steps that never rise, because of the penalty")
    value = (R**2 + M**2 * steps.sum_above(np.square)) / (2 * steps.sum_below())
    bound = Bound(value, "(R² + M²Σα²)/(2Σα)")
    return with_start_penalty(run, bound, steps.first / steps.sum_below())


def falling_steps(run: Setting, M: float | None = None) -> Bound:
    run.returns("mean", "best")
    steps, D, M = run.steps, run.diameter(), run.constant("lipschitz") if M is None else M
    run.assume(steps.never_rise, "steps that never rise")
    value = (D**2 / steps.last + M**2 * steps.sum_above()) / (2 * run.K)
    return with_start_penalty(run, Bound(value, "D²/(2Kα_K) + M²Σα/(2K)"), 1 / run.K)


def gradient_limit(run: Setting) -> float:
    """An M that no gradient exceeds: in ℓ∞ under a mirror map, and else in the Euclidean norm."""
    known = run.setup.constants
    if known.share == 0:
        return run.constant("lipschitz")
    if not is_linear(run.problem) or (largest := largest_gradient(known)) is None:
        return run.constant("max_gradient")
    stated = known.stated("max_gradient")
    M = float(largest if stated is None else min(largest, stated))
    run.assume(True, f"‖g‖ ≤ {M:.6g} always")
    return M


def with_deviation(run: Setting, bound: Bound, D: float, M: float) -> Bound:
    """By Hoeffding and Azuma: each ⟨g, x − x*⟩ lies within ±DM."""
    extra = D * M * math.sqrt(2 * math.log(1 / run.delta) / run.K)
    return Bound(bound.value + extra, f"{bound.formula} + DM√(2 log(1/δ)/K)")


def high_probability(run: Setting) -> Bound:
    M = gradient_limit(run)
    return with_deviation(run, falling_steps(run, M), run.diameter(), M)


def polyak(run: Setting) -> Bound:
    rule = run.schedule
    run.assume(
        isinstance(rule, schedules.Polyak) and rule.max_step == math.inf, "Polyak's step, uncapped"
    )
    run.assume(
        run.setup.constants.share == 0 and run.problem.penalty is None,
        "exact subgradients and no penalty",
    )
    run.returns("best")
    run.assume(True, f"an optimum of {float(rule.optimum):.6g}")
    return Bound(run.constant("distance") * run.constant("lipschitz") / math.sqrt(run.K), "RM/√K")


def _step_mu(run: Setting, shape: str, unit: object) -> float:
    """The μ that the steps were made for, which must not exceed the problem's."""
    scale, mu = run.steps.multiple_of(unit), sum(run.curvatures())  # type: ignore[arg-type]
    run.assume(scale is not None and scale * mu * ROUNDING >= 1, f"the step {shape}")
    return 1 / scale  # type: ignore[operator]


def _ridge_from_zero(run: Setting, mu: float) -> bool:
    """Then no iterate's root mean square norm exceeds M/μ."""
    penalty, x0 = run.problem.penalty, run.setup.x0
    ridge = (
        penalty is not None
        and Structure(penalty).is_quadratic
        and mu <= run.curvatures()[1] * ROUNDING
    )
    uniform = run.setup.constants.penalty_curvature() == run.setup.constants.penalty_curvature(
        tree.max
    )
    return bool(ridge and uniform and tree.norm(x0) == 0)


def inverse_time(run: Setting) -> Bound:
    run.returns("mean", "best")
    mu, M = _step_mu(run, "1/(μk)", lambda k: 1 / k), run.constant("lipschitz")
    value = M**2 * (1 + math.log(run.K)) / (2 * mu * run.K)
    if run.problem.penalty is None:
        return Bound(value, "M²(1 + log K)/(2μK)")
    if _ridge_from_zero(run, mu):
        return Bound(4 * value, "2M²(1 + log K)/(μK)")
    value += mu * run.constant("distance") ** 2 / (2 * run.K)
    return with_start_penalty(run, Bound(value, "M²(1 + log K)/(2μK) + μR²/(2K)"), 1 / run.K)


def linear_weights(run: Setting) -> Bound:
    run.returns("linear", "best")
    mu, M = _step_mu(run, "2/(μ(k+1))", lambda k: 2 / (k + 1)), run.constant("lipschitz")
    if run.problem.penalty is None:
        return Bound(2 * M**2 / (mu * (run.K + 1)), "2M²/(μ(K+1))")
    run.assume(_ridge_from_zero(run, mu), "no penalty, or SquaredL2 and a start at 0")
    return Bound(8 * M**2 / (mu * (run.K + 1)), "2(2M)²/(μ(K+1))")


def _gradient_step(run: Setting, step: float, factor: int) -> tuple[float, float]:
    """The step and the smoothness, with an ℓ2 penalty counted inside f."""
    in_prox = run.unconstrained()
    L, step = run.constant("smoothness") + in_prox, step / (1 + step * in_prox)
    run.at_most(step, factor * L, "1/(2L)" if factor == 2 else "1/L")
    return step, L


def smooth(run: Setting) -> Bound:
    run.returns("mean", "best")
    (step, _), noise = _gradient_step(run, run.constant_step(), 2), run.constant("noise")
    return Bound(run.constant("distance") ** 2 / (step * run.K) + step * noise**2, "R²/(αK) + ασ²")


def smooth_bounded(run: Setting) -> Bound:
    run.returns("shifted_mean", "best")
    steps, L, noise = run.steps, run.constant("smoothness"), run.constant("noise")
    run.assume(steps.never_rise, "steps that never rise")
    run.at_most(steps.first, L, "1/L")
    run.assume(noise == 0 or steps.first * L < 1, "a step below 1/L")
    spread = noise**2 * steps.sum_above(lambda alpha: 1 / (1 / alpha - L)) if noise else 0
    value = (run.diameter() ** 2 / steps.last + spread) / (2 * run.K)
    return Bound(value, "D²/(2Kα_K) + σ²Σ(1/α − L)⁻¹/(2K)")


def smooth_strongly_convex(run: Setting) -> Bound:
    run.returns("geometric")
    (step, _), mu = _gradient_step(run, run.constant_step(), 2), sum(run.curvatures())
    start = (1 - mu * step) ** run.K * run.constant("distance") ** 2
    return Bound(start / step + step * run.constant("noise") ** 2, "(1 − μα)ᴷR²/α + ασ²")


def smooth_distance(run: Setting) -> Bound:
    run.returns("last")
    (step, _), (of_loss, in_prox) = _gradient_step(run, run.steps.largest, 2), run.curvatures()
    mu, start, variance = (
        of_loss + in_prox,
        run.constant("distance") ** 2,
        run.constant("noise") ** 2,
    )
    if run.steps.multiple_of(lambda k: 1) is not None:
        return Bound((1 - mu * step) ** run.K * start + step * variance / mu, "(1 − μα)ᴷR² + ασ²/μ")
    value = run.steps.recursion(
        start,
        lambda a: mu * a / (1 + a * in_prox),
        lambda a: variance * (a / (1 + a * in_prox)) ** 2,
    )
    return Bound(value, "d ← (1 − μα_k)d + α_k²σ², from R²")


def smooth_falling_distance(run: Setting) -> Bound:
    run.returns("last")
    (first, _), mu = _gradient_step(run, run.steps.first, 2), sum(run.curvatures())
    scale = run.steps.multiple_of(lambda k: 1 / (mu * (k - 1) / 2 + 1 / run.steps.first))
    run.assume(scale is not None, "the step 2/(μ(k + k₀)), with k₀ ≥ 4L/μ")
    k0, R, noise = 2 / (mu * first), run.constant("distance"), run.constant("noise")
    return Bound(max(k0 * R**2, 4 * noise**2 / mu**2) / (run.K + k0), "max(k₀R², 4σ²/μ²)/(K + k₀)")


def smooth_falling(run: Setting) -> Bound:
    distance, L = smooth_falling_distance(run), run.constant("smoothness") + run.unconstrained()
    return Bound(L / 2 * distance.value, f"L/2 · {distance.formula}")


def not_convex(run: Setting) -> Bound:
    run.returns("random")
    run.assume(run.problem.penalty is None, "no penalty")
    steps, (_, L) = run.steps, _gradient_step(run, run.steps.largest, 1)
    noise = L * run.constant("noise") ** 2 * steps.sum_above(np.square)
    return Bound(
        (2 * run.start_gap(convex=False) + noise) / steps.sum_below(), "(2 gap₀ + Lσ²Σα²)/Σα"
    )


def accelerated(run: Setting) -> Bound:
    run.returns("last")
    gamma, K = run.constant_step(), float(run.K)
    run.at_most(gamma, run.constant("smoothness"), "1/L")
    squares = gamma**2 / 4 * ((K + 1) * (K + 2) * (2 * K + 3) / 6 - 1)
    top = run.constant("distance") ** 2 / 2 + run.constant("noise") ** 2 * squares
    return Bound(top / (gamma * K * (K + 3) / 4), "(R²/2 + σ²Σa²)/Σa")
