"""What the plots share: axes, bands, scales and legends."""

from typing import Any

import numpy as np

from sgdkit.core import checks

_BAND = "10–90% of seeds"


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    return checks.extra("matplotlib.pyplot", "sgdkit[plot]").subplots(layout="constrained")[1]


def draw_band(
    ax: Any, x: Any, values: np.ndarray, label: str | None, floor: float | None = None, **style: Any
) -> Any:
    """The mean over the first axis, shaded from its 10th to its 90th percentile.

    Nothing is drawn below `floor`, since a log scale would cut a band apart where it reaches 0.
    """
    values, floor = np.where(np.isfinite(values), values, np.nan), floor or -np.inf
    if np.isfinite(values.mean(0)).sum() < 4:  # A line through one point draws nothing.
        style.setdefault("marker", "o")
    (line,) = ax.plot(x, np.maximum(values.mean(0), floor), label=label, **style)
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
        patches = checks.extra("matplotlib.patches", "sgdkit[plot]")
        once[_BAND] = patches.Patch(color="0.5", alpha=0.3, linewidth=0)
    if once:
        ax.legend(once.values(), once.keys(), fontsize="small")
    return ax


def log_if_wide(values: Any, ratio: float = 10) -> str:
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    wide = values.size and values.min() > 0 and values.max() >= ratio * values.min()
    return "log" if wide else "linear"
