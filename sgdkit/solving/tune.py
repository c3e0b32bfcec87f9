"""Tuning a method's step size."""

import functools
from typing import Any

from sgdkit import schedules
from sgdkit.core.module import Module, sweepable
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, check_problem
from sgdkit.solving import settings
from sgdkit.solving.sweep import check_problem_for_rounds, sweep
from sgdkit.sweeps.result import Sweep
from sgdkit.sweeps.rounds import Sweeper
from sgdkit.sweeps.tuner import tuned


def tune(
    problem: Problem,
    method: Method,
    *,
    steps: int,
    seeds: Any = 1,
    key: str | None = None,
    grid: Any = None,
    **options: Any,
) -> Sweep:
    """Find the best step size, with no range to guess. It returns a `Sweep` of the points it tried.

    The first round tries 16 values from 10⁻⁹·⁵ to 10⁷. Later rounds look further out while the best
    is at an edge, and then between the best and its neighbours, until those are within a third of
    it. All the rounds share one compiled program. From 800 steps on, runs an eighth as long scout
    for the right decade first. They are left out of the result, in which every run is a whole one.

    Args:
        key: The grid key of a positive number to tune. By default it is the step size, an optax
            factory's learning rate, or the factor in front of a schedule.
        grid: Other keys, as for `sweep`. Each of its entries is tuned on its own, and
            `runs.where(entry).best_params` has that entry's best.
        **options: Those of `sweep`, apart from `state`.

    >>> problem = sk.Objective(lambda x: 500 * x**2)
    >>> runs = sk.tune(problem, sk.GradientDescent(), x0=1.0, steps=2)
    >>> print(f"{runs.best_params['step_size']:.1g}")
    0.001
    """
    check_problem(problem)
    check_method(method)
    check_problem_for_rounds("tune", problem, options)
    key = step_key(method) if key is None else key
    if settings.check_key(problem, method, key):
        raise ValueError(f"key {key!r} is compiled in, so it cannot be tuned. Use sk.sweep.")
    options |= {"problem": problem, "method": method, "steps": steps, "seeds": seeds}
    check = functools.partial(settings.configure, problem, method)
    return tuned(Sweeper(sweep, options), key, grid, check, scout_records=1)


def step_key(method: Method) -> str:
    """The grid key of the number that scales the method's steps."""
    numbers = sweepable(method)
    key = next((name for name in ("step_size", "learning_rate") if name in numbers), None)
    if key is not None and not isinstance(rate := numbers[key], Module):
        return key
    if key is not None and not isinstance(rate, schedules.Polyak):
        for name in "peak", "initial", "value":
            if name in sweepable(rate):
                return f"{key}.{name}"
    raise ValueError(
        f"{method} has no step size that can be scaled. Name a number with key=; or use an optax "
        "factory, as in sk.Optax(optax.adam), and a schedule such as sk.schedules.InverseSqrt()."
    )
