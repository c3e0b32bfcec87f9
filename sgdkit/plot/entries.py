"""Some of a sweep's entries, as the plots of its settings take them."""

from typing import NamedTuple

import numpy as np

from sgdkit.sweeps.grid import Grid
from sgdkit.sweeps.printing import shown
from sgdkit.sweeps.ranking import best_first, standings
from sgdkit.sweeps.result import Sweep, grid_of
from sgdkit.sweeps.scales import Column


class Entries(NamedTuple):
    """`order` has those that are meant, from the best on. The other arrays hold all the sweep's."""

    runs: Sweep
    grid: Grid
    order: np.ndarray
    by_seed: np.ndarray
    scores: np.ndarray
    pruned: np.ndarray
    lost: np.ndarray
    fixed: dict[str, str]  # the keys that chose these entries, with their values

    @staticmethod
    def of(runs: Sweep) -> "Entries":
        ranked = standings(runs)
        arrays = np.asarray(ranked.score, float), ranked.centre, ranked.pruned
        return Entries(runs, grid_of(runs), best_first(runs), *arrays, ranked.merits()[0] > 0, {})

    def column(self, key: str) -> Column:
        return Column.of(self.grid, key)

    def split(self, key: str) -> list["Entries"]:
        levels, level_of, _ = self.column(key)
        return [
            self._replace(
                order=self.order[level_of[self.order] == i], fixed=self.fixed | {key: shown(own)}
            )
            for i, own in enumerate(levels)
        ]

    def title(self, key: str) -> str:
        return f"{key} {self.fixed[key]}"

    def best_at(self, keys: list[str]) -> np.ndarray:
        """Return the best entry at each combination of these keys' values, in their order."""
        cells = np.stack([self.column(key).level_of[self.order] for key in keys], 1)
        return self.order[np.unique(cells, axis=0, return_index=True)[1]]

    def _hidden(self, shown_keys: list) -> list[str]:
        others = (key for key in self.grid.values if key not in shown_keys)
        return [key for key in others if len(set(self.column(key).level_of[self.order])) > 1]

    def is_curve(self, shown_keys: list) -> bool:
        """Return whether one line can stand for them. Among scattered points it would zigzag."""
        is_slice = bool(self.fixed) and not self._hidden(shown_keys)
        return not self.grid.is_list or is_slice

    def note(self, shown_keys: list) -> str:
        """Say which entries these are, and what became of the keys that are not shown."""
        text, hidden = ", ".join(map(self.title, self.fixed)), self._hidden(shown_keys)
        names = " and ".join(hidden) if len(hidden) < 3 else f"the other {len(hidden)} keys"
        rest = (
            f"every point, whatever {'its ' * (len(hidden) < 3)}{names}"
            if self.grid.is_list
            else f"each point is the best over {names}"
        )
        return "; ".join(filter(None, [text, rest * bool(hidden)]))
