"""Fields that hold a number for each parameter, and may have been written as tuples."""

import dataclasses
from typing import Any

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static
from sgdkit.core.packing import pack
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


def center_field() -> Any:
    """Declare `center`, a point like x about which a part is measured."""
    return dataclasses.field(default=None, kw_only=True, metadata={"center": True})


def has_center(part: Any) -> bool:
    """A user's subclass may declare a `center` of its own, which is then its own business."""
    field = getattr(part, "__dataclass_fields__", {}).get("center")
    return field is not None and "center" in field.metadata and part.center is not None


def check_center(part: Any) -> None:
    if has_center(part):
        checks.real_only("A part with a center", part.center)
        checks.warn_of_labels("center", part.center)
        assign(part, center=pack(part.center))
        check(part, "center", "finite")


def center_of(part: Any) -> Tree:
    return read(part, "center") if has_center(part) else None
