"""What the plots share: axes, bands, scales and legends."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.sweeps.ranking import typical
from sgdkit.sweeps.result import Sweep
from sgdkit.sweeps.scales import is_wide

_BAND = "10–90% of seeds"


def matplotlib(module: str) -> Any:
    return checks.extra(f"matplotlib.{module}", "sgdkit[plot]")


def by_name(argument: str, results: Any, label: str | None) -> Mapping:
    """Return a dict of results as it is, or one result under its label."""
    if isinstance(results, Mapping) and not results:
        raise ValueError(f"{argument} is an empty dict. Give at least one result to draw.")
    return results if isinstance(results, Mapping) else {label: results}


def axes_or_new(ax: Any) -> Any:
    return matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def panels_or_new(axes: Any, count: int, **shared: Any) -> Any:
    """Return the given axes, or so many new ones in rows of at most four."""
    if axes is not None:
        if np.size(axes) != count:
            raise ValueError(f"ax must hold one axes for each of the {count} panels.")
        return axes
    rows = -(-count // 4)
    columns = -(-count // rows)
    size = {"figsize": (4.2 * columns, 3.6 * rows)} if count > 1 else {}
    options = {"layout": "constrained", "squeeze": False, **size, **shared}
    axes = matplotlib("pyplot").subplots(rows, columns, **options)[1].ravel()
    for spare in axes[count:]:
        spare.remove()
    return axes[:count]


def draw_band(
    ax: Any,
    x: Any,
    values: np.ndarray,
    label: str | None,
    floor: float | None = None,
    runs: Any = None,
    **style: Any,
) -> Any:
    """Draw the mean over the first axis, or the aggregate of `runs`, with a band of 10–90%.

    Nothing is drawn below `floor`, since a log scale would cut a band apart where it reaches 0.
    """
    values, floor = np.where(np.isfinite(values), values, np.nan), floor or -np.inf
    centre = typical(runs, values) if isinstance(runs, Sweep) else values.mean(0)
    if np.isfinite(centre).sum() < 4:  # A line through one point draws nothing.
        style.setdefault("marker", "o")
    (line,) = ax.plot(x, np.maximum(centre, floor), label=label, **style)
    if len(values) > 1:
        low, high = np.maximum(np.percentile(values, [10, 90], axis=0), floor)
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0, gid=_BAND)
    return line


def finish(ax: Any, values: np.ndarray) -> Any:
    if not np.isfinite(values).any():
        text = "Nothing to draw: every run diverged, or has no values."
        ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    if ax.get_xscale() == "log":
        ax.tick_params("x", which="minor", labelbottom=False)
    handles, labels = ax.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    if any(band.get_gid() == _BAND for band in ax.collections):
        once[_BAND] = matplotlib("patches").Patch(color="0.5", alpha=0.3, linewidth=0)
    if once:
        order = sorted(
            once, key=lambda text: text.startswith(("diverged", "pruned", "off ", _BAND))
        )
        # The upper and lower edges are for the marks of runs that have no place on the scale.
        ax.legend(
            [*map(once.get, order)], order, fontsize="small", bbox_to_anchor=(0, 0.05, 1, 0.88)
        )
    return ax


def log_if_wide(values: Any, ratio: float = 10) -> str:
    return "log" if is_wide(values, ratio) else "linear"


def note(ax: Any, *lines: str) -> None:
    """Say above the axes what they leave out. A title of the user's own replaces it."""
    if text := "\n".join(textwrap.fill(line, 52) for line in lines if line):
        ax.set_title(text, fontsize="small")


def slant(ax: Any, texts: list[str]) -> None:
    """Slant the labels of the horizontal axis, if side by side they would collide."""
    room = ax.get_position().width * ax.figure.get_figwidth() * 72 / 8  # in characters
    if len(set(texts)) * (max(map(len, texts)) + 1) > room:
        for own in ax.get_xticklabels():
            own.set(rotation=40, horizontalalignment="right", rotation_mode="anchor")
