"""Sample average approximation, with a confidence interval on the true gap."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from sgdkit.core import checks, random
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.engine.compiling import jit
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method
from sgdkit.methods.full_gradient.bundle import Bundle
from sgdkit.problems.base import as_start
from sgdkit.problems.expectation import Expectation
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.solving.solve import solve


def keys_from(seed: Any, count: int) -> Array:
    return jax.random.split(random.step_key(random.seed_bits(seed), Count.of(2**63)), count)


def scenarios(problem: Expectation, samples: int, seed: Any = 0) -> FiniteSum:
    """The problem on one fixed sample, for any method on finite sums.

    >>> import jax
    >>> problem = sk.Expectation(lambda x, y: (x - y) ** 2, jax.random.normal)
    >>> sk.programming.scenarios(problem, 50).size
    50
    """
    checks.instance("problem", problem, Expectation, "sk.Expectation(loss, sampler)")
    data = problem.sample(keys_from(seed, 1)[0], checks.integer("samples", samples))
    return FiniteSum(
        problem.loss, data, None, penalty=problem.penalty, constraint=problem.constraint
    )


@dataclasses.dataclass(frozen=True)
class SampleAverage:
    """What `sample_average` returns.

    Attributes:
        x: The solution of one sample's problem.
        value: Its expected objective, estimated on the other samples.
        gap_interval: (0, solver_error + sampling_error), which holds the true gap of `x` with about
            the given confidence.
        sampling_error: How much better than `x` the other samples' own solutions are on those
            samples, with Student's margin. More samples shrink it.
        solver_error: The mean of those solutions' gaps. A smaller `tol` shrinks it.
        optimum_interval: A statistical lower bound on the optimum and an upper one, each at the
            given confidence.
        proven: Whether `solver_error` comes from certificates, and not from estimates.

    >>> import jax
    >>> problem = sk.Expectation(lambda x, y: (x - y) ** 2, jax.random.uniform,
    ...                          constraint=sk.sets.Box(0, 1))
    >>> low, high = sk.programming.sample_average(problem, 1000, x0=0.0).optimum_interval
    >>> print(f"{low:.2f} {high:.2f}")  # the optimum is 1/12
    0.08 0.08
    """

    x: Tree
    value: float
    gap_interval: tuple[float, float]
    sampling_error: float
    solver_error: float
    optimum_interval: tuple[float, float]
    proven: bool


@functools.partial(jit, static=2)
def _replicate(
    samples: int,
    steps: int | None,
    problem: Expectation,
    method: Method,
    x0: Tree,
    tol: Any,
    keys: Array,
) -> tuple:
    def one(key: Array) -> tuple:
        solution = solve(
            scenarios(problem, samples, key), method, x0=x0, tol=tol, steps=steps, seed=key
        )
        return solution.x, solution.value, solution.gap, solution.status

    x, *rest = jax.vmap(one)(keys)
    x = jax.tree.map(lambda leaf: leaf[0], x)
    fresh = jax.vmap(lambda key: scenarios(problem, samples, key).value(x))(keys[1:])
    return x, fresh, *(array[1:] for array in rest)


def sample_average(
    problem: Expectation,
    samples: int,
    x0: Tree,
    *,
    replications: int = 30,
    confidence: float = 0.95,
    method: Method | None = None,
    tol: float = 1e-4,
    steps: int | None = None,
    seed: Any = 0,
) -> SampleAverage:
    """Solve the problem on one sample, and judge the answer on `replications` others.

    All are solved in one batched call. Mak, Morton and Wood (1999).

    Args:
        samples: In each replication.
        method: With `tol` and `steps`, for `sk.solve`. By default `sk.Bundle()`, which takes kinks.

    >>> import jax
    >>> problem = sk.Expectation(lambda x, y: jnp.abs(x - y), jax.random.uniform,
    ...                          constraint=sk.sets.Box(0, 1))
    >>> result = sk.programming.sample_average(problem, 1000, x0=0.0)
    >>> print(result.x.round(1), result.gap_interval[1] < 0.01)
    0.5 True
    """
    from scipy.special import stdtrit

    samples, count = (
        checks.integer("samples", samples),
        checks.integer("replications", replications, 2),
    )
    confidence, x0 = checks.scalar("confidence", confidence, "in (0, 1)"), as_start(problem, x0)
    x, *arrays = _replicate(
        samples,
        steps,
        problem,
        method or Bundle(),
        x0,
        checks.scalar("tol", tol),
        keys_from(seed, count + 1),
    )
    fresh, values, gaps, status = (np.asarray(array, float) for array in arrays)
    proven = bool(np.isfinite(gaps).all())
    gaps = np.where(np.isinf(gaps) & (status == Status.CONVERGED), tol * np.abs(values), gaps)

    def margin(draws: np.ndarray) -> float:
        return float(stdtrit(count - 1, confidence) * draws.std(ddof=1) / np.sqrt(count))

    solver = float(gaps.mean())
    sampling = max(float(np.mean(fresh - values)) + margin(fresh - values), 0.0)
    optimum = float(values.mean()) - margin(values) - solver, float(fresh.mean()) + margin(fresh)
    return SampleAverage(
        x, float(fresh.mean()), (0.0, sampling + solver), sampling, solver, optimum, proven
    )
