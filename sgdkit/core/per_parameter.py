"""Fields that hold a number for each parameter, and may have been written as tuples."""

from typing import Any

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static
from sgdkit.core.tree import Tree

_FIELD = "_tuples"


def tuples_field() -> Any:
    """Declare `_tuples`: the names of the fields that were written with tuples."""
    return static(default=None, init=False, repr=False)


def _written_with_tuples(part: Any) -> tuple[str, ...]:
    return getattr(part, _FIELD) or ()


def check(part: Any, name: str, rule: str = "finite and at least 0") -> None:
    """Check a field during construction. It becomes arrays, so its spelling is noted apart."""
    written = getattr(part, name)
    if checks.has_tuples(written):
        assign(part, **{_FIELD: tuple(sorted({*_written_with_tuples(part), name}))})
    assign(part, **{name: checks.number(name, written, rule)})


def read(part: Any, name: str) -> Tree:
    """The field for `tree.spread`, where a tuple that matches the parameters means their items."""
    value = getattr(part, name)
    return tree.as_items(value) if name in _written_with_tuples(part) else value
