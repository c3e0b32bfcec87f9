"""Sweeping one setting round by round."""

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sgdkit import schedules
from sgdkit.core import checks, tree
from sgdkit.core.module import Module, sweepable
from sgdkit.core.packing import pack, unpack
from sgdkit.core.xla.control import under_jit
from sgdkit.engine.ranking import Standings
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.training import loader_of
from sgdkit.run import settings
from sgdkit.run.sweeps import merging
from sgdkit.run.sweeps.result import Sweep, grid_of, standings
from sgdkit.run.sweeps.sweep import sweep
from sgdkit.run.tuning.search import Survey, first_round

_MOST_ROUNDS = 12
_LIMITS = -30.0, 30.0


def tune(
    problem: Problem,
    method: Method,
    *,
    steps: int,
    seeds: Any = 1,
    key: str | None = None,
    **options: Any,
) -> Sweep:
    """Find the best step size, with no range to guess. It returns a `Sweep` of the points it tried.

    The first round tries eight values from 10⁻¹⁰ to 10⁷·⁵. Later rounds look further out while the
    best is at an edge, and then between the best and its neighbours, until those are within about
    a quarter of it. That usually takes three rounds, which share one compiled program.

    Args:
        key: The grid key of a positive number to tune. By default it is the step size, an optax
            factory's learning rate, or the factor in front of a schedule.
        **options: Those of `sweep`, apart from `grid` and `state`.

    >>> problem = sk.Objective(lambda x: 500 * x**2)
    >>> runs = sk.tune(problem, sk.GradientDescent(), x0=1.0, steps=2)
    >>> print(f"{runs.best_params['step_size']:.1g}")
    0.001
    """
    check_problem(problem)
    check_method(method)
    check_repeatable("tune", problem, options)
    key = step_key(method) if key is None else key
    if settings.check_key(problem, method, key):
        raise ValueError(f"key {key!r} is compiled in, so it cannot be tuned. Use sk.sweep.")
    limits = _limits(functools.partial(_allows, problem, method, key), key)
    points, rounds = [first_round(limits)], []
    for number in range(1, _MOST_ROUNDS + 1):
        own = in_subfolder(options, f"round_{number}")
        grid = {key: [*map(_value, points[-1])]}
        rounds.append(_on_host(sweep(problem, method, grid, steps=steps, seeds=seeds, **own)))
        if (following := _survey(points, rounds, limits).next_round()) is None:
            break
        points.append(following)
    return functools.reduce(_joined, rounds)


def check_repeatable(name: str, problem: Problem, options: dict) -> None:
    """For a function that makes several sweeps, and decides on the host what each holds."""
    if under_jit() or tree.is_traced(problem, options.get("x0")):
        raise ValueError(f"{name} decides on the host what to run next. Call it outside jit.")
    for option in "grid", "state":
        if option in options:
            raise TypeError(
                f"{name} takes no {option}, since it chooses its own runs. Use sk.sweep."
            )
    if isinstance(loader_of(problem), Iterator):
        raise ValueError(
            f"{name} reads the data once for each sweep, but the loader is an iterator. Give an "
            "iterable, or a function of the first step that returns one."
        )


def in_subfolder(options: dict, name: str) -> dict:
    """The options of one of several sweeps, each of which has its own checkpoints."""
    if options.get("checkpoint") is None:
        return options
    return options | {
        "checkpoint": Path(checks.local_path("checkpoint", options["checkpoint"])) / name
    }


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


def _value(point: float) -> float:
    return float(f"{10**point:.4g}")


def _allows(problem: Problem, method: Method, key: str, point: float) -> bool:
    try:
        settings.configure(problem, method, {key: _value(point)})
    except ValueError:
        return False
    return True


def _limits(allows: Callable[[float], bool], key: str) -> tuple[float, float]:
    """The stretch of values that the key may take. Each rule for a number is an interval."""
    inside = next(filter(allows, sorted(np.arange(*_LIMITS), key=abs)), None)
    if inside is None:
        raise ValueError(
            f"key {key!r} takes no power of ten. Use sk.sweep with values of your own."
        )

    def edge(good: float, bad: float) -> float:
        if allows(bad):
            return bad
        for _ in range(16):
            middle = (good + bad) / 2
            good, bad = (middle, bad) if allows(middle) else (good, middle)
        return good

    return edge(inside, _LIMITS[0]), edge(inside, _LIMITS[1])


def _on_host(runs: Sweep) -> Sweep:
    """So that the device holds one round at a time, and joining the rounds compiles nothing."""
    names = "x", "model_state", "value", "gap", "status", "score", "state"
    fields = jax.device_get({name: pack(getattr(runs, name)) for name in names})
    return runs._replace(**fields | {name: unpack(fields[name]) for name in names[:2]})


def _survey(points: list[np.ndarray], rounds: list[Sweep], limits: tuple[float, float]) -> Survey:
    tried = np.concatenate(points)
    order, parts = np.argsort(tried), zip(*(standings(runs)[:4] for runs in rounds), strict=True)
    arrays = (np.concatenate(part)[order] for part in parts)
    return Survey(tried[order], Standings(*arrays, rounds[0].maximize), limits)  # type: ignore[call-arg]


def _joined(first: Sweep, second: Sweep) -> Sweep:
    grids = grid_of(first), grid_of(second)
    return first._replace(**merging.merged((first, second), grids, rising=True))
