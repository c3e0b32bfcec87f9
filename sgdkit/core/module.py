"""The frozen pytree dataclass that every sgdkit object is."""

import copy
import dataclasses
import functools
from collections.abc import Iterable
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from sgdkit.core.tree import is_key


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program: a shape, a function or a mode.

    Changing it compiles again. Every other field holds numbers, which can be swept.

    >>> class Rounded(sk.sets.Set):
    ...     mode: str = sk.static(default="down")
    >>> Rounded()
    Rounded(mode='down')
    """
    return dataclasses.field(metadata={"static": True}, **options)


def optional_number(**options: Any) -> Any:
    """Declare a field that a sweep may fill with a number even while it is `None`."""
    return dataclasses.field(metadata={"number": True}, **options)


@dataclass_transform(
    frozen_default=True, field_specifiers=(static, optional_number, dataclasses.field)
)
class Module:
    """Subclasses are frozen dataclasses and pytrees, whose non-static fields are children.

    `__post_init__` validates and normalises. JAX rebuilds pytrees from tracers and placeholders,
    so unflattening skips it.
    """

    _own_init = False

    def __init_subclass__(cls) -> None:
        cls._own_init = cls._own_init or "__init__" in vars(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False, init=not cls._own_init)(cls)
        _register(cls)

    def __post_init__(self) -> None:
        pass

    def _replace(self, **fields: Any) -> Self:
        """Copy with other fields, unchecked, as a named tuple does."""
        other = copy.copy(self)
        assign(other, **fields)
        return other

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # The first release's pickles call the seed `words`.
        renamed = "words" in fields and "seed_bits" in self.__dataclass_fields__  # type: ignore[attr-defined]
        assign(self, **{"seed_bits" if renamed and k == "words" else k: fields[k] for k in fields})

    def __repr__(self) -> str:
        values = ((field, getattr(self, field.name)) for field in _fields(self))
        shown = (
            f"{field.name}={describe(value)}"
            for field, value in values
            if field.repr and not (value is None and field.default is None)
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def writes_own_init(kind: type[Module]) -> bool:
    return kind._own_init


def assign(module: Module, /, **fields: Any) -> None:
    """Set fields during construction."""
    vars(module).update(fields)


@functools.singledispatch
def checked_replace(module: Module, name: str, value: Any) -> Any:
    """A copy with one field from the user, checked as the constructor would."""
    other = module._replace(**{name: value})
    other.__post_init__()
    return other


@functools.singledispatch
def sweepable(module: Module) -> dict[str, Any]:
    """The fields that a sweep can set or look inside, by name. `None` is an unset number."""
    return {
        field.name: getattr(module, field.name)
        for field in _fields(module)
        if not (field.metadata.get("static") or field.name.startswith("_"))
        and (getattr(module, field.name) is not None or field.metadata.get("number"))
    }


@functools.singledispatch
def compiled_in(module: Module) -> set[str]:
    """The names of the modes that a sweep can set, at the cost of a compilation for each value."""
    modes = {field.name for field in _fields(module) if field.metadata.get("static")}
    return {name for name in modes if not name.startswith("_")}


def describe(value: Any) -> str:
    """Describe a value in a few characters, however large it is."""
    if isinstance(value, jax.Array | np.ndarray | np.floating):
        if value.ndim or isinstance(value, jax.core.Tracer) or is_key(value):
            return f"{value.dtype}{list(value.shape)}"
        return f"{value.item():.6g}"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {describe(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return "(" + ", ".join(map(describe, value)) + ")"
    return getattr(value, "__name__", None) or repr(value)


def _fields(module: Any) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(module)


def _register(cls: type) -> None:
    fixed = tuple(field.name for field in _fields(cls) if field.metadata.get("static"))
    moving = tuple(field.name for field in _fields(cls) if field.name not in fixed)
    keys = tuple(map(jax.tree_util.GetAttrKey, moving))

    def flatten(module: Any) -> tuple[list, tuple]:
        return [getattr(module, n) for n in moving], tuple([getattr(module, n) for n in fixed])

    def flatten_with_keys(module: Any) -> tuple[list, tuple]:
        children, modes = flatten(module)
        return list(zip(keys, children, strict=True)), modes

    def unflatten(modes: tuple, children: Iterable) -> Any:
        module: Any = object.__new__(cls)
        vars(module).update(zip(fixed + moving, (*modes, *children), strict=True))
        return module

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
