"""Dotted paths, such as "step_size.initial", into dataclasses, dicts and tuples."""

from collections.abc import Mapping
from typing import Any

from sgdkit.core.module import Module, checked_replace, sweepable
from sgdkit.sweeps.grid import PARENT


def children(node: Any) -> dict[str, Any]:
    if isinstance(node, Module):
        return sweepable(node)
    if isinstance(node, dict):
        return {str(key): child for key, child in node.items() if child is not None}
    if isinstance(node, tuple | list):
        names = getattr(node, "_fields", map(str, range(len(node))))
        return {name: child for name, child in zip(names, node, strict=True) if child is not None}
    return {}


def with_value(node: Any, path: str, value: Any) -> Any:
    """A copy with this value at the path, which is checked if it is concrete."""
    name, _, rest = path.partition(".")
    value = with_value(children(node)[name], rest, value) if rest else value
    if isinstance(node, Module):
        return checked_replace(node, name, value)
    if isinstance(node, dict):
        return {key: value if str(key) == name else child for key, child in node.items()}
    if hasattr(node, "_fields"):
        return node._replace(**{name: value})
    return type(node)(value if str(i) == name else child for i, child in enumerate(node))


def method_with(method: Any, values: Mapping[str, Any]) -> Any:
    """The method of a sweep's entry. Keys that begin with "problem." are not the method's."""
    for key, value in values.items():
        method = method if key.startswith(("problem.", PARENT)) else with_value(method, key, value)
    return method
