"""Bounds on the regret, from the rounds that were played."""

import math
from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.module import checked_replace
from sgdkit.core.numerics.cholesky import solve_positive
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.methods.rule import Rule
from sgdkit.methods.stochastic.variable_metric import VariableMetric, is_full, metric_at
from sgdkit.online.learner import Learner, begin, update
from sgdkit.problems.base import evaluate, loss_of
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.geometry import Geometry
from sgdkit.theory import NoGuarantee
from sgdkit.theory.guarantees import regret_bound


def theorem_bound(learner: Learner, x0: Tree, best: Tree, examples: Tree, sizes: Array) -> float:
    """`sizes` holds the ℓ2 and the ℓ∞ norm of each round's gradient."""
    if tree.is_traced(learner, best, sizes):
        return math.nan
    problem, method = learner.problem, learner.method
    setup = Rule(method, problem).setup(x0, len(sizes))
    largest, distance = (
        sizes[:, int(setup.constants.mirror is not None)].max(),
        tree.norm(tree.sub(setup.x0, best)),
    )
    if not math.isfinite(largest + distance):
        return math.inf
    mu = setup.constants.stated("strong_convexity")
    if mu is not None:
        in_penalty = setup.constants.penalty_curvature(tree.max)
        if (shown := _convexity_shown(learner, x0, best, examples) + in_penalty) < mu:
            checks.warn(
                f"strong_convexity is {mu:.4g}, but the rounds' own losses show only {shown:.4g}. "
                "A bound on the regret needs the constant of each round, and not that of their "
                "mean. Leave it out, and give lipschitz."
            )
            mu = None
    constants = Constants(lipschitz=largest, strong_convexity=mu, distance=distance)
    try:
        return regret_bound(
            checked_replace(problem, "constants", constants), method, learner.state, x0
        )
    except NoGuarantee:
        return math.inf


@jit
@full_precision
def _convexity_shown(last: Learner, x0: Tree, best: Tree, examples: Tree) -> Array:
    """The largest μ with Σ f_k(x*) − f_k(x_k) − ⟨g_k, x* − x_k⟩ ≥ μ/2 Σ‖x* − x_k‖², to rounding.

    That is all that the proofs ask of μ. It needs the best point, so the rounds are played again.
    """
    problem = last.problem

    def one_round(learner: Learner, example: Tree) -> tuple[Learner, tuple]:
        x = learner.state.x
        (value, g), way = evaluate(problem, x, example), tree.sub(best, x)
        terms = jnp.stack([loss_of(problem, best, example), -value, -tree.vdot(g, way)])
        rounding = 16 * tree.coarsest_eps(x) * jnp.abs(terms).sum()
        return update(learner, example), (terms.sum() + rounding, tree.vdot(way, way))

    rises, squares = lax.scan(one_round, begin(problem, last.method, x0, None), examples)[1]
    return tree.ratio(2 * rises.sum(), squares.sum(), jnp.inf)


@jit
@full_precision
def metric_bound(last: Learner, x0: Tree, best: Tree, examples: Tree) -> Array:
    """½‖x₁ − x*‖²_{H₁} + ½Σ(‖x_k − x*‖²_{H_k} − ‖x_k − x*‖²_{H_{k−1}}) + ½Σ‖g_k‖²_{H_k⁻¹}.

    It needs the best point, so the rounds are played again.
    """
    problem, method = last.problem, cast(VariableMetric, last.method)

    def one_round(learner: Learner, example: Tree) -> tuple[Learner, tuple]:
        x, new = learner.state.x, update(learner, example)
        g = problem.grad(x, example)
        metric, rate = metric_at(method, x, g, learner.state.memory)[0], new.state.step_size
        g, before, after = (
            tree.ravel(v) for v in (g, tree.sub(x, best), tree.sub(new.state.x, best))
        )
        if is_full(metric, x):
            H = jnp.asarray(metric, g.dtype)
            products = H @ before, H @ after, solve_positive(H, g)
        else:
            h = tree.ravel(x, metric)
            products = h * before, h * after, g / h
        now, then = before @ products[0] / rate, after @ products[1] / rate
        return new, (now - then + rate * (g @ products[2]), then)

    first = begin(problem, method, x0, None)
    terms, ends = lax.scan(one_round, first, examples)[1]
    geometry = Geometry.of(problem)
    unpaid = geometry.penalty_value(first.state.x) - geometry.penalty_value(last.state.x)
    return (terms.sum() + ends[-1]) / 2 + unpaid
