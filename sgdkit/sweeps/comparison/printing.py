"""A comparison's printout."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sgdkit.sweeps.estimates import AGGREGATES, Estimate
from sgdkit.sweeps.printing import Printout, aligned, shown
from sgdkit.sweeps.ranking import Standings
from sgdkit.sweeps.result import Sweep


class Line(NamedTuple):
    row: dict[str, Any]  # of the frame
    scores: np.ndarray
    travelling: int
    tuning: Sweep | None

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.row["mean"], self.row["lower"], self.row["upper"])

    @property
    def difference(self) -> Estimate:
        return Estimate(*(self.row[f"difference{end}"] for end in ("", "_lower", "_upper")))


class Leaderboard(NamedTuple):
    lines: dict[Any, Line]  # the best first
    quantity: str
    standings: Standings  # of the test runs, in that order
    one_order: bool  # whether a loader gave all the seeds the same batches
    unit: str
    budget: float
    optimum: float | None
    optimum_error: float
    target: float | None

    def text(self) -> str:
        heading, *notes = (
            textwrap.fill(text, 100) for text in (self.heading(), self.verdict(), *self.notes())
        )
        return "\n".join([heading, *aligned(self.rows()), *notes])

    @property
    def _best(self) -> Line:
        return next(iter(self.lines.values()))

    def heading(self) -> str:
        text = f"Comparison after {self.budget:,.10g} {self.unit}, on {len(self._best.scores)} "
        text += "fresh seeds, with 95% intervals."
        if (how := self.standings.aggregate) != "mean":
            text += f" Each {self.quantity} is the seeds' {AGGREGATES[how]}."
        if self.optimum is not None:
            proof = f", proven to within {self.optimum_error:.1g}" if self.optimum_error else ""
            text += f" The gap is the objective less its optimum, {self.optimum:.6g}{proof}."
        return text

    def rows(self) -> list[list[str]]:
        rows = [["method", self.quantity, "less the best", "settings", "tried", "diverged"]]
        for name, line in self.lines.items():
            row = line.row
            chosen = ", ".join(f"{key} {shown(value)}" for key, value in row["settings"].items())
            cells = f"{line.estimate}", "" if line is self._best else f"{line.difference:+}"
            rows.append([name, *cells, chosen or "as given", *map(str, map(row.get, rows[0][4:]))])
        if self.target is not None:
            costs = [f"{self.unit} to {self.target:g}", *map(_cost, self.lines.values())]
            rows = [[*row, cost] for row, cost in zip(rows, costs, strict=True)]
        return rows

    def verdict(self) -> str:
        """The best of several equal methods is ahead by luck, so each pair gets a share of 5%."""
        (winner, best), *others = self.lines.items()
        if not np.isfinite(best.scores).any():
            return "No method wins: every run diverged, or has no value."
        pairs = max(math.comb(len(self.lines), 2), 1)
        is_beaten, centre = self.standings.is_beaten, AGGREGATES[self.standings.aggregate]
        close = [own[0] for i, own in enumerate(others, 1) if not is_beaten(i, 0, 0.05 / pairs)]
        if self.one_order and others:
            return (
                f"{winner} has the best {centre} on this order of the batches. The loader gives "
                "every seed that one order, so no interval allows for it, and another order may "
                "favour another method. For a verdict, give the data as arrays."
            )
        if not close:
            return f"{winner} wins" + (", by more than chance explains." if others else ".")
        several = f", allowing for {pairs} pairs of methods" if pairs > 1 else ""
        return (
            f"{winner} has the best {centre}, but these seeds cannot tell it apart from "
            f"{' or '.join(close)}{several}."
        )

    def notes(self) -> Iterator[str]:
        if self.target is not None and 0 <= self.target < self.optimum_error:
            yield "The optimum is not known well enough to be sure that a run met the target."
        for name, line in self.lines.items():
            kept, count = line.scores[np.isfinite(line.scores)], len(line.scores)
            if len(kept) < count:
                rest = f" The others' mean is {kept.mean():.3g}." if len(kept) else ""
                yield f"{name} diverged on {count - len(kept)} of {count} seeds.{rest}"
            elif diverged := line.row["diverged"]:
                yield f"{name} diverged on {diverged} of {count} seeds, after its best record."
            if self.one_order and line.row["steps"] < self.budget:
                yield f"{name} took only {line.row['steps']:,} steps."
            if line.travelling:
                yield f"{name} was still travelling late in {line.travelling} of its runs."
            if line.tuning is not None:
                yield from (f"{name}: {text}" for text in Printout(line.tuning).warnings())


def _cost(line: Line) -> str:
    cost, reached = line.row["to_target"], line.row["reached"]
    text = "never" if np.isinf(cost) else f"{cost:,.0f}" if cost >= 100 else f"{cost:.3g}"
    return text + (f" ({reached} of {len(line.scores)})" if 0 < reached < len(line.scores) else "")
