"""A grid's keys: paths into the method and the problem, and the values to put there."""

import difflib
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, compiled_in, describe, sweepable
from sgdkit.methods.base import Method
from sgdkit.problems.base import Problem
from sgdkit.schedules import Constant
from sgdkit.sweeps.dotted import children, method_with, with_value
from sgdkit.sweeps.grid import PARENT, Choices, entry, length, stack


def _paths(node: Any, prefix: str) -> Iterator[str]:
    for name, child in children(node).items():
        yield prefix + name
        yield from _paths(child, f"{prefix}{name}.")


def _modes(node: Any, prefix: str) -> Iterator[str]:
    if isinstance(node, Module):
        yield from (prefix + name for name in sorted(compiled_in(node)))
    for name, child in children(node).items():
        yield from _modes(child, f"{prefix}{name}.")


def configure(problem: Problem, method: Method, values: Mapping[str, Any]) -> tuple[Any, Any]:
    """The problem and the method with these values in place, checked if they are concrete."""
    for key, value in values.items():
        if key.startswith("problem."):
            problem = with_value(problem, key.removeprefix("problem."), value)
    return problem, method_with(method, values)


def current(problem: Problem, method: Method | None, key: str) -> Any:
    """What the path leads to now."""
    path = key.split(".")
    node, path = (problem, path[1:]) if path[0] == "problem" else (method, path)
    return functools.reduce(lambda node, name: children(node).get(name), path, node)


def check_key(problem: Problem, method: Method, key: Any) -> bool:
    """Whether it names a mode, which is compiled in, and not a number."""
    valid = [*_paths(method, ""), *_paths(problem, "problem.")]
    modes = [*_modes(method, ""), *_modes(problem, "problem.")]
    if key not in valid + modes:
        raise ValueError(
            f"{_diagnosis(key, valid + modes)} The valid paths: {', '.join(valid)}; and at the "
            f"cost of a compilation for each value, {', '.join(modes)}."
        )
    return key in modes


def is_array(value: Any) -> bool:
    """Whether it is several numbers, and not one or a part."""
    return not (isinstance(value, Module | None) or callable(value) or tree.is_scalar(value))


def warn_if_flattened(name: str, old: Any, new: Any, key: str = "") -> None:
    if key and isinstance(old, Module) and tree.is_scalar(new) and not isinstance(old, Constant):
        number = next(iter(sweepable(old)), None)
        cure = f"sweep {key + '.' + number!r}" if number else "give schedules as the values"
        checks.warn(f"{name} replaces {describe(old)} by a constant. To keep the schedule, {cure}.")
    if is_array(old) and tree.is_scalar(new):
        checks.warn(
            f"{name} replaces an array, {describe(old)}, by one number, so the differences between "
            "its entries are lost. Give arrays, or for a penalty put the factors in weights=."
        )


def parse(problem: Problem, method: Method, grid: Any, modes: bool = False) -> dict[str, Any]:
    """Each key's values, stacked along a first axis; or if `modes` allows it, as `Choices`."""
    grid = {} if grid is None else grid
    if not isinstance(grid, Mapping):
        raise TypeError(
            f'grid must be a dict such as {{"step_size": [0.1, 1.0]}}, or for sweep a list of '
            f"dicts with one value for each key, not {grid!r}."
        )
    stacked = {
        key: stack(key, grid[key], key != PARENT and check_key(problem, method, key))
        for key in grid
    }
    first = {key: entry(values, 0) for key, values in stacked.items()}
    for key, values in stacked.items():
        if isinstance(values, Choices) and not modes:
            raise ValueError(f"grid key {key!r} is compiled in. Make one call for each value.")
        warn_if_flattened(f"grid[{key!r}]", current(problem, method, key), first[key], key)
        if not tree.is_traced(values):
            for index in suspects(values):
                configure(problem, method, {**first, key: entry(values, index)})
    return stacked


def suspects(values: Any) -> Any:
    """The entries to check. Each rule for a single number is an interval, so extremes suffice."""
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "fiu":
        return {int(values.argmin()), int(values.argmax())}
    return range(length(values))


def _diagnosis(key: Any, valid: list[str]) -> str:
    if key == "learning_rate":
        return (
            "grid key 'learning_rate' needs an optax factory, as in sk.Optax(optax.adam); a "
            "finished optimiser has its rate built in. Other methods call it 'step_size'."
        )
    close = difflib.get_close_matches(str(key), valid, n=1)
    return f"grid key {key!r} names no number." + (f" Did you mean {close[0]!r}?" if close else "")
