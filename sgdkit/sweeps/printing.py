"""A sweep's printout."""

import functools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from sgdkit.core import tree
from sgdkit.core.module import Module, describe
from sgdkit.engine.status import Status
from sgdkit.sweeps.dotted import method_with
from sgdkit.sweeps.estimates import AGGREGATES, Estimate, estimate
from sgdkit.sweeps.faults import Faults, blew_up
from sgdkit.sweeps.grid import PARENT, Grid
from sgdkit.sweeps.ranking import best_first, score_name, standings
from sgdkit.sweeps.scales import Column

ROWS = 8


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


class Printout:
    """The words and the table that describe a sweep, as text and in its report."""

    def __init__(self, runs: Any) -> None:
        self.runs, self.grid, self.order = runs, Grid.of_sweep(runs), best_first(runs)
        self.standings = standings(runs).taken(np.arange(self.grid.count))
        self.labels, self.score_name = self.grid.entry_labels(), score_name(runs)
        self.quantity = f"{AGGREGATES[runs.aggregate]} {self.score_name}"

    def text(self) -> str:
        tables = [[title, *aligned(rows)] for title, rows in self.tables(ROWS)]
        lines = *(line for table in tables for line in table), self.remainder(ROWS)
        return "\n".join(filter(None, [self.heading(), *lines, *self.notes(), *self.warnings()]))

    def heading(self) -> str:
        status, grid, runs = self.standings.status, self.grid, self.runs
        seeds = "seeds" if status.shape[1] > 1 else "seed"
        names = [*(["points"] if grid.is_list else grid.values), seeds]
        sizes = zip((*grid.shape, status.shape[1]), names, strict=True)
        pruned = f" and {count} were pruned" if (count := (status == Status.PRUNED).sum()) else ""
        stopped = f" {count} stopped early." if (count := (status == Status.STOPPED).sum()) else ""
        if count := (status == Status.INTERRUPTED).sum():
            stopped += f" {count} were interrupted, and rank by how far they got."
        return (
            f"Sweep of {method_that_ran(runs.method, grid)}, output {runs.output!r}: "
            f"{' × '.join(f'{n} {name}' for n, name in sizes)}, "
            f"{int(np.max(self.standings.steps)):,} steps; "
            f"{(status == Status.DIVERGED).sum()} of {status.size} runs diverged{pruned}.{stopped} "
            f"The {'highest' if runs.maximize else 'lowest'} {self.quantity} wins."
        )

    @property
    def has_winner(self) -> bool:
        return not (
            self.standings.pruned[self.order[0]] or self.standings.lost[self.order[0]].all()
        )

    @functools.cached_property
    def finalists(self) -> "Printout | None":
        """The printout of the finalists that the sweep still holds."""
        kept = np.flatnonzero(np.array(self.runs._finalists) >= 0)
        if not len(kept):
            return None
        own = Printout(self.runs.finalists)
        own.order = kept
        return own

    @functools.cached_property
    def ties(self) -> list[int]:
        """The entries that the seeds cannot tell from the winner.

        The truly best is ruled out only if some rival beats it by luck, so each rival gets a share
        of 5%, on one side (Gupta, 1965).
        """
        ranked, (winner, *others) = self.standings, self.order
        if len(self.runs.seeds) < 2 or not self.has_winner or self.finalists:
            return []
        is_out = ranked.lost.all(1) | ranked.pruned | ranked.is_far_behind(winner)
        rivals = [i for i in others if not is_out[i]]
        return [i for i in rivals if not ranked.is_beaten(i, winner, 0.1 / max(len(rivals), 2))]

    def tables(self, most: int) -> Iterator[tuple[str, list[list[str]]]]:
        """Yield each table with its title. The first row names the columns."""
        if self.finalists is not None:
            seeds = len(self.finalists.runs.seeds)
            yield (
                f"The finalists, on {seeds} fresh seeds:",
                self.finalists.rows(self.finalists.order),
            )
            yield "The search, on its own seeds:", self.rows(self.by_score()[:most])
        elif self._is_by_setting:
            *others, key = self.grid.values
            entries = np.array([own[0] for own in self._by_setting()])
            yield f"The best {key} for each {' and '.join(others)}:", self.rows(entries)
        else:
            yield "", self.rows(self.order[:most])

    @property
    def _is_by_setting(self) -> bool:
        """Whether the table has each setting's best entry. One left out may then beat one shown."""
        return self.runs._chooser == "tune" and len(self.grid.values) > 1

    def _by_setting(self) -> list[list[int]]:
        """Return the entries that were tuned together, from the best on. The last key was tuned."""
        groups: dict[str, list[int]] = {}  # by their text, since NaN is not equal to itself
        for i in self.order:
            groups.setdefault(repr([*self.labels[i].values()][:-1]), []).append(i)
        return [*groups.values()]

    def by_score(self) -> np.ndarray:
        return self.standings.order(*self.grid.sort_keys())

    def remainder(self, most: int) -> str:
        count = self.grid.count - len([*self.tables(most)][-1][1]) + 1
        kind = "other" if self._is_by_setting else "worse"
        return f"  … and {count:,} {kind} entries" if count else ""

    def rows(self, entries: np.ndarray) -> list[list[str]]:
        ranked, ties = self.standings, set(self.ties)
        centres, lost, pruned = ranked.centre, ranked.lost, ranked.pruned

        def spread(i: int) -> str:
            kept = ranked.score[i][~lost[i]].astype(float)
            return f"{kept.std(ddof=1):.2g}" if len(kept) > 1 and np.isfinite(kept).all() else ""

        columns = [(key, [shown(self.labels[i][key]) for i in entries]) for key in self.grid.values]
        columns += [
            (self.quantity, [f"{centres[i]:.6g}" for i in entries]),
            *[("std", [*map(spread, entries)])] * (len(self.runs.seeds) > 1),
            ("diverged", [str((ranked.status[i] == Status.DIVERGED).sum()) for i in entries]),
        ]
        if pruned.any():
            end = "ended" if (ranked.status == Status.INTERRUPTED).any() else "pruned"
            steps = [f"{ranked.steps[i].max():,}" if pruned[i] else "" for i in entries]
            columns.append((f"{end} at", steps))
        if ties.intersection(entries):
            columns.append(("tied", ["yes" if i in ties else "" for i in entries]))
        return [*map(list, zip(*([name, *cells] for name, cells in columns), strict=True))]

    def estimate(self) -> Estimate:
        """Return the winner's score. The luckiest of several looks too good, so one end widens."""
        scores, count = self.standings.score[self.order[0]].astype(float), len(self.runs.seeds)
        found = estimate(scores, self.runs.aggregate)
        wide = found.at_risk(0.05 / self.grid.count, count)
        return (
            found._replace(lower=wide.lower)
            if self.runs.maximize
            else found._replace(upper=wide.upper)
        )

    def notes(self) -> Iterator[str]:
        own = self.finalists or self
        if own is not self and own.has_winner:
            found = own.estimate()
            text = f"On the fresh seeds the winner's {self.quantity} is {found}"
            yield text + (", with a 95% interval." if found.lower < found.upper else ".")
        if count := len(own.ties):
            kind = "setting" if own is self else "finalist"
            others = f"{count:,} other {kind}s" if count > 1 else f"one other {kind}"
            yield f"These {len(own.runs.seeds)} seeds cannot tell the winner from {others}."
        if fault := (self.runs._faults or Faults()).summary():
            yield fault

    def warnings(self) -> Iterator[str]:
        """Warn of scores that are NaN, and of each key whose best value is at the grid's edge."""
        ranked = self.standings
        if unscored := (
            (np.asarray(self.runs.status) == Status.DIVERGED) & ~blew_up(self.runs)
        ).sum():
            yield (
                f"Warning: in {unscored} of the runs that diverged the state stayed sound, "
                f"but the last {self.score_name} was NaN. Check for 0/0 or an overflow in it."
            )
        if not self.has_winner:
            return
        if self.finalists and (
            lost := self.finalists.standings.lost[self.finalists.order[0]].sum()
        ):
            yield f"Warning: the winner diverged on {lost} of the fresh seeds. Use more seeds."
        if len(ranked.survivors(np.flatnonzero(~ranked.pruned), 1)) == len(self.order) > 1:
            yield "Warning: all the entries tie, in the objective too."
            return
        if self.runs._chooser == "tune":
            yield from self._edges_of_tuning()
        elif self.runs._chooser != "top":
            yield from self._edges()

    def _edges(self) -> Iterator[str]:
        within = "the values tried" if self.runs._chooser == "search" else "the grid"
        for key in self.grid.values:
            column = Column.of(self.grid, key)
            count, level = len(column.levels), column.level_of[self.order[0]]
            if not column.is_ordered or count < 3 or column.levels[level] == 0 or key == PARENT:
                continue
            margin = 0.05 * (self.grid.is_list and count >= 20)
            if not margin < (place := column.places[level]) < 1 - margin:
                yield (
                    f"Warning: the best {key}, {column.levels[level]:.4g}, is at the edge of "
                    f"{within}. Try {'smaller' if place < 0.5 else 'larger'} values."
                )

    def _edges_of_tuning(self) -> Iterator[str]:
        (*others, key), ranked = self.grid.values, self.standings
        for entries in self._by_setting():
            best, tried = self.labels[entries[0]], [self.labels[i][key] for i in entries]
            setting = " and ".join(f"{own} {shown(best[own])}" for own in others)
            name = f"{key} for {setting}" if others else key
            if ranked.lost[entries].all():
                yield f"Warning: every {name} diverged."
            elif len(ranked.survivors(np.array(entries), 1)) == len(entries) > 1:
                yield f"Warning: every {name} ties."
            elif best[key] in (min(tried), max(tried)):
                end = "smallest" if best[key] == min(tried) else "largest"
                yield (
                    f"Warning: the best {name}, {best[key]:.4g}, is the {end} that was tried. The "
                    "score may level off there, or go on improving beyond it."
                )
