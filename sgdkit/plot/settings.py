"""A sweep's final scores against its settings."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.plot.drawing import axes_or_new, draw_band, finish, log_if_wide
from sgdkit.sweeps.ranking import score_name
from sgdkit.sweeps.result import Sweep, best_first, grid_of, standings


def sensitivity(runs: Any, key: Any = None, ax: Any = None, *, label: str | None = None) -> Any:
    """The final score against one grid key, or as a heat map against two.

    For a list of points, as from `random_grid`, it draws a panel for each key and returns an array
    of axes, unless `key` names one.

    Args:
        runs: A `Sweep`, or for one key a dict of them by name.
        key: One key or two; by default all of the grid's. Any others take their best value.
        ax: By default, new axes.
        label: For the legend.

    >>> runs = sk.sweep(sk.Objective(lambda x: x @ x), sk.GradientDescent(),
    ...                 {"step_size": [0.01, 0.1]}, x0=jnp.ones(2), steps=20)
    >>> sk.plot.sensitivity(runs).get_xlabel()
    'step_size'
    """
    if not isinstance(key, str | list | tuple | None):
        key, ax = None, key
    if isinstance(runs, Sweep) and grid_of(runs).is_list:
        return _against_each_key(runs, key, ax)
    named = runs if isinstance(runs, Mapping) else {label: runs}
    prepared = {name: _marginal(one, key) for name, one in named.items()}
    ax = axes_or_new(ax)
    for name, (keys, ticks, scores) in prepared.items():
        quantity = score_name(named[name])
        if len(keys) == 2:
            return _heat_map(ax, keys, ticks, scores.mean(-1), named[name])
        numeric = all(isinstance(tick, int | float) for tick in ticks[0])
        order = np.argsort(ticks[0]) if numeric else np.arange(len(scores))
        x = np.asarray(ticks[0])[order]
        line = draw_band(ax, x, scores[order].T, name, marker=".")
        lost = ~np.isfinite(scores[order]).all(1)
        if lost.any():
            style = {"color": line.get_color(), "transform": ax.get_xaxis_transform()}
            ax.plot(x[lost], np.full(lost.sum(), 0.98), "x", label="diverged", **style)
        if numeric:
            ax.set_xscale(log_if_wide(x))
    all_keys = dict.fromkeys(keys[0] for keys, _, _ in prepared.values())
    everything = np.concatenate([scores.ravel() for _, _, scores in prepared.values()])
    ax.set(xlabel=" or ".join(all_keys), ylabel=quantity, yscale=log_if_wide(everything, 30))
    return finish(ax, everything)


def _against_each_key(runs: Sweep, key: Any, axes: Any) -> Any:
    keys = list(runs.grid) if key is None else [key] if isinstance(key, str) else list(key)
    if not set(keys) <= set(runs.grid):
        raise ValueError(f"key must name some of the grid's keys, {[*runs.grid]}, but got {key!r}.")
    if axes is None:
        options = {"figsize": (3.8 * len(keys), 3.5), "sharey": True, "layout": "constrained"}
        axes = checks.extra("matplotlib.pyplot", "sgdkit[plot]").subplots(1, len(keys), **options)[
            1
        ]
    if np.size(axes) != len(keys):
        raise ValueError(f"ax must hold one axes for each of the keys {keys}.")
    means, labels = np.asarray(runs.score, float).mean(-1), grid_of(runs).entry_labels()
    pruned, lost = standings(runs).pruned, standings(runs).lost.any(1)
    for ax, name in zip(np.ravel(axes), keys, strict=True):
        x = np.array([entry[name] for entry in labels])
        numeric = x.dtype.kind in "if" and len(set(x)) > 4
        order = np.argsort(x, kind="stable")
        x = x if numeric else x.astype(str)
        ax.plot(x[order], np.full(len(x), np.nan))  # This puts named values in order.
        kinds = (~pruned, "finished", "o", "C0"), (pruned, "pruned (last score)", "x", "0.5")
        for chosen, text, marker, colour in kinds:
            if (chosen := chosen & ~lost).any():
                ax.plot(x[chosen], means[chosen], marker, color=colour, label=text)
        if lost.any():
            style = {"color": "C3", "transform": ax.get_xaxis_transform(), "label": "diverged"}
            ax.plot(x[lost], np.full(lost.sum(), 0.02 if runs.maximize else 0.98), "^", **style)
        ax.set(xlabel=name, ylabel=score_name(runs), yscale=log_if_wide(means, 30))
        if numeric:
            ax.set_xscale(log_if_wide(x, 50))
        else:
            ax.margins(x=0.3)
        finish(ax, means)
    return axes


def _marginal(runs: Sweep, key: Any) -> tuple[list[str], list, np.ndarray]:
    checks.instance("runs", runs, Sweep, "sk.sweep(...)")
    names = list(runs.grid)
    keys = names if key is None else [key] if isinstance(key, str) else list(key)
    if not 1 <= len(keys) <= 2 or not set(keys) <= set(names):
        raise ValueError(f"key must name one or two of the grid's keys, {names}, but got {key!r}.")
    if grid_of(runs).is_list:
        raise ValueError("runs is a dict, but a sweep over a list of points is drawn on its own.")
    axes = [names.index(name) for name in keys]
    scores = np.moveaxis(np.asarray(runs.score, float), axes, range(len(axes)))
    scores = scores.reshape(*scores.shape[: len(axes)], -1, scores.shape[-1])
    ranks = np.argsort(best_first(runs)).reshape(runs.score.shape[:-1])
    ranks = np.moveaxis(ranks, axes, range(len(axes))).reshape(scores.shape[:-1])
    best = ranks.argmin(-1)[..., None, None]
    return (
        keys,
        [grid_of(runs).labels()[name] for name in keys],
        np.take_along_axis(scores, best, -2)[..., 0, :],
    )


def _heat_map(ax: Any, keys: list[str], ticks: list, means: np.ndarray, runs: Sweep) -> Any:
    image = ax.imshow(
        np.ma.masked_invalid(means.T), origin="lower", aspect="auto", norm=log_if_wide(means)
    )
    ax.figure.colorbar(image, ax=ax, label=f"mean {score_name(runs)} (blank: diverged)")
    for axis, key, values in zip((ax.xaxis, ax.yaxis), keys, ticks, strict=True):
        shown = range(0, len(values), -(-len(values) // 8))
        texts = [f"{values[i]:.3g}" if isinstance(values[i], float) else values[i] for i in shown]
        axis.set_ticks(shown, texts)
        axis.set_label_text(key)
    if np.isfinite(means).any():
        best = np.unravel_index(best_first(runs)[0], runs.score.shape[:-1])
        ax.plot(*(best[[*runs.grid].index(key)] for key in keys), "w*")
    return ax
