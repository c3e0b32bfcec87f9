"""A sweep's printout."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sgdkit.core import tree
from sgdkit.core.module import Module, describe
from sgdkit.engine.status import Status
from sgdkit.sweeps.dotted import method_with
from sgdkit.sweeps.grid import PARENT, Grid
from sgdkit.sweeps.ranking import Standings

_ROWS = 8


def method_that_ran(method: Any, grid: Grid) -> str:
    """Its description, with `swept` in place of whatever the grid replaced."""
    own = {
        key: value for key, value in grid.at(0).items() if not key.startswith(("problem.", PARENT))
    }
    if not isinstance(method, Module):  # After `load` it is a description already.
        return str(method)
    text = str(method_with(method, own))
    for key, value in own.items():
        name, exact = key.rpartition(".")[2], re.escape(describe(value))
        number = r"[-+.\w]+|\'\w+\'" if tree.is_scalar(value) or isinstance(value, str) else exact
        text, found = re.subn(rf"\b{name}=({number})", f"{name}=swept", text, count=1)
        text = text if found else re.sub(rf"(?<=\(){exact}", "swept", text, count=1)
    return text


def shown(label: Any) -> str:
    return f"{label:.4g}" if isinstance(label, float) else str(label)


def aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return ["".join(map(str.rjust, row, widths)).rstrip() for row in rows]


class Printout(NamedTuple):
    grid: Grid
    standings: Standings
    order: np.ndarray
    score_name: str
    unscored: int  # the runs that count as diverged only because their last score was NaN
    fault: str | None  # what happened to a run whose state diverged

    def text(self, method: Any, output: str) -> str:
        lines = self._heading(method, output), *self._rows(), self.fault
        return "\n".join([*filter(None, lines), *self.warnings()])

    def _heading(self, method: Any, output: str) -> str:
        status, grid = np.asarray(self.standings.status), self.grid
        names = [*(["points"] if grid.is_list else grid.values), "seeds"]
        sizes = zip((*grid.shape, status.shape[1]), names, strict=True)
        pruned = f" and {count} were pruned" if (count := (status == Status.PRUNED).sum()) else ""
        stopped = f" {count} stopped early." if (count := (status == Status.STOPPED).sum()) else ""
        if count := (status == Status.INTERRUPTED).sum():
            stopped += f" {count} were interrupted, and rank by how far they got."
        return (
            f"Sweep of {method_that_ran(method, grid)}, output {output!r}: "
            f"{' × '.join(f'{n} {name}' for n, name in sizes)}, "
            f"{int(np.max(self.standings.steps)):,} steps; "
            f"{(status == Status.DIVERGED).sum()} of {status.size} runs diverged{pruned}.{stopped} "
            f"The {'highest' if self.standings.maximize else 'lowest'} mean {self.score_name} wins."
        )

    def _rows(self) -> list[str]:
        ranked, labels = self.standings, self.grid.entry_labels()
        means, pruned = ranked.mean(ranked.score), ranked.pruned
        end = "ended" if (np.asarray(ranked.status) == Status.INTERRUPTED).any() else "pruned"
        rows = [[*self.grid.values, f"mean {self.score_name}", "std", "diverged", f"{end} at"]]
        for i in self.order[:_ROWS]:
            kept = np.asarray(ranked.score, float)[i][~ranked.lost[i]]
            spread = f"{kept.std(ddof=1):.2g}" if len(kept) > 1 and np.isfinite(kept).all() else ""
            diverged = (np.asarray(ranked.status)[i] == Status.DIVERGED).sum()
            cells = map(shown, labels[i].values())
            end = f"{ranked.steps[i].max():,}" if pruned[i] else ""
            rows.append([*cells, f"{means[i]:.6g}", spread, str(diverged), end])
        lines = aligned(rows if pruned.any() else [row[:-1] for row in rows])
        return lines + (
            [f"  … and {len(labels) - _ROWS} worse entries"] if len(labels) > _ROWS else []
        )

    def warnings(self) -> Iterator[str]:
        """Warn of scores that are NaN, and of each key whose best value is at the grid's edge."""
        ranked, winner = self.standings, self.order[0]
        if self.unscored:
            yield (
                f"Warning: in {self.unscored} of the runs that diverged the state stayed sound, "
                f"but the last {self.score_name} was NaN. Check for 0/0 or an overflow in it."
            )
        if ranked.pruned[winner] or ranked.lost[winner].all():
            return
        if len(ranked.survivors(np.flatnonzero(~ranked.pruned), 1)) == len(self.order) > 1:
            yield "Warning: all the entries tie, in the objective too."
            return
        best = self.grid.entry_labels()[winner]
        for key, labels in self.grid.labels().items():
            if (
                not (tree.is_number_list(labels) and tree.is_scalar(self.grid.at(0)[key]))
                or best[key] == 0
                or key == PARENT
            ):
                continue
            tried = np.unique(labels)
            margin = len(tried) // 20 if self.grid.is_list else 0
            if len(tried) > 2 and not tried[margin] < best[key] < tried[-1 - margin]:
                side = "smaller" if best[key] <= tried[margin] else "larger"
                where = f"the best {key}, {best[key]:.4g}, is at the edge of the grid"
                yield f"Warning: {where}. Try {side} values."
