"""A user's config, of which each run gets a copy with its own values at dotted paths."""

import copy
import dataclasses
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax

from sgdkit.core.module import describe
from sgdkit.sweeps.grid import Grid, flattened

_MOST_SHOWN = 40


class Config(NamedTuple):
    """`base` is a dict, a dataclass or a named tuple, nested to any depth."""

    base: Any
    runs_constructors: bool = True

    @staticmethod
    def of(base: Any) -> "Config":
        if isinstance(base, list) or type(base) is tuple or _fields(base) is None:
            raise TypeError(
                f"base must be a dict, a dataclass or a named tuple, not {describe(base)}. For a "
                "class, pass an instance; for a namespace, pass vars(namespace)."
            )
        return Config(base)

    def has(self, path: str) -> bool:
        return path in _paths(self.base)

    def batch_size(self, given: int | None) -> int | None:
        """Return the size of the batches, which the argument or base may give."""
        own = _paths(self.base).get("batch_size")
        if None not in (own, given) and own != given:
            raise ValueError(f"batch_size is {given}, but base has {own}. Leave the argument out.")
        return own if given is None else given

    def check(self, keys: Iterable[Any]) -> None:
        valid = [*_paths(self.base)]
        for key in (key for key in keys if key not in valid):
            close = difflib.get_close_matches(str(key), valid, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            more = f" and {len(valid) - _MOST_SHOWN} more" if len(valid) > _MOST_SHOWN else ""
            raise ValueError(
                f"grid key {key!r} is not in base.{hint} The valid paths: "
                f"{', '.join(valid[:_MOST_SHOWN])}{more}."
            )

    def filled(self, points: Any, others: Mapping[str, Any]) -> Any:
        """Give each point of a list all the keys. `others` stands in for those that base lacks."""
        if not (isinstance(points, list | tuple) and all(isinstance(p, Mapping) for p in points)):
            return points
        points = [dict(flattened(point)) for point in points]
        keys = dict.fromkeys(key for point in points for key in point)
        self.check(key for key in keys if key not in others)

        def whole(point: dict) -> dict:
            known = {} if len(point) == len(keys) else {**others, **_paths(self.at(point))}
            return {key: point[key] if key in point else known[key] for key in keys}

        return [*map(whole, points)] if keys or len(points) > 1 else None

    def for_grid(self, grid: Grid) -> "Config":
        """Run the dataclasses' own checks on each entry, while its numbers are still Python's.

        If `__post_init__` only checks, it need not run on traced numbers, where it would fail.
        """
        if not any(
            hasattr(node, "__post_init__") for node in (self.base, *_paths(self.base).values())
        ):
            return self
        plain, derives = self._replace(runs_constructors=False), False
        for point in map(grid.at, range(grid.count)):
            point = jax.tree.map(
                lambda v: v.item() if getattr(v, "shape", None) == () else v, point
            )
            derives |= not _are_same(self.at(point), plain.at(point))
        return self if derives else plain

    def at(self, point: Mapping[str, Any]) -> Any:
        """Return a copy of base with the point's values, where it has paths for them."""
        return _with(self.base, point, dataclasses.replace if self.runs_constructors else _set)


def _fields(node: Any) -> dict[str, Any] | None:
    if isinstance(node, Mapping):
        return {str(key): child for key, child in node.items()}
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return {own.name: getattr(node, own.name) for own in dataclasses.fields(node) if own.init}
    if isinstance(node, tuple | list):
        return dict(zip(getattr(node, "_fields", map(str, range(len(node)))), node, strict=True))
    return None


def _paths(node: Any) -> dict[str, Any]:
    def walk(node: Any, prefix: str) -> Iterator[tuple[str, Any]]:
        for name, child in (_fields(node) or {}).items():
            yield prefix + name, child
            yield from walk(child, f"{prefix}{name}.")

    return dict(walk(node, ""))


def _with(node: Any, point: Mapping[str, Any], replace: Callable, is_top: bool = True) -> Any:
    """All of a node's values are set at once, since its checks may relate them."""
    if (old := _fields(node)) is None:
        return node
    new = {}
    for name, child in old.items():
        inner = {k[len(name) + 1 :]: v for k, v in point.items() if k.startswith(f"{name}.")}
        new[name] = _with(point.get(name, child), inner, replace, is_top=False)
    changed = {name: own for name, own in new.items() if own is not old[name]}
    if dataclasses.is_dataclass(node):
        return replace(node, **changed) if changed else copy.copy(node) if is_top else node
    if isinstance(node, dict):  # It is always copied, so that code which writes to it does no harm.
        (own := copy.copy(node)).update(zip(node, new.values(), strict=True))
        return own
    if not changed:
        return node
    if isinstance(node, Mapping):
        return type(node)(dict(zip(node, new.values(), strict=True)))  # type: ignore[call-arg]
    return node._replace(**changed) if hasattr(node, "_fields") else type(node)(new.values())


def _set(node: Any, **fields: Any) -> Any:
    node = copy.copy(node)
    for name, value in fields.items():
        object.__setattr__(node, name, value)
    return node


def _are_same(a: Any, b: Any) -> bool:
    """Compare two configs, with the attributes that are no fields."""
    if a is b or type(a) is not type(b):
        return a is b
    ours, theirs = map(_attributes, (a, b))
    if ours is None or theirs is None:
        return isinstance(a, int | float | str) and a == b
    return ours.keys() == theirs.keys() and all(_are_same(ours[k], theirs[k]) for k in ours)


def _attributes(node: Any) -> dict[str, Any] | None:
    if not dataclasses.is_dataclass(node):
        return _fields(node)
    every = {own.name: getattr(node, own.name, None) for own in dataclasses.fields(node)}
    return every | getattr(node, "__dict__", {})
