"""A comparison's printout."""

import math
import textwrap
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sgdkit.sweeps.comparison import scores
from sgdkit.sweeps.printing import aligned, shown
from sgdkit.sweeps.result import Sweep, table_of


class Line(NamedTuple):
    row: dict[str, Any]  # of the frame
    scores: np.ndarray
    travelling: int
    tuning: Sweep | None


class Leaderboard(NamedTuple):
    lines: dict[Any, Line]  # the best first
    quantity: str
    maximize: bool
    rounding: float  # of a score
    one_order: bool  # whether a loader gave all the seeds the same batches
    unit: str
    budget: float
    optimum: float | None
    optimum_error: float
    target: float | None

    def text(self) -> str:
        heading, *notes = (
            textwrap.fill(text, 100) for text in (self._heading(), self._verdict(), *self._notes())
        )
        return "\n".join([heading, *aligned(self._rows()), *notes])

    @property
    def _best(self) -> Line:
        return next(iter(self.lines.values()))

    def _heading(self) -> str:
        text = f"Comparison after {self.budget:,.10g} {self.unit}, on {len(self._best.scores)} "
        text += "fresh seeds, with 95% intervals."
        if self.optimum is not None:
            proof = f", proven to within {self.optimum_error:.1g}" if self.optimum_error else ""
            text += f" The gap is the objective less its optimum, {self.optimum:.6g}{proof}."
        return text

    def _rows(self) -> list[list[str]]:
        rows = [["method", self.quantity, "less the best", "settings", "tried", "diverged"]]
        for name, line in self.lines.items():
            row = line.row
            apart = _with_margin(row["difference"], row["difference_upper"], "+")
            chosen = ", ".join(f"{key} {shown(value)}" for key, value in row["settings"].items())
            cells = _with_margin(row["mean"], row["upper"]), "" if line is self._best else apart
            rows.append([name, *cells, chosen or "as given", *map(str, map(row.get, rows[0][4:]))])
        if self.target is not None:
            costs = [f"{self.unit} to {self.target:g}", *map(_cost, self.lines.values())]
            rows = [[*row, cost] for row, cost in zip(rows, costs, strict=True)]
        return rows

    def _verdict(self) -> str:
        """The best of several equal methods is ahead by luck, so each pair gets a share of 5%."""
        (winner, best), *others = self.lines.items()
        if not np.isfinite(best.scores).any():
            return "No method wins: every run diverged, or has no value."
        pairs = max(math.comb(len(self.lines), 2), 1)
        close = [name for name, line in others if not self._is_beaten(line, 0.05 / pairs)]
        if self.one_order and others:
            return (
                f"{winner} has the best mean on this order of the batches. The loader gives every "
                "seed that one order, so no interval allows for it, and another order may favour "
                "another method. For a verdict, give the data as arrays."
            )
        if not close:
            return f"{winner} wins" + (", by more than chance explains." if others else ".")
        several = f", allowing for {pairs} pairs of methods" if pairs > 1 else ""
        return (
            f"{winner} has the best mean, but these seeds cannot tell it apart from "
            f"{' or '.join(close)}{several}."
        )

    def _is_beaten(self, line: Line, risk: float) -> bool:
        lost, fewest = ((~np.isfinite(own.scores)).sum() for own in (line, self._best))
        if lost or fewest:
            return bool(lost > fewest)
        apart = scores.difference(line.scores, self._best.scores, risk)
        return bool((-apart.upper if self.maximize else apart.lower) > self.rounding)

    def _notes(self) -> Iterator[str]:
        if self.target is not None and 0 <= self.target < self.optimum_error:
            yield "The optimum is not known well enough to be sure that a run met the target."
        for name, line in self.lines.items():
            kept, count = line.scores[np.isfinite(line.scores)], len(line.scores)
            if len(kept) < count:
                rest = f" The others' mean is {kept.mean():.3g}." if len(kept) else ""
                yield f"{name} diverged on {count - len(kept)} of {count} seeds.{rest}"
            elif diverged := line.row["diverged"]:
                yield f"{name} diverged on {diverged} of {count} seeds, after its best record."
            if line.travelling:
                yield f"{name} was still travelling late in {line.travelling} of its runs."
            if line.tuning is not None:
                yield from (f"{name}: {text}" for text in table_of(line.tuning).warnings())


def _with_margin(mean: float, upper: float, sign: str = "") -> str:
    """The mean, to the second digit of its margin."""
    if not (margin := upper - mean) > 0:
        return f"{mean:{sign}.4g}"
    digits = 2 + math.floor(math.log10(abs(mean) or margin)) - math.floor(math.log10(margin))
    return f"{mean:{sign}.{min(max(digits, 1), 8)}g} ± {margin:.2g}"


def _cost(line: Line) -> str:
    cost, reached = line.row["to_target"], line.row["reached"]
    text = "never" if np.isinf(cost) else f"{cost:,.0f}" if cost >= 100 else f"{cost:.3g}"
    return text + (f" ({reached} of {len(line.scores)})" if 0 < reached < len(line.scores) else "")
