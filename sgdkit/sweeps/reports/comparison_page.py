"""A comparison's form in a notebook, and the sections of its report."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sgdkit.sweeps.estimates import AGGREGATES
from sgdkit.sweeps.ranking import typical
from sgdkit.sweeps.reports import charts, page, sweep_page
from sgdkit.sweeps.reports.axes import Axis
from sgdkit.sweeps.reports.charts import COLOURS, Chart
from sgdkit.sweeps.reports.page import Markup, tag
from sgdkit.sweeps.scales import is_wide


def summary(board: Any) -> list[Markup]:
    remarks = page.remarks([board.verdict(), *board.notes()])
    return [tag("p", board.heading()), _table(board), remarks]


def sections(board: Any, curves: dict[Any, tuple[np.ndarray, np.ndarray]]) -> Iterator[Markup]:
    """`curves` has the budget spent at each of a method's records, and each seed's score there."""
    yield tag("p", board.heading(), kind="about")
    yield tag("div", tag("p", board.verdict(), style="margin-top: 0"), kind="winner")
    yield page.section("Ranking", _table(board), page.remarks(board.notes()))
    colours = dict(zip(board.lines, itertools.cycle(COLOURS)))
    about = (
        f"A line or a ring is the {AGGREGATES[board.standings.aggregate]} over the test seeds. A "
        "band holds 10–90% of them, a dot is one seed, and a bar is a 95% interval."
    )
    figures = page.gallery([_curves(board, curves, colours), _seeds(board, colours)])
    key = charts.legend(("line", colour, name) for name, colour in colours.items())
    yield page.section("On the test seeds", figures, key, about=about)
    tuned = [
        page.folded(name, *sweep_page.sections(line.tuning))
        for name, line in board.lines.items()
        if line.tuning is not None
    ]
    if tuned:
        yield page.section("How each was tuned", *tuned)


def _table(board: Any) -> Markup:
    return page.table(board.rows(), has_winner=not board.standings.lost[0].all())


def _curves(board: Any, curves: dict, colours: dict) -> Markup:
    centres = {name: typical(board.standings, table) for name, (_, table) in curves.items()}
    spent = np.concatenate([own for own, _ in curves.values()])
    y = charts.curve_axis(centres.values())
    chart = Chart(Axis(spent.min(), spent.max(), y.is_log and is_wide(spent, 50)), y)
    for name, (own, table) in reversed(curves.items()):
        chart.band(own, table, colours[name])
        chart.line(own, centres[name], colours[name])
    return chart.figure(f"{board.quantity} against the {board.unit}")


def _seeds(board: Any, colours: dict) -> Markup:
    y = charts.curve_axis(line.scores for line in board.lines.values())
    chart = Chart(Axis.of_choices([*board.lines]), y)
    for place, (name, line) in enumerate(board.lines.items()):
        x, is_kept = place + np.linspace(-0.25, 0, len(line.scores)), np.isfinite(line.scores)
        chart.marks(x[is_kept], line.scores[is_kept], "dot", colours[name])
        chart.marks(x[~is_kept], line.scores[~is_kept], "triangle", "red")
        centre, *ends = line.estimate
        if np.isfinite(centre):
            chart.marks([place + 0.15], [centre], "ring", colours[name])
        if np.isfinite(ends).all():
            chart.line(np.full(2, place + 0.15), np.array(ends), colours[name])
    lost = "; a triangle diverged" * bool(board.standings.lost.any())
    return chart.figure(f"{board.quantity} at the end{lost}")
