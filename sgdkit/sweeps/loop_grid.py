"""Reading the grid of `sweep_loop`: which keys are allowed, and which are compiled in."""

import numbers
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from sgdkit.core import checks
from sgdkit.sweeps.config import Config
from sgdkit.sweeps.grid import PARENT, Grid, stack

_COLUMNS = "seed", "steps", "value", "gap", "score", "status"


class GridReader(NamedTuple):
    static: list[str]
    samples: bool  # whether batches are drawn from arrays, so that a key can set their size
    batch_size: int | None
    config: Config | None

    @property
    def others(self) -> dict[str, Any]:
        """Return the keys that need not be in the config, with their default values."""
        return {PARENT: 0} | ({"batch_size": self.batch_size} if self.samples else {})

    def grid(self, given: Any, also_static: Collection[str] = ()) -> Grid:
        given = self.config.filled(given, self.others) if self.config else given
        return Grid.of(given, self._replace(static=[*self.static, *also_static]).parse)

    def parse(self, grid: Any) -> dict[str, Any]:
        grid = {} if grid is None else grid
        checks.instance("grid", grid, Mapping, '{"rate": [0.1, 1.0]}, or a list of dicts')  # type: ignore[type-abstract]
        if self.config is not None:
            self.config.check(key for key in grid if key not in self.others)
        is_given = self.config.has if self.config else lambda key: False
        if unknown := [key for key in self.static if not (key in grid or is_given(key))]:
            raise ValueError(f"static names {unknown}, but the grid's keys are {[*grid]}.")
        if taken := [key for key in grid if key in _COLUMNS]:
            raise ValueError(
                f"grid key {taken[0]!r} is also a column of the result. Give it another name."
            )
        static = [*self.static, *["batch_size"] * self.samples]
        parsed = {k: stack(k, own, k in static or not are_numbers(own)) for k, own in grid.items()}
        for size in parsed["batch_size"].options if self.samples and "batch_size" in grid else ():
            checks.integer("Each of grid['batch_size']", size)
        return parsed


def static_keys(static: Collection[str]) -> list[str]:
    """Return the argument `static` as a list. It may be one name."""
    return [static] if isinstance(static, str) else [*static]


def are_numbers(values: Any) -> bool:
    """A flag is not one, since it is there for an `if`."""

    def is_number(value: Any) -> bool:
        if hasattr(value, "dtype"):
            return value.dtype.kind in "fiucV"
        return isinstance(value, numbers.Number) and not isinstance(value, bool)

    return is_number(values) or (isinstance(values, Collection) and all(map(is_number, values)))
