"""Finding a change to a part of the state that is no array, which a compiled loop would lose."""

import inspect
from typing import Any

import jax

from sgdkit.core import tree
from sgdkit.core.packing import constant_in
from sgdkit.core.tree import Tree

_DEPTH = 3  # how far into a plain object a change in place is seen


def contents(packed: Tree) -> dict[str, tuple]:
    """Return, by path, what each plain object in a packed state holds now."""
    pairs = jax.tree.leaves_with_path(packed, lambda node: bool(constant_in(node)))
    return {
        jax.tree_util.keystr(path): _snapshot(value, _DEPTH)
        for path, node in pairs
        for value in constant_in(node)
    }


def changed(before: dict[str, tuple], old: Tree, new: Tree) -> str | None:
    """Return the path of the first difference between two packed states, apart from their arrays.

    `before` has the `contents` of the old state from before the step, which may have changed it.
    """
    after = contents(new)
    for path in before | after:
        if not _are_same(before.get(path), after.get(path)):
            return path + _attribute(*(own.get(path, (None, None))[1] for own in (before, after)))
    return _static_field(old, new, "")


def _static_field(old: Tree, new: Tree, path: str) -> str | None:
    if type(old) is not type(new) or constant_in(old) or jax.tree_util.all_leaves([old]):
        return None
    (ours, structure), (theirs, other) = tree.children(old), tree.children(new)
    if not _are_same(structure.node_data(), other.node_data()):
        fields = (
            {k: v for k, v in getattr(node, "__dict__", {}).items() if k not in ours}
            for node in (old, new)
        )
        return path + _attribute(*fields)
    pairs = jax.tree.leaves_with_path(old, lambda child: child is not old)
    found = (
        _static_field(child, counterpart, path + jax.tree_util.keystr(key))
        for (key, child), counterpart in zip(pairs, theirs.values(), strict=False)
    )
    return next(filter(None, found), None)


def _attribute(old: Any, new: Any) -> str:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return ""
    names = [name for name in old | new if not _are_same(old.get(name), new.get(name))]
    return next((f".{name}" for name in names if not str(name).startswith("_")), "")


def _snapshot(value: Any, depth: int) -> tuple:
    """Return the value's type and a copy of its parts, which a later change to it leaves alone."""
    if depth and isinstance(value, list | tuple):
        return type(value), [_snapshot(item, depth - 1) for item in value]
    is_object = hasattr(value, "__dict__") and not (callable(value) or inspect.ismodule(value))
    if depth and (isinstance(value, dict) or (is_object and not hasattr(value, "shape"))):
        items = (value if isinstance(value, dict) else vars(value)).items()
        return type(value), {name: _snapshot(item, depth - 1) for name, item in items}
    return type(value), value


def _are_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b) or hasattr(a, "shape"):
        return a is b
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_are_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_are_same, a, b))
    if inspect.isfunction(a):  # A step may build an equal function anew.
        cells = ([cell.cell_contents for cell in fn.__closure__ or ()] for fn in (a, b))
        return a.__code__ is b.__code__ and _are_same(*cells)
    try:
        return bool(a == b)
    except (TypeError, ValueError):  # They hold arrays that are not the same ones.
        return False
