"""Plots of results, with matplotlib. Each takes the axes to draw on, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks, tree
from sgdkit.problems.linear.structure import Coefficients
from sgdkit.run.path import Path
from sgdkit.run.solution import Solution
from sgdkit.run.sweeps.result import Sweep, grid_labels
from sgdkit.theory.guarantees import Guarantee

__all__ = ["convergence", "path", "sensitivity"]

_MOST_CURVES = 8


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return checks.extra("matplotlib.pyplot", "sgdkit[plot]").subplots(layout="constrained")[1]


def _band(ax: Any, x: Any, values: np.ndarray, label: str | None, **style: Any) -> Any:
    """The mean over the first axis, shaded from its 10th to its 90th percentile."""
    values = np.where(np.isfinite(values), values, np.nan)
    (line,) = ax.plot(x, values.mean(0), label=label, **style)
    if len(values) > 1:
        low, high = np.percentile(values, [10, 90], axis=0)
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def _log_if_wide(values: Any, ratio: float = 10) -> str:
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    wide = values.size and values.min() > 0 and values.max() >= ratio * values.min()
    return "log" if wide else "linear"


def _curves(result: Any, label: str | None, only_best: bool) -> list[tuple[Any, np.ndarray]]:
    checks.instance("results", result, Solution | Sweep, "sk.solve(problem)")  # type: ignore[arg-type]
    values = np.asarray(result.history.value, float)
    if isinstance(result, Solution):
        return [(label, values[None])]
    entries = list(np.ndindex(values.shape[:-2]))
    if only_best:
        entries = [result.best_index[:-1]]
    elif len(entries) > _MOST_CURVES:
        means = np.asarray(result.score).reshape(len(entries), -1).mean(1)
        entries = [entries[i] for i in sorted(np.argsort(means)[:_MOST_CURVES])]
    curves, labels = [], grid_labels(result)
    for index in entries:
        cells = [
            (key, labels[axis][i])
            for axis, (key, i) in enumerate(zip(result.grid, index, strict=True))
        ]
        parts = [
            f"{k.split('.')[-1]} {v:.3g}" if isinstance(v, float) else str(v) for k, v in cells
        ]
        curves.append((", ".join([label, *parts] if label else parts) or None, values[index]))
    return curves


def convergence(
    results: Any,
    ax: Any = None,
    *,
    optimum: Any = None,
    bound: Any = None,
    label: str | None = None,
) -> Any:
    """The objective against the steps, with bands over seeds.

    Args:
        results: A `Solution`; a `Sweep`, of which the best eight entries are drawn; or a dict of
            either by name, with each sweep's best entry.
        ax: By default, new axes.
        optimum: If given, value − optimum is drawn.
        bound: A guarantee from `sk.theory`, or a function of the steps, drawn dashed. It needs
            `optimum`.
        label: For the legend.

    >>> problem = sk.Objective(lambda x: x @ x)
    >>> solution = sk.solve(problem, sk.GradientDescent(0.1), x0=jnp.ones(2), steps=20)
    >>> sk.plot.convergence(solution, optimum=0.0).get_ylabel()
    'value − optimum'
    """
    if bound is not None and optimum is None:
        raise ValueError("bound is a bound on value − optimum, so optimum is needed too.")
    ax, drawn = _axes(ax), []
    named = results if isinstance(results, Mapping) else {label: results}
    for name, result in named.items():
        for text, values in _curves(result, name, only_best=len(named) > 1):
            steps = np.asarray(result.history.steps)
            drawn.append(values - (0.0 if optimum is None else float(optimum)))
            line = _band(ax, steps, drawn[-1], text)
    if bound is not None:
        if isinstance(bound, Guarantee) and bound.quantity != "gap":
            raise ValueError(f"bound is on the {bound.quantity}, but this plot shows the gap.")
        at = bound.at if isinstance(bound, Guarantee) else bound
        heights = [float(at(int(count))) for count in steps]
        # A bound that holds only at some counts has no neighbours to draw a line to.
        style = {"color": line.get_color(), "marker": "v" if np.isnan(heights).any() else None}
        ax.plot(steps, heights, "--", label=f"{label or ''} bound".strip(), **style)
    everything = np.concatenate([values.ravel() for values in drawn])
    ax.set_xscale("log")
    if optimum is not None and (everything > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_yscale(_log_if_wide(everything))
    ax.set(xlabel="steps", ylabel="value" if optimum is None else "value − optimum")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def sensitivity(runs: Any, key: Any = None, ax: Any = None, *, label: str | None = None) -> Any:
    """The final score against one grid key, or as a heat map against two.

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
    named = runs if isinstance(runs, Mapping) else {label: runs}
    prepared = {name: _marginal(one, key) for name, one in named.items()}
    ax = _axes(ax)
    for name, (keys, ticks, scores) in prepared.items():
        one = named[name]
        quantity = "value" if np.array_equal(one.score, one.value) else "score"
        if len(keys) == 2:
            return _heat_map(ax, keys, ticks, scores.mean(-1), quantity)
        numeric = all(isinstance(tick, int | float) for tick in ticks[0])
        order = np.argsort(ticks[0]) if numeric else np.arange(len(scores))
        x = np.asarray(ticks[0])[order]
        line = _band(ax, x, scores[order].T, name, marker=".")
        lost = ~np.isfinite(scores[order]).all(1)
        if lost.any():
            style = {"color": line.get_color(), "transform": ax.get_xaxis_transform()}
            ax.plot(x[lost], np.full(lost.sum(), 0.98), "x", label="diverged", **style)
        if numeric:
            ax.set_xscale(_log_if_wide(x))
    all_keys = dict.fromkeys(keys[0] for keys, _, _ in prepared.values())
    everything = np.concatenate([scores.ravel() for _, _, scores in prepared.values()])
    ax.set(xlabel=" or ".join(all_keys), ylabel=quantity, yscale=_log_if_wide(everything))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax


def _marginal(runs: Sweep, key: Any) -> tuple[list[str], list, np.ndarray]:
    checks.instance("runs", runs, Sweep, "sk.sweep(...)")
    names = list(runs.grid)
    keys = names if key is None else [key] if isinstance(key, str) else list(key)
    if not 1 <= len(keys) <= 2 or not set(keys) <= set(names):
        raise ValueError(f"key must name one or two of the grid's keys, {names}, but got {key!r}.")
    axes = [names.index(name) for name in keys]
    scores = np.moveaxis(np.asarray(runs.score, float), axes, range(len(axes)))
    scores = scores.reshape(*scores.shape[: len(axes)], -1, scores.shape[-1])
    best = scores.mean(-1).argmin(-1)[..., None, None]
    return (
        keys,
        [grid_labels(runs)[a] for a in axes],
        np.take_along_axis(scores, best, -2)[..., 0, :],
    )


def _heat_map(ax: Any, keys: list[str], ticks: list, means: np.ndarray, quantity: str) -> Any:
    image = ax.imshow(
        np.ma.masked_invalid(means.T), origin="lower", aspect="auto", norm=_log_if_wide(means)
    )
    ax.figure.colorbar(image, ax=ax, label=f"mean {quantity} (blank: diverged)")
    for axis, key, values in zip((ax.xaxis, ax.yaxis), keys, ticks, strict=True):
        shown = range(0, len(values), -(-len(values) // 8))
        texts = [f"{values[i]:.3g}" if isinstance(values[i], float) else values[i] for i in shown]
        axis.set_ticks(shown, texts)
        axis.set_label_text(key)
    if np.isfinite(means).any():
        ax.plot(*np.unravel_index(means.argmin(), means.shape), "w*")
    return ax


def path(result: Path, ax: Any = None, *, names: Any = None) -> Any:
    """Each coefficient along a regularisation path, with `names` in the legend if given.

    >>> problem = sk.LinearModel(jnp.eye(2), [4.0, 2.0], sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1.0))
    >>> len(sk.plot.path(sk.path(problem, values=5)).lines)
    2
    """
    checks.instance("result", result, Path, "sk.path(problem)")
    leaves = tree.floats(result.x.coef if isinstance(result.x, Coefficients) else result.x)
    coefficients = np.hstack([np.reshape(leaf, (len(result.values), -1)) for leaf in leaves])
    used = np.flatnonzero(coefficients.any(0))
    ax = _axes(ax)
    lines = ax.plot(result.values, coefficients[:, used])
    ax.set(
        xlabel=result.key.split(".")[-1], ylabel="coefficient", xscale=_log_if_wide(result.values)
    )
    if names is not None:
        ax.legend(lines, np.asarray(names)[used], fontsize="small")
    return ax
