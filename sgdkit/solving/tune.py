"""Sweeping one setting round by round."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from sgdkit import schedules
from sgdkit.core import checks, tree
from sgdkit.core.module import Module, sweepable
from sgdkit.core.packing import pack, unpack
from sgdkit.core.xla.control import under_jit
from sgdkit.methods.base import Method, check_method
from sgdkit.problems.base import Problem, Traits, check_problem
from sgdkit.problems.training import loader_of
from sgdkit.solving import settings
from sgdkit.solving.sweep import sweep
from sgdkit.sweeps import merging, running
from sgdkit.sweeps.ranking import Standings
from sgdkit.sweeps.result import Sweep, grid_of, standings
from sgdkit.sweeps.running import in_subfolder
from sgdkit.sweeps.tuning import Survey, first_round

_MOST_ROUNDS = 8
_SCOUTED = 800  # the fewest steps of which an eighth says much about the rest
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

    The first round tries 16 values from 10⁻⁹·⁵ to 10⁷. Later rounds look further out while the best
    is at an edge, and then between the best and its neighbours, until those are within a third of
    it. All the rounds share one compiled program. From 800 steps on, runs an eighth as long scout
    for the right decade first. They are left out of the result, in which every run is a whole one.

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
    check_sweeps("tune", problem, options)
    key = step_key(method) if key is None else key
    if settings.check_key(problem, method, key):
        raise ValueError(f"key {key!r} is compiled in, so it cannot be tuned. Use sk.sweep.")
    limits = _limits(functools.partial(_allows, problem, method, key), key)
    steps, points = checks.integer("steps", steps), first_round(limits)

    def run(steps: int, options: dict, points: np.ndarray, name: str) -> Sweep:
        grid, options = {key: [*map(_value, points)]}, in_subfolder(options, name)
        return _on_host(sweep(problem, method, grid, steps=steps, seeds=seeds, **options))

    earlier: list[Sweep] = []
    if steps >= _SCOUTED:
        brief = in_subfolder(options, "scouts") | {"prune": None, "on_record": None, "records": 1}
        scouts, earlier = _search(
            functools.partial(run, steps // 8, brief), points, limits, rough=True
        )
        points = scouts.for_longer_runs()
    try:
        _, rounds = _search(functools.partial(run, steps, options), points, limits, rough=False)
    except BaseException as error:
        if earlier and not hasattr(error, "runs"):
            running.attach(error, "runs", functools.reduce(_joined, earlier))
        raise
    return functools.reduce(_joined, rounds)


@contextlib.contextmanager
def _attaching(rounds: list[Sweep]) -> Iterator[None]:
    """Give an exception the rounds that were finished, in place of a part of one."""
    try:
        yield
    except BaseException as error:
        running.attach(error, "runs", functools.reduce(_joined, rounds) if rounds else None)
        raise


def _search(
    run: Callable[[np.ndarray, str], Sweep], points: Any, limits: tuple[float, float], rough: bool
) -> tuple[Survey, list[Sweep]]:
    tried, rounds = np.empty(0), list[Sweep]()
    while points is not None and len(rounds) < _MOST_ROUNDS:
        with _attaching(rounds):
            rounds.append(run(points, f"round_{len(rounds) + 1}"))
        order = np.argsort(tried := np.append(tried, points))
        parts = zip(*(standings(runs)[:4] for runs in rounds), strict=True)
        arrays = (np.concatenate(part)[order] for part in parts)
        survey = Survey(tried[order], Standings(*arrays, rounds[0].maximize), limits)  # type: ignore[call-arg]
        points = survey.next_round(rough)
    return survey, rounds


def check_sweeps(name: str, problem: Problem, options: dict) -> None:
    """For a function that makes several sweeps, and decides on the host what each holds."""
    if under_jit() or tree.is_traced(problem, options.get("x0")):
        raise ValueError(f"{name} decides on the host what to run next. Call it outside jit.")
    for option in "grid", "state":
        if option in options:
            raise TypeError(
                f"{name} takes no {option}, since it chooses its own runs. Use sk.sweep."
            )
    if options.get("score") is None and not Traits.of(problem).has_value:
        raise ValueError(f"{name} needs values. Give the Oracle its value function, or a score.")
    if isinstance(loader_of(problem), Iterator):
        raise ValueError(
            f"{name} reads the data once for each sweep, but the loader is an iterator. Give an "
            "iterable, or a function of the first step that returns one."
        )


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


def _joined(first: Sweep, second: Sweep) -> Sweep:
    grids = grid_of(first), grid_of(second)
    return first._replace(**merging.merged((first, second), grids, rising=True))
