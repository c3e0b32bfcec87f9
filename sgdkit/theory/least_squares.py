"""Least squares, where SGD's noise grows with the distance and needs theorems of its own."""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import assign
from sgdkit.core.part import is_a
from sgdkit.core.tree import Number, Tree
from sgdkit.data.dense import Dense
from sgdkit.losses import Squared
from sgdkit.problems.base import Problem, sampling, set_up
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.linear.model import LinearModel
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.theory.setting import Bound, Setting
from sgdkit.theory.steps import ROUNDING


class StreamingLeastSquares(Problem):
    """E ½(⟨a, x⟩ − b)² less its optimum, for a ~ N(0, diag(variances)), b = ⟨a, truth⟩ + noise · ε.

    Its constants are known exactly, and its value is the gap.

    >>> problem = sk.theory.StreamingLeastSquares(jnp.ones(2), jnp.ones(2), noise=0.0)
    >>> print(problem.value(jnp.zeros(2)))
    1.0
    """

    variances: Array
    truth: Array
    noise: Number

    has_exact_gradient = False  # type: ignore[assignment]

    def __init__(self, variances: Any, truth: Any, noise: Number) -> None:
        variances = jnp.asarray(checks.number("variances", variances, "finite and above 0"))
        truth = jnp.asarray(checks.number("truth", truth, "finite"), variances.dtype)
        if variances.ndim != 1 or truth.shape != variances.shape:
            raise ValueError("variances and truth must be vectors of one length.")
        assign(self, variances=variances, truth=truth, noise=checks.scalar("noise", noise))
        set_up(self, None, None, None)

    @sampling
    def sample(self, key: Array, batch_size: Any = 1) -> Array:
        return jax.random.normal(key, (batch_size, len(self.truth) + 1), self.truth.dtype)

    def full_loss(self, x: Tree) -> Array:
        return (self.variances * jnp.square(x - self.truth)).sum() / 2

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        error = (x - self.truth) * jnp.sqrt(self.variances)
        noise = jnp.asarray(self.noise, error.dtype) * batch[:, -1]
        return (jnp.square(batch[:, :-1] @ error - noise) - noise**2).mean() / 2

    def proven_constants(self, x0: Tree) -> Constants:
        return Constants(
            smoothness=self.variances.max(),
            strong_convexity=self.variances.min(),
            example_smoothness=self.variances.sum() + 2 * self.variances.max(),
            distance=tree.norm(x0 - self.truth),
        )


class _Noise(NamedTuple):
    variance: float  # s², with E ε²aaᵀ ⪯ s²Σ
    trace: float  # E ε²‖a‖²
    centred: bool  # whether E[ε | a] = 0


def _noise(run: Setting) -> _Noise:
    problem: Problem = run.problem
    if isinstance(problem, StreamingLeastSquares):
        variance = float(problem.noise) ** 2
        return _Noise(variance, variance * float(problem.variances.sum()), True)
    run.assume(_is_dense_least_squares(problem), "least squares on dense data, with one target")
    run.assume(
        problem.penalty is None and problem.constraint is None, "no penalty and no constraint"
    )
    return run.once("residuals", lambda: _residual_noise(cast(LinearModel, problem)))


def _residual_noise(problem: LinearModel) -> _Noise:
    A, b = np.asarray(problem.A, float), np.asarray(problem.b, float)
    b = b if problem.offset is None else b - np.asarray(problem.offset, float)
    A = np.c_[A, np.ones(len(A))] if problem.intercept else A
    roots = np.sqrt(
        np.ones(len(A)) if problem.weights is None else np.asarray(problem.weights, float)
    )
    A, b = A * roots[:, None], b * roots
    basis, singular, _ = np.linalg.svd(A, full_matrices=False)
    basis = basis[:, singular > 1e-12 * singular[0]]
    residuals = b - basis @ (basis.T @ b)
    variance = np.linalg.norm(basis * residuals[:, None], 2) ** 2
    exact_fit = np.linalg.norm(residuals) <= 8 * tree.eps(problem.b) * np.linalg.norm(b)
    return _Noise(float(variance), float(np.mean(residuals**2 * (A**2).sum(1))), bool(exact_fit))


def safe_step_and_noise(problem: Problem, rho2: float) -> tuple[float, float] | None:
    """For least squares, 1/ρ² and the variance of the gradient at the optimum."""
    if isinstance(problem, StreamingLeastSquares):
        return 1 / rho2, float(problem.noise) ** 2 * float(problem.variances.sum())
    free = problem.penalty is None and problem.constraint is None
    if not (free and _is_dense_least_squares(problem)):
        return None
    noise = _residual_noise(cast(LinearModel, problem))
    return (1 / rho2, noise.trace) if noise.centred else (1 / (2 * rho2), 2 * noise.trace)


def _is_dense_least_squares(problem: Problem) -> bool:
    dense = is_linear(problem) and isinstance(Linear.of(problem).design, Dense)
    return dense and Linear.of(problem).b.ndim == 1 and is_a(Linear.of(problem).loss, Squared)


def last_iterate(run: Setting) -> Bound:
    noise, steps = _noise(run), run.steps
    run.returns("last")
    # Residuals that depend on the row correlate with the rest of the step, which doubles both.
    factor = 1 if noise.centred else 2
    mu, rho2 = sum(run.curvatures()), factor * run.batch_smoothness()
    run.at_most(steps.largest, rho2, "1/ρ²" if noise.centred else "1/(2ρ²)")
    start, variance = (
        run.constant("distance") ** 2,
        factor * noise.trace * run.setup.constants.share,
    )
    run.assume(True, f"s² tr Σ = {variance:.6g}")
    if steps.multiple_of(lambda k: 1) is not None:
        value = max(1 - mu * steps.first, 0) ** run.K * start + steps.first * variance / mu
        return Bound(value, "(1 − μα)ᴷR² + α s² tr Σ/μ")
    scale = steps.multiple_of(lambda k: 2 / (mu * (k - 1) + 2 * rho2))
    if scale is not None and 1 / ROUNDING <= scale <= ROUNDING:
        k0 = 2 * rho2 / mu
        value = max(k0 * start, 4 * variance / mu**2) / (run.K + k0)
        return Bound(value, "max(k₀R², 4s² tr Σ/μ²)/(K + k₀), with k₀ = 2ρ²/μ")
    value = steps.recursion(start, lambda alpha: mu * alpha, lambda alpha: variance * alpha**2)
    return Bound(value, "d ← (1 − μα_k)d + α_k² s² tr Σ, from R²")


def averaged(run: Setting) -> Bound:
    """Bach and Moulines (2013). A shorter step is the same theorem with a larger ρ."""
    noise, step = _noise(run), run.constant_step()
    run.returns("mean")
    run.at_most(step, 4 * run.batch_smoothness(), "1/(4ρ²)")
    variance = noise.variance * run.setup.constants.share
    run.assume(True, f"s = {math.sqrt(variance):.6g} for a batch")
    root = math.sqrt(variance * tree.size(run.setup.x0)) + run.constant("distance") / math.sqrt(
        4 * step
    )
    return Bound(2 * root**2 / run.K, "2(s√d + ρR)²/K, with ρ² = 1/(4α)")
