"""Telling whether two values of a grid are the same, also after one was saved.

A label does not tell: `optax.sgd(0.1)` and `optax.sgd(0.5)` have the same one.
"""

import functools
import hashlib
import inspect
import numbers
import sys
import types
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit.core.module import Module
from sgdkit.engine.digests import bytes_of
from sgdkit.sweeps.grid import Choices, Label, each_of, is_plain

_LIBRARIES = {"builtins", "equinox", "flax", "jax", "ml_dtypes", "numpy", "optax", "sgdkit"}


class _Unreadable(Exception):
    """A part of a value may hide what tells it from another."""


def identity(value: Any) -> Any:
    """Return what is equal for two values only if they are known to be the same."""
    if isinstance(value, Label):
        return value.identity
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return value.item() if isinstance(value, np.generic) else value
    try:
        return hashlib.sha256(repr(_contents(value, ())).encode()).hexdigest()
    except _Unreadable:
        return ("object", id(value))


def once_for_each(fn: Callable) -> Callable:
    """A value may be in every entry, and take long to read. The caller keeps it alive."""
    found: dict[int, Any] = {}
    return lambda value: (
        found[id(value)] if id(value) in found else found.setdefault(id(value), fn(value))
    )


def _contents(value: Any, around: tuple[int, ...]) -> Any:
    """`around` has the objects that this one is a part of, since a function may call itself."""
    if is_plain(value) or isinstance(value, bytes | np.dtype) or value is Ellipsis:
        return value
    if id(value) in around:
        return "itself", around.index(id(value))
    read = functools.partial(_contents, around=(*around, id(value)))
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        return str(value.dtype), value.shape, hashlib.sha256(bytes_of(value)).hexdigest()
    if name := _library_name(value):
        return name
    if isinstance(value, list | tuple | dict | Module):
        parts = vars(value) if isinstance(value, Module) else value
        return type(value).__name__, *map(read, parts.items() if isinstance(parts, dict) else parts)
    if isinstance(value, functools.partial):
        return read((value.func, value.args, value.keywords))
    if isinstance(value, types.CodeType):
        return value.co_code, value.co_names, read(value.co_consts)
    if not inspect.isfunction(value):
        raise _Unreadable
    try:
        held = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # A name that it closes over is not bound.
        raise _Unreadable from None
    held = [held, value.__defaults__, value.__kwdefaults__]
    if _package(value.__globals__.get("__name__")) in _LIBRARIES:
        return value.__globals__["__name__"], value.__code__.co_qualname, read(held)
    named = {k: value.__globals__[k] for k in _names(value.__code__) if k in value.__globals__}
    return read((value.__code__, held, named))


def _names(code: types.CodeType) -> list[str]:
    inner = (own for own in code.co_consts if isinstance(own, types.CodeType))
    return [*code.co_names, *(name for own in inner for name in _names(own))]


def _package(module: Any) -> str:
    return str(module).partition(".")[0]


def _library_name(value: Any) -> str | None:
    """Return the name by which a library exports this very object, or that of its module."""
    if inspect.ismodule(value):
        return value.__name__ if _package(value.__name__) in _LIBRARIES else None
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", "")
    is_exported = getattr(sys.modules.get(module), name, None) is value  # type: ignore[arg-type]
    return f"{module}.{name}" if is_exported and _package(module) in _LIBRARIES else None


def to_store(values: Any) -> list | None:
    """Return, for one key's values, the identity of each that a file holds only the label of."""
    if isinstance(values, np.ndarray):
        return None
    found = [None if _is_stored_whole(own) else identity(own) for own in each_of(values)]
    unique = {own: uuid.uuid4().hex for own in found if isinstance(own, tuple)}
    return [unique.get(own, own) for own in found]  # type: ignore[arg-type]


def _is_stored_whole(value: Any) -> bool:
    return isinstance(value, int | float | str | np.number) and not isinstance(value, Label)


def restored(grid: list, identities: list | None) -> tuple:
    """Give a loaded grid's labels their identities. A file of version 0.2 has none."""

    @functools.cache
    def label(text: Any, name: str | None) -> Any:
        if name == identity(None):
            return None
        own = Label(text)
        own.identity = name  # type: ignore[assignment]
        return own

    return tuple(
        Choices(
            tuple(
                label(*pair) if pair[1] else pair[0]
                for pair in zip(own.options, names, strict=True)
            )
        )
        if names
        else own
        for own, names in zip(grid, identities or [None] * len(grid), strict=True)
    )
