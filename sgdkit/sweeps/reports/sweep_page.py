"""A sweep's form in a notebook, and the sections of its report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sgdkit.sweeps.estimates import AGGREGATES
from sgdkit.sweeps.printing import ROWS, Printout, shown
from sgdkit.sweeps.ranking import typical
from sgdkit.sweeps.reports import charts, page
from sgdkit.sweeps.reports.advice import advice
from sgdkit.sweeps.reports.axes import Axis
from sgdkit.sweeps.reports.charts import COLOURS, Chart
from sgdkit.sweeps.reports.page import Markup, tag
from sgdkit.sweeps.scales import Column, is_wide

_MOST_ROWS, _MOST_MARKS, _MOST_CHARTS, _IN_GREY = 200, 1500, 12, 40


def summary(runs: Any) -> list[Markup]:
    printout = Printout(runs)
    remarks = page.remarks([*printout.notes(), *printout.warnings()])
    return [tag("p", printout.heading()), *_tables(printout, ROWS), remarks]


def sections(runs: Any) -> Iterator[Markup]:
    printout, shares = Printout(runs), runs.importance()
    yield tag("p", printout.heading(), kind="about")
    if printout.has_winner:
        yield _winner(printout)
    if remarks := [*printout.notes(), *printout.warnings(), *advice(printout, shares)]:
        yield page.section("What to know", page.remarks(remarks))
    tables = _tables(printout, ROWS)
    if printout.remainder(ROWS):
        longer = page.table(printout.rows(printout.by_score()[:_MOST_ROWS]))
        tables.append(
            page.folded(f"The best {min(len(printout.order), _MOST_ROWS)} settings", longer)
        )
    yield page.section("Ranking", *tables)
    yield from _curves(printout)
    if len(printout.order) > 1:
        if any(shares.values()):
            yield _importance(printout, shares)
        yield _effects(printout, [*shares])
        yield from _budget(printout)


def _tables(printout: Printout, most: int) -> list[Markup]:
    tables = [
        page.table(rows, title.rstrip(":"), printout.has_winner and not i)
        for i, (title, rows) in enumerate(printout.tables(most))
    ]
    rest = printout.remainder(most).strip()
    return tables + [tag("p", rest, kind="about")] * bool(rest)


def _winner(printout: Printout) -> Markup:
    own = printout.finalists or printout
    score = own.estimate() if own is not printout else f"{own.standings.centre[own.order[0]]:.5g}"
    quantity = printout.quantity + " on fresh seeds" * (own is not printout)
    settings = {key: shown(label) for key, label in printout.labels[printout.order[0]].items()}
    lead = (
        tag("strong", f"{score}"),
        f" is the winner's {quantity}" if settings else f" is the {quantity}",
    )
    return tag("div", *lead, page.facts(settings), kind="winner")


def _spread(entries: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many, taken evenly from first to last."""
    return entries[np.linspace(0, len(entries) - 1, min(most, len(entries))).round().astype(int)]


def _curves(printout: Printout) -> Iterator[Markup]:
    runs, order, steps = printout.runs, printout.order, np.asarray(printout.runs.history.steps)
    best, others = order[: len(COLOURS)], _spread(order[len(COLOURS) :], _IN_GREY)
    tables = _curve_tables(printout, np.append(best, others))
    figures = []
    for name, table in [*tables.items()][:_MOST_CHARTS]:
        curves = [typical(runs, own) for own in table]
        is_even = len(steps) < 2 or (steps[-1] - steps[-2]) * len(steps) <= 3 * steps[-1]
        x = Axis(steps[0], steps[-1], not is_even and is_wide(steps, 50))
        chart = Chart(x, charts.curve_axis(curves[: len(best)]))
        for curve in curves[len(best) :]:
            chart.line(steps, curve, "grey")
        chart.band(steps, table[0], COLOURS[0])
        for curve, colour in reversed([*zip(curves, COLOURS, strict=False)]):
            chart.line(steps, curve, colour)
        for entry, curve in zip([*best, *others], curves, strict=True):
            if printout.standings.pruned[entry] and len(
                known := np.flatnonzero(np.isfinite(curve))
            ):
                last = known[-1:][chart.y.shares(curve[known[-1:]]) <= 1]
                chart.marks(steps[last], curve[last], "cross", "grey")
        figures.append(chart.figure(f"{name} against the steps"))
    items = [("line", colour, _name(printout, i)) for i, colour in zip(best, COLOURS, strict=False)]
    items += [("line", "grey", f"{len(others)} other settings, of every rank")] * bool(len(others))
    items += [("cross", "grey", "pruned")] * bool(printout.standings.pruned.any())
    about = "The best settings are in colour." if len(order) > 1 else ""
    if len(runs.seeds) > 1:
        about += (
            f" Each line is the {AGGREGATES[runs.aggregate]} over the seeds, and the band holds"
        )
        about += " 10–90% of the winner's."
    if len(tables) > _MOST_CHARTS:
        about += f" These are the first {_MOST_CHARTS} of {len(tables)} metrics."
    if figures:
        key = charts.legend(items) if len(order) > 1 else ""
        yield page.section("Curves", page.gallery(figures), key, about=about.strip())


def _curve_tables(printout: Printout, entries: np.ndarray) -> dict[str, np.ndarray]:
    """Return each metric that is one number, by entry, seed and record. The score's is first."""
    runs, found = printout.runs, {}
    for name, table in [*(runs.metrics or {}).items(), ("value", runs.history.value)]:
        if np.ndim(table) == runs.value.ndim + 1:
            table = np.asarray(table).reshape(len(printout.order), len(runs.seeds), -1)
            found["objective" if name in found else name] = table[entries].astype(float)
    if "loss" in found and runs._faults:  # A loop's value is its log of that name.
        found.pop("objective" if "objective" in found else "value")
    names = sorted(found, key=printout.score_name.removeprefix("best ").__ne__)
    return {name: found[name] for name in names if np.isfinite(found[name]).any()}


def _name(printout: Printout, entry: int) -> str:
    return ", ".join(f"{key} {shown(label)}" for key, label in printout.labels[entry].items())


def _importance(printout: Printout, shares: dict[str, float]) -> Markup:
    about = (
        "Each bar is the share of the variation in the settings' ranks that a key explains alone. "
        "The rest comes from what keys do together, and from noise."
    )
    about += " Pruned settings rank by how far they got." * bool(printout.standings.pruned.any())
    return page.section("Which keys matter", charts.bars(shares), about=about)


def _effects(printout: Printout, keys: list[str]) -> Markup:
    ranked, maximize = printout.standings, printout.runs.maximize
    entries, lost = _spread(printout.order, _MOST_MARKS), ranked.merits()[0] > 0
    scores, finished = np.asarray(ranked.centre), ~lost & ~ranked.pruned
    y = charts.score_axis(scores[~lost], maximize)
    is_far = ~lost & (np.abs(y.shares(scores) - 0.5) > 0.5)
    scores = np.where(lost, -np.inf if maximize else np.inf, scores)
    kinds = [
        (ranked.pruned & ~lost, "cross", "grey", "pruned, at its last score"),
        (finished & is_far, "triangle", "grey", "off the scale"),
        (finished & ~is_far, "dot", "c0", "finished"),
        (lost, "triangle", "red", "diverged"),
        ((np.arange(len(lost)) == printout.order[0]) & printout.has_winner, "ring", "c1", "winner"),
    ]
    figures, jitter = [], np.random.default_rng(0).uniform(-0.18, 0.18, len(lost))
    for key in keys:
        levels, level_of, is_ordered = column = Column.of(printout.grid, key)
        if len(levels) == 1:
            continue
        if is_ordered:
            chart = Chart(Axis(levels[0], levels[-1], column.is_logarithmic), y)
            x = np.array(levels, float)[level_of]
        else:
            chart, x = Chart(Axis.of_choices([*map(shown, levels)]), y), level_of + jitter
        if is_ordered and not printout.grid.is_list:
            leaders = printout.order[finished[printout.order]]
            leaders = leaders[np.unique(level_of[leaders], return_index=True)[1]]
            chart.line(x[leaders], scores[leaders], "c0")
        for flags, mark, colour, _ in kinds:
            own = entries[flags[entries]]
            chart.marks(x[own], scores[own], mark, colour)
        figures.append(chart.figure(key))
    about = f"Each mark is the {printout.quantity} of one setting"
    about += ", whatever its other keys are." if len(figures) > 1 else "."
    if len(figures) > 1 and not printout.grid.is_list:
        about += " A line joins the best at each value."
    if len(entries) < len(lost):
        about += f" It shows {len(entries):,} of the {len(lost):,} settings, of every rank."
    key = charts.legend(own[1:] for own in kinds if own[0].any())
    return page.section("Each key's effect", page.gallery(figures), key, about=about)


def _budget(printout: Printout) -> Iterator[Markup]:
    ranked, sign = printout.standings, -1 if printout.runs.maximize else 1
    signed = np.where(ranked.pruned | (ranked.merits()[0] > 0), np.inf, sign * ranked.centre)
    costs, count = ranked.steps.sum(1).astype(float), len(signed)
    if printout.runs._chooser == "search":
        spent, best = np.cumsum(costs), np.minimum.accumulate(signed)
        about = "The best score so far, in the order of the search and on its own seeds."
    else:
        sizes = np.unique(np.geomspace(1, count, 60).round().astype(int))
        spent, best = sizes * costs.mean(), np.sort(signed)[[_median_best(count, n) for n in sizes]]
        about = (
            "The median of the best score that a random part of these settings would have found."
        )
    if np.isfinite(best).any():
        x = Axis(spent[np.isfinite(best)][0], spent[-1], is_wide(spent[np.isfinite(best)], 20))
        chart = Chart(x, charts.score_axis(sign * np.unique(best), sign < 0))
        chart.line(spent.repeat(2)[1:], sign * best.repeat(2)[:-1], "c0")
        figure = chart.figure(f"{printout.quantity} against the steps of all runs together")
        yield page.section("What the budget bought", page.gallery([figure]), about=about)


def _median_best(count: int, size: int) -> int:
    """Return the median of the best rank in a sample of this size, drawn without replacement."""
    all_missed = np.cumprod(1 - size / np.arange(count, size - 1, -1))
    return int((all_missed > 0.5).sum())
