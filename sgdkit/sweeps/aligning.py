"""Labels that mean the same in several grids, for sweeps that are merged or drawn together."""

import re
from collections.abc import Sequence
from typing import Any

from sgdkit.sweeps.grid import Grid, each_of, is_own_label
from sgdkit.sweeps.identities import identity, once_for_each


def labelled_alike(grids: Sequence[Grid]) -> list[Grid]:
    """Give equal values one label, and other values another.

    A value keeps the first label that it has, unless an earlier value has taken that.
    """
    if len(grids) == 1:
        return [*grids]
    labels = [grid.labels() for grid in grids]
    for key in numbered_keys(grids):
        sides = [i for i, grid in enumerate(grids) if key in grid.values]
        values = [each_of(grids[i].values[key]) for i in sides]
        name, chosen = once_for_each(identity), dict[Any, Any]()
        used = {str(label) for i in sides for label in labels[i][key]}
        taken = {str(value) for own in values for value in own if is_own_label(value)}
        for i, own in zip(sides, values, strict=True):
            for value, label in zip(own, labels[i][key], strict=True):
                if name(value) not in chosen:
                    is_free = is_own_label(value) or str(label) not in taken
                    chosen[name(value)] = label if is_free else _renumbered(label, used | taken)
                    taken.add(str(chosen[name(value)]))
            labels[i][key] = [chosen[name(value)] for value in own]
    return [grid.labelled(own) for grid, own in zip(grids, labels, strict=True)]


def numbered_keys(grids: Sequence[Grid]) -> set[str]:
    """Return the keys with a value, such as an optimiser, whose label depends on the others."""
    columns = (pair for grid in grids for pair in grid.values.items())
    return {key for key, own in columns if not all(map(is_own_label, each_of(own)))}


def _renumbered(label: Any, used: set[str]) -> Any:
    """Count on from the highest number that such a label has. An array's is only a number."""
    stem = "" if str(label).isdigit() else re.sub(r" #\d+$", "", str(label)) + " #"
    found = (re.fullmatch(rf"{re.escape(stem)}(\d+)", own) for own in used)
    number = 1 + max((int(match[1]) for match in found if match), default=0)
    return f"{stem}{number}" if stem else number
