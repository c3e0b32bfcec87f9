"""A grid's scores against two of its keys."""

from typing import Any

import numpy as np

from sgdkit.plot import drawing
from sgdkit.plot.entries import Entries
from sgdkit.sweeps.estimates import AGGREGATES
from sgdkit.sweeps.printing import shown
from sgdkit.sweeps.ranking import score_name

_MOST_TICKS = 8


def heat_map(ax: Any, entries: Entries, keys: list[str], whole: Entries) -> Any:
    """The colours go by rank among the scores of `whole`, so that the good ones differ."""
    runs, columns, chosen = entries.runs, [*map(entries.column, keys)], entries.best_at(keys)
    x, y = (own.level_of for own in columns)
    is_final = ~whole.lost & ~whole.pruned
    table = np.full([len(own.levels) for own in columns[::-1]], np.nan)
    table[y[chosen], x[chosen]] = np.where(is_final, whole.scores, np.nan)[chosen]
    scores = np.unique(whole.scores[is_final & np.isfinite(whole.scores)])
    style = {"cmap": "viridis" if runs.maximize else "viridis_r", "norm": _by_rank(scores)}
    image = ax.imshow(np.ma.masked_invalid(table), origin="lower", aspect="auto", **style)
    label = f"{AGGREGATES[runs.aggregate]} {score_name(runs)}, coloured by rank"
    bar = ax.figure.colorbar(image, ax=ax, label=label)
    if len(scores) > 1:
        ticks = scores[np.unique(np.linspace(0, len(scores) - 1, 6).round().astype(int))]
        bar.set_ticks(ticks, labels=[f"{own:.4g}" for own in ticks])
    for axis, key, column in zip((ax.xaxis, ax.yaxis), keys, columns, strict=True):
        places = range(0, len(column.levels), -(-len(column.levels) // _MOST_TICKS))
        texts = [f"{v:.3g}" if isinstance(v, float) else shown(v) for v in column.levels]
        axis.set_ticks(places, [texts[i] for i in places])
        axis.set_label_text(key)
    drawing.slant(ax, [own.get_text() + "  " for own in ax.get_xticklabels()])
    if is_final[best := entries.order[0]]:
        ax.plot(x[best], y[best], "*", color="w", markeredgecolor="k", markersize=12)
    marks = {
        "▲ diverged": (whole.lost, "^", "C3"),
        "× pruned": (whole.pruned & ~whole.lost, "x", "0.4"),
    }
    found = {text: chosen[own[0][chosen]] for text, own in marks.items() if own[0][chosen].any()}
    for text, own in found.items():
        ax.plot(x[own], y[own], marks[text][1], color=marks[text][2], markersize=4)
    drawing.note(ax, entries.note(keys), "   ".join(found))
    return ax


def _by_rank(scores: np.ndarray) -> Any:
    if len(scores) < 2:
        return None
    ranks = np.linspace(0, 1, len(scores))
    both = lambda own: np.interp(own, scores, ranks), lambda own: np.interp(own, ranks, scores)
    return drawing.matplotlib("colors").FuncNorm(both, scores[0], scores[-1])
