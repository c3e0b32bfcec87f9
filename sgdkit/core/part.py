"""The base of everything that users may subclass: which hooks a class defines, and overrides."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, ClassVar, TypeGuard, TypeVar

from sgdkit.core.module import Module
from sgdkit.core.per_parameter import has_center

T = TypeVar("T")


class Part(Module):
    """A set, penalty, loss, mirror, schedule, method or problem.

    The base class of each kind names the hooks that a part is `defined_by`, and the `shortcuts`
    that are true only of that definition. A subclass that overrides the former loses the latter,
    unless it states them again.
    """

    _kind: ClassVar[tuple[type, set[str], set[str]]]
    _defined: ClassVar[set[str]]
    _overridden: ClassVar[set[str]]

    def __init_subclass__(
        cls, defined_by: tuple[str, ...] = (), shortcuts: tuple[str, ...] = ()
    ) -> None:
        if defined_by:
            cls._kind = cls, set(defined_by), set(shortcuts)
            cls._defined, cls._overridden = set(), set()
        else:
            mixins = itertools.takewhile(lambda base: not issubclass(base, Part), cls.__mro__[1:])
            own = {name for base in (cls, *mixins) for name in vars(base)}
            base, definition, derived = cls._kind
            if overridden := own & definition & cls._defined:
                cls._overridden, cls._defined = cls._overridden | overridden, cls._defined - derived
                for name in derived - own:
                    setattr(cls, name, vars(base)[name])
            cls._defined = cls._defined | own
        super().__init_subclass__()


def defines(part: Part, hook: str) -> bool:
    """Whether the part has a definition of its own for this hook, and not the base class's."""
    return hook in part._defined


def overrides(part: Part, hook: str) -> bool:
    """Whether the part replaces a definition of this hook that it inherited."""
    return hook in part._overridden


def is_a(part: Any, kind: type[T] | Any) -> TypeGuard[T]:
    """`isinstance`, for a shortcut: a part that is redefined, or has a center, does not count."""
    changed = isinstance(part, Part) and (part._overridden or has_center(part))
    return isinstance(part, kind) and not changed


def accepts(part: Part, hook: str, argument: str) -> bool:
    """Whether the part's hook names this optional argument."""
    return argument in _arguments(getattr(type(part), hook))


@functools.lru_cache(1024)
def _arguments(hook: Callable) -> frozenset[str]:
    return frozenset(inspect.signature(hook).parameters)


def call(part: Part, hook: str, *args: Any, **optional: Any) -> Any:
    """Call a hook with those of the optional arguments that it names."""
    named = {name: value for name, value in optional.items() if accepts(part, hook, name)}
    return getattr(part, hook)(*args, **named)


def missing(part: Part, hook: str) -> NotImplementedError:
    return NotImplementedError(f"{type(part).__name__} must define {hook}.")


def refuse_overrides(part: Part, **instead: str) -> None:
    """For public methods that the solver does not run, with the hook to define in place of each."""
    for name, hook in instead.items():
        if defines(part, name):
            raise TypeError(
                f"{type(part).__name__} overrides {name}, which the solver does not call. "
                f"Define {hook} instead."
            )
