"""Theorems for mirror descent, dual averaging and AdaGrad. Times K, each bounds the regret too."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from sgdkit import kernels
from sgdkit.core import tree
from sgdkit.core.part import is_a
from sgdkit.methods.stochastic.mirror_descent import gradient_size
from sgdkit.methods.stochastic.variable_metric import is_full
from sgdkit.penalties.elastic import Elastic
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.constants import coordinate_sizes
from sgdkit.problems.linear.structure import is_linear
from sgdkit.sets.base import width
from sgdkit.sets.boxes import is_box
from sgdkit.theory.instances import RareCoins
from sgdkit.theory.setting import Bound, Setting
from sgdkit.theory.stochastic import gradient_limit, with_deviation, with_start_penalty


def _geometry(run: Setting, everywhere: bool) -> tuple[float, float]:
    """A bound B on the Bregman distance, and M in the mirror's dual norm."""
    run.returns("mean", "best")
    setup, problem = run.setup, run.problem
    M = run.constant("lipschitz") if run.delta is None else gradient_limit(run)
    if setup.constants.mirror is None:
        return (run.diameter() if everywhere else run.constant("distance")) ** 2 / 2, M
    run.assume(not Geometry.of(problem).has_intercept, "no intercept")
    run.assume(is_a(problem.penalty, Elastic | None), "an ℓ1 or ℓ2 penalty, or none")
    B = setup.constants.mirror.bregman_bound(setup.x0, everywhere)
    where = (
        "over the whole set (the entropy has none: use DualAveraging)"
        if everywhere
        else "from the start"
    )
    run.assume(B is not None, f"a bound on the Bregman distance {where}")
    run.assume(True, f"B = {float(B):.6g}, and M in ℓ∞")  # type: ignore[arg-type]
    return float(B), float(gradient_size(setup, M))  # type: ignore[arg-type]


def mirror_constant(run: Setting) -> Bound:
    (B, M), step = _geometry(run, everywhere=False), run.constant_step()
    return Bound(B / (run.K * step) + step * M**2 / 2, "B/(Kα) + αM²/2")


def mirror_falling(run: Setting) -> Bound:
    (B, M), steps = _geometry(run, everywhere=True), run.steps
    run.assume(steps.never_rise, "steps that never rise")
    return Bound((B / steps.last + M**2 * steps.sum_above() / 2) / run.K, "B/(Kα_K) + M²Σα/(2K)")


def high_probability(theorem: Callable[[Setting], Bound], run: Setting) -> Bound:
    bound, mirror = theorem(run), run.setup.constants.mirror
    D = float(mirror.diameter(run.setup.x0))  # type: ignore[union-attr]
    run.assume(True, f"D = {D:.6g} in the map's norm")
    return with_deviation(run, bound, D, _geometry(run, everywhere=False)[1])


def dual_averaging(run: Setting) -> Bound:
    (B, M), steps = _geometry(run, everywhere=False), run.steps
    run.assume(steps.never_rise, "steps that never rise")
    total = steps.sum_above() + steps.first - steps.last
    bound = Bound((B / steps.last + M**2 * total / 2) / run.K, "B/(Kα_K) + M²Σα_{k−1}/(2K)")
    return with_start_penalty(run, bound, 1 / run.K)


def adagrad_norm(run: Setting) -> Bound:
    (B, M), scale = _geometry(run, everywhere=True), run.constant_step()
    M = M if run.seen is None else run.seen
    bound = Bound((B / scale + scale) * M / math.sqrt(run.K), "(B/α + α) M/√K")
    return with_start_penalty(run, bound, 1 / run.K)


def adagrad(run: Setting) -> Bound:
    run.returns("mean", "best")
    problem: Problem = run.problem
    D, step, M, d = (
        run.diameter(),
        run.constant_step(),
        run.constant("lipschitz"),
        tree.size(run.setup.x0),
    )
    sizes, floor = math.sqrt(d) * M, math.sqrt(tree.eps(run.setup.x0))
    if not run.method.full_matrix:
        D = float(width(problem.constraint, run.setup.x0))
        floor = 0.0 if is_box(problem.constraint) else kernels.METRIC_FLOOR
        if is_linear(problem) and (each := coordinate_sizes(run.setup.constants)) is not None:
            sizes = min(sizes, float(jnp.sum(each)))
        elif isinstance(problem, RareCoins):
            sizes = min(sizes, float(jnp.sum(problem.coordinate_sizes())))
    sizes = sizes if run.seen is None else run.seen
    run.assume(True, f"Σ_j √(E g_j²) ≤ {sizes:.6g}")
    # ε and the floor on the metric add to its trace.
    padding = d * (float(run.method.epsilon) + floor * M * math.sqrt(run.K))
    value = (D**2 / (2 * step) + step) * sizes / math.sqrt(run.K) + D**2 * padding / (
        2 * step * run.K
    )
    return with_start_penalty(run, Bound(value, "(D∞²/(2α) + α) Σ_j √(E g_j²)/√K"), 1 / run.K)


def variable_metric(run: Setting) -> Bound:
    run.returns("mean", "best")
    metric, x0 = run.method.metric, run.setup.x0
    run.assume(metric is not None, "a constant metric; online.play bounds one that changes")
    full = is_full(metric, x0)
    spectrum = np.linalg.eigvalsh(np.asarray(metric, float)) if full else tree.ravel(x0, metric)
    least, largest, step = float(spectrum.min()), float(spectrum.max()), run.constant_step()
    run.assume(True, f"H between {least:.6g} and {largest:.6g}")
    start = largest * run.constant("distance") ** 2 / (2 * step * run.K)
    value = start + step * run.constant("lipschitz") ** 2 / (2 * least)
    return with_start_penalty(run, Bound(value, "λmax R²/(2αK) + αM²/(2λmin)"), 1 / run.K)
