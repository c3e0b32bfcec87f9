"""Confidence intervals for the parameters from one averaged run of SGD, by random scaling."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit import schedules
from sgdkit.core import checks, tree
from sgdkit.core.module import Module, static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.fitting import drift
from sgdkit.fitting.sample import Sample
from sgdkit.losses.base import Loss
from sgdkit.methods.base import Method, check_method
from sgdkit.methods.stochastic.sgd import SGD
from sgdkit.problems.base import Problem, Traits, as_start, check_problem
from sgdkit.problems.examples import Examples
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear, is_linear
from sgdkit.problems.training import Training
from sgdkit.solving.descent.outputs import MeanWithSpread
from sgdkit.solving.solve import solve
from sgdkit.solving.stream import solve_stream
from sgdkit.solving.sweep import sweep

_OUTPUT = "mean_with_spread"


class Intervals(Module):
    """What `confidence_intervals` returns. With `seeds`, each array has a first axis for them.

    Attributes:
        x: The estimate, which is the mean of the iterates.
        lower, upper: Shaped like `x`. Each entry's interval holds its true value with about the
            chance `level`.

    >>> import jax
    >>> problem = sk.Expectation(lambda x, y: (x - y) ** 2 / 2, jax.random.normal)
    >>> method = sk.SGD(sk.schedules.Power(0.5, 0.6))
    >>> sk.confidence_intervals(problem, method, x0=0.0, steps=1000, level=0.9).level
    0.9
    """

    x: Tree
    lower: Tree
    upper: Tree
    level: float = static()


def confidence_intervals(
    problem: Any,
    method: Method,
    *,
    x0: Tree = None,
    steps: int | None = None,
    seed: Any = 0,
    level: float = 0.95,
    seeds: Any = None,
    data: Any = None,
    **options: Any,
) -> Intervals:
    """Intervals for the minimiser of an expected loss, from one run and in O(d) memory.

    They are asymptotic. The loss must be smooth and strongly convex near its minimiser, which must
    lie inside any set, and every step must see fresh samples. A run that is still drifting from
    its start brings a warning. Polyak and Juditsky (1992); Lee, Liao, Seo and Shin (2022).

    Args:
        problem: An `Expectation` or an `Oracle`. Or a data set of independent rows, as a
            `LinearModel` or a `FiniteSum`, each of which is then used at most once. Or with `data`,
            a loss as for `solve_stream`.
        method: `sk.SGD(sk.schedules.Power(initial, power))`, with a power between ½ and 1.
        steps: For a data set, by default one pass.
        level: The chance that an interval holds its parameter.
        seeds: In place of `seed`, a count or a list of independent runs, made by one sweep.
        data: A stream, for one pass of `solve_stream`.
        **options: For `solve`, `sweep` or `solve_stream`.

    >>> import jax
    >>> problem = sk.Expectation(lambda x, y: (x - 3 - y) ** 2 / 2, jax.random.normal)
    >>> method = sk.SGD(sk.schedules.Power(0.5, 0.6))
    >>> found = sk.confidence_intervals(problem, method, x0=0.0, steps=100_000)
    >>> print(2.97 < found.lower < 3 < found.upper < 3.03)
    True
    """
    level = checks.scalar("level", level, "in (0, 1)")
    _check_steps(method)
    options |= {"x0": x0, "output": _OUTPUT}
    result: Any
    if data is not None:
        if steps is not None or seeds is not None or options.get("epochs", 1) != 1:
            raise ValueError("data is passed over once, so leave out steps, seeds and epochs.")
        geometry = Geometry(
            options.get("penalty"), options.get("constraint"), options.get("intercept", False)
        )
        _check_curvature(problem if isinstance(problem, Loss) else None, geometry)
        sample = Sample(data)
        options["evaluate"] = False  # Nothing here reads the value.
        result = solve_stream(problem, sample.data, method, seed=seed, **options)
        problem, steps = sample.problem(problem, pack(result.x), options), result.steps
    else:
        check_problem(problem)
        geometry = Geometry.of(problem)
        _check_curvature(Linear.of(problem).loss if is_linear(problem) else None, geometry)
        method, steps = _with_fresh_samples(problem, method, steps)
        run = (
            functools.partial(solve, seed=seed)
            if seeds is None
            else functools.partial(sweep, seeds=seeds)
        )
        result = run(problem, method, steps=steps, records=1, **options)

    def around(x: Tree, output: MeanWithSpread, status: Array) -> tuple[Tree, Tree, Array]:
        half = tree.map(jnp.multiply, output.scale(), critical_value(level))
        inward, outward = (
            tree.map(lambda x, h, s: x + s * jnp.sign(x) * h, x, half, s) for s in (-1.0, 1.0)
        )
        corners = [tree.sub(x, half), tree.map(jnp.add, x, half), inward, outward]
        inside = jnp.stack(
            [jnp.all(geometry.contains(corner, 8 * tree.eps(x))) for corner in corners]
        ).all()
        valid = inside & (status != Status.DIVERGED.value)
        lower, upper = (
            tree.map(lambda v: jnp.where(valid, v, jnp.nan), end) for end in corners[:2]
        )
        return lower, upper, inside

    status = jnp.asarray(result.status, jnp.int32)
    lower, upper, inside = (around if seeds is None else jax.vmap(around))(
        pack(result.x), result.state.output, status
    )
    if not tree.is_traced(inside, status):
        if (status == Status.DIVERGED.value).any():
            raise ValueError("The run diverged. Give the schedule a smaller initial step.")
        if not inside.all():
            raise ValueError(
                "The intervals reach the boundary of the constraint, and hold only for a minimiser "
                "inside it. Take more steps, or drop the constraint."
            )
        # A run that goes on from a state, or from `init`, does not say where it began.
        if problem is not None and options.get("state") is None and "init" not in options:
            # The drift follows from the steps and the curvature, so one seed speaks for all.
            ends = pack(result.x), upper
            ends = ends if seeds is None else jax.tree.map(lambda leaf: leaf[0], ends)
            drift.warn_if_large(problem, method.step_size, int(steps), as_start(problem, x0), *ends)
    return Intervals(result.x, unpack(lower), unpack(upper), level)


def _check_steps(method: Method) -> None:
    check_method(method)
    schedule = method.step_size
    fits = is_a(method, SGD) and method.batch_size != "full" and is_a(schedule, schedules.Power)
    if not fits or not (
        tree.is_traced(schedule) or (0.5 < schedule.power < 1 and schedule.initial > 0)
    ):
        raise ValueError(
            "method must be stochastic SGD with steps ∝ k⁻ᵃ and ½ < a < 1, such as "
            f"sk.SGD(sk.schedules.Power(0.5, 0.6)), but it is {method}."
        )


def _check_curvature(loss: Loss | None, geometry: Geometry) -> None:
    if (loss is not None and loss.has_kinks) or not (
        geometry.penalty is None or geometry.penalty.smooth
    ):
        raise ValueError(
            "The intervals need a smooth loss and penalty, and this problem has a kink."
        )
    if (
        loss is not None
        and loss.task == "multiclass"
        and (geometry.penalty is None or geometry.has_intercept)
    ):
        raise ValueError(
            "The intervals need a unique minimiser, but adding one number to every class changes "
            "no multiclass loss. Add a SquaredL2 penalty, and make the intercept a column."
        )


def _with_fresh_samples(problem: Problem, method: Method, steps: Any) -> tuple[Method, int]:
    if Traits.of(problem).deterministic or isinstance(problem, Training):
        raise ValueError(f"The intervals need a convex loss of random samples, not {problem}.")
    if not isinstance(problem, Examples):
        return method, checks.integer("steps", steps)
    most = problem.size // method.batch_size
    if checks.integer("steps", most if steps is None else steps) > most:
        raise ValueError(
            f"steps must be at most {most}, one pass over the data. Visiting rows again would "
            "measure the solver's noise, and not the data's."
        )
    return method._replace(reshuffle=True), most if steps is None else steps


@functools.cache
def critical_value(level: float) -> float:
    """The c with P(|W(1)| ≤ c √∫B²) = level, for a Brownian motion W and its bridge B.

    The two are independent, so Craig's form of the normal tail turns it into an integral of the
    Laplace transform of ∫B², which is √(t/sinh t) at t²/2.
    """
    sines = np.sin((np.arange(4096) + 0.5) * np.pi / 8192)
    low, high = 0.0, 100.0
    for _ in range(60):
        middle = (low + high) / 2
        t = middle / sines
        tail = np.sqrt(2 * t * np.exp(-t) / -np.expm1(-2 * t)).mean()
        low, high = (middle, high) if tail > 1 - level else (low, middle)
    return low
