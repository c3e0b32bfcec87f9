"""Theorems for methods on exact gradients, and for variance reduction."""

import math
from typing import cast

from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.losses import Squared
from sgdkit.methods.full_gradient.fista import momentum_convexity
from sgdkit.methods.full_gradient.line_search import backtracks
from sgdkit.methods.variance_reduced.svrg import round_length
from sgdkit.problems.examples import Examples
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.theory.instances import Chain
from sgdkit.theory.setting import Bound, Setting
from sgdkit.theory.steps import ROUNDING


def _safe_step(run: Setting, may_search: bool = True) -> float:
    """A lower bound on steps that each keep the quadratic model above the loss."""
    run.returns("last")
    L = run.constant("smoothness")
    if backtracks(run.method, run.setup):
        run.assume(may_search, "a fixed step", "the method backtracks")
        first = run.steps.first
        return first if first * L <= ROUNDING else 1 / (2 * L)
    step = run.constant_step()
    run.at_most(step, L, "1/L")
    return step


def descent(run: Setting) -> Bound:
    step = _safe_step(run)
    return Bound(run.constant("distance") ** 2 / (2 * step * run.K), "R²/(2αK)")


def _assume_quadratic(run: Setting) -> None:
    problem = run.problem
    squared = is_linear(problem) and is_a(Linear.of(problem).loss, Squared)
    run.assume(squared or isinstance(problem, Chain) or run.quadratic, "a quadratic objective")


def descent_on_quadratic(run: Setting) -> Bound:
    _assume_quadratic(run)
    step = 1 / (1 / _safe_step(run, may_search=False) + run.unconstrained())
    return Bound(run.constant("distance") ** 2 / (8 * step * run.K), "R²/(8αK)")


def descent_on_strongly_convex_quadratic(run: Setting) -> Bound:
    _assume_quadratic(run)
    run.unconstrained()
    rate = _linear_rate(run, _safe_step(run, may_search=False))
    return Bound(rate ** (2 * run.K) * run.start_gap(), "(1 − μα)²ᴷ gap₀")


def _linear_rate(run: Setting, step: float) -> float:
    of_loss, of_penalty = run.curvatures()
    return max(1 - step * of_loss, 0) / (1 + step * of_penalty)


def descent_strongly_convex(run: Setting) -> Bound:
    return Bound(_linear_rate(run, _safe_step(run)) ** run.K * run.start_gap(), "(1 − μα)ᴷ gap₀")


def descent_polyak_lojasiewicz(run: Setting) -> Bound:
    in_prox, step = run.unconstrained(), _safe_step(run)
    if run.setup.constants.stated("polyak_lojasiewicz") is None:
        rate = _linear_rate(run, step)  # Strong convexity implies the inequality.
    else:
        rate = max(1 - run.constant("polyak_lojasiewicz") / (1 / step + in_prox), 0)
    return Bound(rate**run.K * run.start_gap(convex=False), "(1 − μα)ᴷ gap₀")


def descent_distance(run: Setting) -> Bound:
    run.returns("last")
    run.assume(not backtracks(run.method, run.setup), "a fixed step", "the method backtracks")
    (of_loss, of_penalty), L, step = (
        run.curvatures(),
        run.constant("smoothness"),
        run.constant_step(),
    )
    rate = max(abs(1 - step * of_loss), abs(1 - step * L)) / (1 + step * of_penalty)
    run.assume(rate < 1, "a step below 2/L", f"it is {step:.6g}")
    return Bound(rate ** (2 * run.K) * run.constant("distance") ** 2, "max(1 − μα, Lα − 1)²ᴷ R²")


def descent_not_convex(run: Setting) -> Bound:
    step = 1 / (1 / _safe_step(run) + run.unconstrained())
    run.assume(True, "the least gradient among the iterates, not that of the last")
    return Bound(2 * run.start_gap(convex=False) / (step * run.K), "2 gap₀/(αK)")


def _momentum_mu(run: Setting) -> float:
    run.assume(
        not (run.method.restart or run.method.precondition), "no restart and no preconditioning"
    )
    return momentum_convexity(run.method, run.setup)


def accelerated(run: Setting) -> Bound:
    run.assume(_momentum_mu(run) == 0, "the momentum k/(k+3); give FISTA strong_convexity=0")
    step = _safe_step(run)
    return Bound(2 * run.constant("distance") ** 2 / (step * (run.K + 1) ** 2), "2R²/(α(K+1)²)")


def _accelerated_rate(run: Setting) -> tuple[float, float, float]:
    mu = _momentum_mu(run)
    run.assume(mu > 0, "the strongly convex momentum")
    of_loss, of_penalty = run.curvatures()
    run.assume(mu <= (of_loss + of_penalty) * ROUNDING, "a momentum from a proven μ")
    L = 1 / _safe_step(run, may_search=False) + of_penalty
    return mu, L, math.sqrt(min(mu / L, 1))


def accelerated_strongly_convex(run: Setting) -> Bound:
    (mu, L, root), R = _accelerated_rate(run), run.constant("distance")
    run.unconstrained()
    return Bound((mu + L) / 2 * R**2 * math.exp(-run.K * root), "(μ + L)/2 · R² exp(−K/√κ)")


def accelerated_composite(run: Setting) -> Bound:
    (mu, _, root), R = _accelerated_rate(run), run.constant("distance")
    run.assume(run.problem.constraint or run.problem.penalty, "a set or a penalty")
    return Bound(
        (1 - root) ** run.K * (run.start_gap() + mu * R**2 / 2), "(1 − 1/√κ)ᴷ (gap₀ + μR²/2)"
    )


def frank_wolfe(run: Setting) -> Bound:
    run.returns("last")
    scale = run.steps.multiple_of(lambda k: 2 / (k + 1))
    run.assume(scale is not None and abs(scale - 1) < 1e-5, "the step 2/(k+2)")
    L = run.constant("smoothness") + float(run.setup.constants.penalty_curvature(tree.max))
    return Bound(2 * L * run.diameter() ** 2 / (run.K + 2), "2LD²/(K+2)")


def svrg(run: Setting) -> Bound:
    run.returns("last")
    run.assume(run.method.anchor != "last", 'anchor="mean" or "random", as provable=True sets')
    in_prox, m = run.unconstrained(), round_length(run.method, run.setup)
    mu, L = sum(run.curvatures()), run.batch_smoothness() + in_prox
    step = 1 / (1 / run.constant_step() + in_prox)
    run.assume(4 * L * step < 1, "a step below 1/(4L), as provable=True sets")
    rate = (1 / (mu * step * m) + 2 * L * step) / (1 - 2 * L * step)
    run.assume(rate < 1, "rounds long enough to contract", f"ρ is {rate:.3g}")
    run.assume(run.K % m == 0, f"whole rounds of m = {m} steps")
    formula = "ρ^(K/m) gap₀, with ρ = (1/(μαm) + 2Lα)/(1 − 2Lα)"
    return Bound(rate ** (run.K // m) * run.start_gap(), formula)


def saga(run: Setting) -> Bound:
    """Gorbunov, Hanzely and Richtárik (2020)."""
    run.returns("last")
    run.assume(run.method.batch_size == 1, "batch_size=1")
    (of_loss, in_prox), L, n = (
        run.curvatures(),
        run.batch_smoothness(),
        cast(Examples, run.problem).size,
    )
    step = 1 / (1 / run.constant_step() + in_prox)
    run.at_most(step, 6 * (L + in_prox), "1/(6L), as provable=True sets")
    rate = 1 - min(step * (of_loss + in_prox), 1 / (2 * n))
    start = (1 + 4 * n * (step * L) ** 2) * run.constant("distance") ** 2
    return Bound(rate**run.K * start, "(1 − min(μα, 1/(2n)))ᴷ (1 + 4nα²L²) R²")
