"""Constraints on random quantities, enforced on a sample and checked on a fresh one."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, assign, static
from sgdkit.core.tree import Number, Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiled.cache import jit
from sgdkit.engine.status import Status
from sgdkit.methods.full_gradient.bundle import Bundle
from sgdkit.problems.base import Problem, as_start, loss_of
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.objective import Objective
from sgdkit.programming.risk import cvar
from sgdkit.programming.sample_average import keys_from, scenarios
from sgdkit.run.solve import solve


class Constraint(Module):
    """A requirement on `fun(x, sample)`, which may be a vector: each entry is held to it alone."""

    fun: Callable = static()

    def __post_init__(self) -> None:
        checks.function("fun", self.fun, "fun(x, sample)")

    def _outcomes(self, x: Tree, samples: Tree) -> Array:
        return jax.vmap(lambda sample: jnp.ravel(self.fun(x, sample)))(samples)

    def _measure(self, outcomes: Array) -> Array:
        """What must be at most 0, for each entry."""
        raise NotImplementedError


class ExpectationConstraint(Constraint):
    """E fun(x, sample) ≤ 0. It is met on the sample, and so in truth to O(1/√samples).

    >>> sk.programming.ExpectationConstraint(jnp.subtract)
    ExpectationConstraint(fun=subtract)
    """

    def _measure(self, outcomes: Array) -> Array:
        return outcomes.mean(0)


class CVaRConstraint(Constraint):
    """CVaR at `level` of fun(x, sample) ≤ 0. It is convex, and implies P(fun ≤ 0) ≥ level.

    >>> sk.programming.CVaRConstraint(jnp.subtract, 0.95).level
    0.95
    """

    level: Number = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, level=checks.scalar("level", self.level, "in (0, 1)"))

    def _measure(self, outcomes: Array) -> Array:
        return cvar(outcomes, self.level)


class ChanceConstraint(CVaRConstraint):
    """P(fun(x, sample) ≤ 0) ≥ level.

    Args:
        form: `"cvar"` is convex and safe, but costs more than need be. `"quantile"` is the
            constraint itself, on the sample's smoothed quantile; it need not be convex, so the
            answer is only locally best. `"scenario"` allows no sample to break it: for d
            parameters and a convex fun, the level is then missed with chance at most
            P(Binomial(samples, 1 − level) < d) (Campi and Garatti, 2008).

    >>> sk.programming.ChanceConstraint(jnp.subtract, 0.95).form
    'cvar'
    """

    form: str = static(default="cvar")

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.choice("form", self.form, ["cvar", "quantile", "scenario"])

    def _measure(self, outcomes: Array) -> Array:
        if self.form == "quantile":
            # The mean of a band of ranks around the quantile has a steadier slope than one rank.
            tail = 1 - jnp.asarray(self.level, outcomes.dtype)
            band = jnp.minimum(tail, 1 - tail) / 4
            sums = [share * cvar(outcomes, 1 - share) for share in (tail + band, tail - band)]
            return (sums[0] - sums[1]) / (2 * band)
        if self.form == "scenario":
            # The derivative of `max` is 0/0 if XLA rounds two copies of the outcomes apart.
            return jnp.take_along_axis(outcomes, outcomes.argmax(0)[None], 0)[0]
        return super()._measure(outcomes)


@dataclasses.dataclass(frozen=True)
class ConstrainedSolution:
    """What `solve_constrained` returns. Arrays have an entry for each output of each constraint.

    Attributes:
        x, value: The answer and its objective on the sample.
        status: `INFEASIBLE` if no penalty brought the constraints within `tol`; else the solver's.
        residual: Each constraint's measure on the sample, which should be at most 0.
        fresh_residual: The same on fresh samples.
        violation_rate: The share of fresh samples with fun > 0.
        violation_bound: An upper bound on its true chance, at the given confidence.

    >>> import jax
    >>> covered = sk.programming.ExpectationConstraint(lambda x, demand: demand - x)
    >>> result = sk.programming.solve_constrained(sk.Objective(lambda x: x), covered, x0=0.0,
    ...                                           sampler=jax.random.uniform)
    >>> print(f"{result.x:.1f}", result.violation_rate.round(1))
    0.5 [0.5]
    """

    x: Tree
    value: float
    status: Status
    residual: np.ndarray
    fresh_residual: np.ndarray
    violation_rate: np.ndarray
    violation_bound: np.ndarray


@jit
@full_precision
def _assess(constraints: list, x: Tree, samples: Tree) -> tuple[Array, Array, Array]:
    """Each entry's measure, its typical size, and how many samples break it."""
    outcomes = [constraint._outcomes(x, samples) for constraint in constraints]
    measures = [c._measure(values) for c, values in zip(constraints, outcomes, strict=True)]
    joined = jnp.concatenate(outcomes, axis=1)
    return jnp.concatenate(measures), jnp.abs(joined).mean(0), (joined > 0).sum(0)


def _penalised(x: Tree, problem: Problem, constraints: list, samples: Tree, prices: Array) -> Array:
    return loss_of(problem, x, None) + prices @ jnp.maximum(
        _assess(constraints, x, samples)[0], 0
    ).astype(prices.dtype)


def solve_constrained(
    problem: Problem,
    constraints: Sequence[Constraint] | Constraint,
    x0: Tree,
    *,
    sampler: Callable | None = None,
    samples: int = 10_000,
    fresh_samples: int = 100_000,
    confidence: float = 0.95,
    tol: float = 1e-4,
    seed: Any = 0,
) -> ConstrainedSolution:
    """Minimise the problem subject to the constraints on one sample, then check them on another.

    Violations are charged at a price, which is raised until none is left: from some price on, that
    is exact.

    Args:
        problem: Problem problem with exact gradients, or an `Expectation`, which is sampled.
        sampler: Draws one sample from a key. By default the `Expectation`'s.
        tol: On the objective, and on each constraint relative to its mean size.

    >>> import jax
    >>> enough = sk.programming.ChanceConstraint(lambda x, demand: demand - x, 0.9, "quantile")
    >>> result = sk.programming.solve_constrained(sk.Objective(lambda x: x), enough, x0=0.0,
    ...                                           sampler=jax.random.uniform)
    >>> print(f"{result.x:.1f}", result.violation_rate.round(1))
    0.9 [0.1]
    """
    from scipy.special import betaincinv

    constraints = list(constraints) if isinstance(constraints, Sequence) else [constraints]
    for constraint in constraints:
        checks.instance("Each of constraints", constraint, Constraint, "a ChanceConstraint")
    if not constraints:
        raise ValueError("constraints is empty. Without any, use sk.solve.")
    draw: Any = sampler or (problem.sampler if isinstance(problem, Expectation) else None)
    checks.function("sampler", draw, "sampler(key)")
    counts = checks.integer("samples", samples), checks.integer("fresh_samples", fresh_samples)
    confidence, keys = checks.scalar("confidence", confidence, "in (0, 1)"), keys_from(seed, 3)
    drawn, fresh = (
        jax.vmap(draw)(jax.random.split(key, n)) for key, n in zip(keys, counts, strict=False)
    )  # type: ignore[arg-type]
    problem = scenarios(problem, samples, keys[2]) if isinstance(problem, Expectation) else problem
    if Geometry.of(problem).has_intercept and (problem.penalty or problem.constraint):
        raise ValueError(
            "problem has an intercept and a penalty or a set. Write it as a FiniteSum."
        )

    start = x = problem.project(as_start(problem, x0))
    sizes = _assess(constraints, x, drawn)[1].astype(tree.dtype(x))
    prices = (
        10
        * (jnp.abs(problem.value(x)) + tree.norm(problem.grad(x))).clip(1e-6)
        * tree.ratio(1.0, sizes, 1.0)
    )
    for _ in range(7):
        relaxed = Objective(
            _penalised,
            (problem, constraints, drawn, prices),
            penalty=problem.penalty,
            constraint=problem.constraint,
        )
        solution = solve(relaxed, Bundle(), x0=x, tol=tol)
        residual, spread, _ = _assess(constraints, solution.x, drawn)
        met = np.asarray(residual <= tol * jnp.maximum(spread, 1e-2 * sizes))
        if met.all():
            break
        # Too low a price can let the run fall without bound, so it starts again.
        x, prices = start, 10 * prices
    fresh_residual, _, broken = map(np.asarray, _assess(constraints, solution.x, fresh))
    bound = np.where(
        broken < counts[1], betaincinv(broken + 1, np.maximum(counts[1] - broken, 1), confidence), 1
    )
    status = solution.status if met.all() else Status.INFEASIBLE
    value = float(problem.value(solution.x))
    return ConstrainedSolution(
        solution.x, value, status, np.asarray(residual), fresh_residual, broken / counts[1], bound
    )
