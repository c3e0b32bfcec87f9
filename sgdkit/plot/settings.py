"""A sweep's final scores against its settings."""

import itertools
from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.plot import drawing
from sgdkit.plot.entries import Entries
from sgdkit.plot.heat_map import heat_map
from sgdkit.sweeps.aligning import labelled_alike
from sgdkit.sweeps.printing import shown
from sgdkit.sweeps.ranking import score_name
from sgdkit.sweeps.result import Sweep, grid_of
from sgdkit.sweeps.scales import Column, telling_range

_MOST_PARTS = 12  # lines or panels
_MARKS = {  # for the entries that have no final score to show
    "pruned (last score)": {"marker": "x", "color": "0.5"},
    "diverged": {"marker": "^", "color": "C3"},
    "off the scale": {"marker": "^", "color": "0.5", "fillstyle": "none"},
}


def sensitivity(
    runs: Any,
    key: Any = None,
    ax: Any = None,
    *,
    label: str | None = None,
    by: str | None = None,
    panels: str | None = None,
) -> Any:
    """The final score against one grid key, or as a heat map against two.

    On a grid, each point is the best over the keys that are not shown. For a list of points, as
    from a `Search`, all are drawn, with a panel for each key. With panels it returns their axes.

    Args:
        runs: A `Sweep`, or for one key a dict of them by name.
        key: One key or two; by default all that `by` and `panels` leave.
        ax: By default, new axes. For panels, one for each.
        label: For the legend.
        by: A key with a line for each of its values. A star marks the best of each.
        panels: A key with a panel for each of its values.

    >>> runs = sk.sweep(sk.Objective(lambda x: x @ x), sk.GradientDescent(),
    ...                 {"step_size": [0.01, 0.1]}, x0=jnp.ones(2), steps=20)
    >>> sk.plot.sensitivity(runs).get_xlabel()
    'step_size'
    """
    if not isinstance(key, str | list | tuple | None):
        key, ax = None, key
    named = drawing.by_name("runs", runs, label)
    for own in named.values():
        checks.instance("runs", own, Sweep, "sk.sweep(...)")
    grids = dict(zip(named, labelled_alike([*map(grid_of, named.values())]), strict=True))
    sweeps = {name: Entries.of(own)._replace(grid=grids[name]) for name, own in named.items()}
    keys = {name: _keys(own, key, by, panels) for name, own in sweeps.items()}
    (name, entries), *others = sweeps.items()
    if others and (panels or max(map(len, keys.values())) > 1):
        raise ValueError(
            "runs is a dict, whose sweeps share one plot. Name one key, and no panels."
        )
    if others:
        parts = [(own, keys[name][0], name) for name, own in sweeps.items()]
        return _against_one_key(drawing.axes_or_new(ax), parts, by, [*sweeps.values()])
    is_map = len(keys[name]) == 2 and not entries.grid.is_list and by is None
    if panels and len(keys[name]) > 1 and not is_map:
        raise ValueError(f"With panels, key must name one of {keys[name]}.")
    views: list[tuple[Entries, Any]]
    if is_map:
        views = [(own, keys[name]) for own in (entries.split(panels) if panels else [entries])]
    elif panels:
        views = [(own, keys[name][0]) for own in entries.split(panels)]
    else:
        views = [(entries, own) for own in keys[name]]
    axes = drawing.panels_or_new(ax, len(views), sharey=not is_map)
    for i, (own_ax, (own, own_key)) in enumerate(zip(np.ravel(axes), views, strict=True)):
        if is_map:
            heat_map(own_ax, own, own_key, entries)
        else:
            _against_one_key(own_ax, [(own, own_key, name)], by, [entries])
        if i and own_ax.get_legend() and _legend(own_ax) <= _legend(np.ravel(axes)[0]):
            own_ax.get_legend().remove()
    return axes if ax is not None or panels or len(views) > 1 else axes[0]


def _legend(ax: Any) -> set[str]:
    return set(ax.get_legend_handles_labels()[1])


def _keys(entries: Entries, key: Any, by: Any, panels: Any) -> list[str]:
    names = [*entries.grid.values]
    for argument, own in {"by": by, "panels": panels}.items():
        if own is not None and own not in names:
            raise ValueError(f"{argument} must name one of the grid's keys, {names}, not {own!r}.")
        if own is not None and (count := len(entries.column(own).levels)) > _MOST_PARTS:
            raise ValueError(
                f"{argument}={own!r} has {count} values, and at most {_MOST_PARTS} can be told "
                "apart. Choose some with runs.where."
            )
    free = [name for name in names if name not in (by, panels)]
    keys = free if key is None else [key] if isinstance(key, str) else [*key]
    if not keys or not set(keys) <= set(free) or (by is not None and by == panels):
        raise ValueError(
            f"key must name one or two of the grid's keys, {names}, but got {key!r}."
            + " key, by and panels must all differ." * bool(by or panels)
        )
    return keys


def _against_one_key(ax: Any, parts: list[tuple], by: str | None, whole: list[Entries]) -> Any:
    """Each part is some entries, their key and their name. `whole` sets the scale."""
    notes = []
    rows = itertools.cycle([0.02, 0.04, 0.06])  # so that no line's marks hide another's
    columns = [entries.column(key) for entries, key, _ in parts]
    is_ordered = all(own.is_ordered for own in columns)
    low, high, is_log = _scale(whole, parts[0][1], by)
    for entries, key, name in parts:
        for own in entries.split(by) if by else [entries]:
            text = ", ".join(filter(None, [name, by and own.title(by)])) or None
            column = own.column(key)._replace(is_ordered=is_ordered)
            _draw(ax, own, key, column, text, (low, high), by is not None, next(rows))
        notes.append(entries.note([key, by]))
    ax.set(
        xlabel=" or ".join(dict.fromkeys(key for _, key, _ in parts)),
        ylabel=" or ".join(dict.fromkeys(score_name(own.runs) for own in whole)),
    )
    _label(ax, columns)
    ax.set_yscale("log" if is_log else "linear")
    scores = np.concatenate([own.scores[~own.lost] for own in whole])
    if ((scores < low) | (scores > high)).any() and high > low:
        margin = (high / low) ** 0.08 if is_log else 0.08 * (high - low)
        ax.set_ylim(*((low / margin, high * margin) if is_log else (low - margin, high + margin)))
    drawing.note(ax, *dict.fromkeys(notes))
    return drawing.finish(ax, scores)


def _scale(whole: list[Entries], key: str, by: str | None) -> tuple[float, float, bool]:
    """The axis tells the good scores apart, and holds the best of every line."""
    scores = np.concatenate([own.scores[~own.lost] for own in whole])
    low, high, is_log = telling_range(scores, whole[0].runs.maximize)
    lines = [own for entries in whole for own in (entries.split(by) if by else [entries])]
    best = [
        own.scores[own.order[0]] for own in lines if len(own.order) and not own.lost[own.order[0]]
    ]
    return min([low, *best]), max([high, *best]), is_log


def _draw(
    ax: Any,
    entries: Entries,
    key: str,
    column: Column,
    label: str | None,
    ends: tuple,
    has_star: bool,
    row: float,
) -> None:
    runs, scores = entries.runs, entries.scores
    x = np.array(column.levels if column.is_ordered else [*map(shown, column.levels)])
    ax.xaxis.update_units(x)  # This puts named values in order.
    x, is_line = x[column.level_of], entries.is_curve([key])
    chosen = entries.best_at([key]) if is_line else entries.order
    lost, pruned = entries.lost[chosen], entries.pruned[chosen]
    if is_line:
        table = np.where(pruned[:, None], np.nan, entries.by_seed[chosen]).T
        line = drawing.draw_band(ax, x[chosen], table, label, None, runs, marker=".")
    else:
        own = chosen[~lost & ~pruned]
        (line,) = ax.plot(x[own], scores[own], "o", alpha=0.7, label=label or "finished")
    is_far = ~lost & ((scores[chosen] < ends[0]) | (scores[chosen] > ends[1]))
    kinds = pruned & ~lost & ~is_far, lost, is_far & (not is_line or pruned)
    for (text, style), flags in zip(_MARKS.items(), kinds, strict=True):
        own, y = chosen[flags], scores[chosen[flags]]
        if flags is not kinds[0]:
            y = np.full(len(own), row if runs.maximize else 1 - row)
            style = style | {"transform": ax.get_xaxis_transform()}
        if len(own):
            colour = {"color": line.get_color()} if label else {}
            ax.plot(x[own], y, linestyle="", label=text, **style | colour)
    if has_star and len(best := entries.order[:1]) and not (entries.lost | entries.pruned)[best]:
        ax.plot(x[best], scores[best], "*", color=line.get_color(), markersize=13)


def _label(ax: Any, columns: list[Column]) -> None:
    if all(own.is_ordered for own in columns):
        ax.set_xscale("log" if any(own.is_logarithmic for own in columns) else "linear")
        levels = sorted({level for own in columns for level in own.levels})
        if (
            len(levels) <= 5
            and np.diff(Column(levels, np.arange(len(levels)), True).places).min(initial=1) > 0.15
        ):
            ax.set_xticks(levels, [*map(shown, levels)])
    else:
        ax.margins(x=0.3 / max(len(columns[0].levels) - 1, 1))
        drawing.slant(ax, [shown(level) for own in columns for level in own.levels])
