"""Plots of results, with matplotlib. Each takes the axes to draw on, and returns them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.run.paths.result import Path, flat_coefficients, is_numbers, mean_and_error
from sgdkit.run.solution import Solution
from sgdkit.run.sweeps.result import Sweep, best_first, grid_of, score_name, standings
from sgdkit.theory.guarantees import Guarantee

__all__ = ["convergence", "path", "sensitivity", "validation"]

_MOST_CURVES = 8
_BAND = "10–90% of seeds"
_IN_GREY = "_other pruned entries"  # matplotlib leaves a label with an underscore out of the legend


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    return checks.extra("matplotlib.pyplot", "sgdkit[plot]").subplots(layout="constrained")[1]


def _band(ax: Any, x: Any, values: np.ndarray, label: str | None, **style: Any) -> Any:
    """The mean over the first axis, shaded from its 10th to its 90th percentile."""
    values = np.where(np.isfinite(values), values, np.nan)
    if np.isfinite(values.mean(0)).sum() < 4:  # A line through one point draws nothing.
        style.setdefault("marker", "o")
    (line,) = ax.plot(x, values.mean(0), label=label, **style)
    if len(values) > 1:
        low, high = np.percentile(values, [10, 90], axis=0)
        ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0, gid=_BAND)
    return line


def _finish(ax: Any, values: np.ndarray) -> Any:
    if not np.isfinite(values).any():
        text = "Nothing to draw: every run diverged, or has no values."
        ax.text(0.5, 0.5, text, ha="center", transform=ax.transAxes)
    if ax.get_xscale() == "log":
        ax.tick_params("x", which="minor", labelbottom=False)
    handles, labels = ax.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    if bands := [band for band in ax.collections if band.get_gid() == _BAND]:
        once[_BAND] = bands[0]
    if once:
        ax.legend(once.values(), once.keys(), fontsize="small")
    return ax


def _log_if_wide(values: Any, ratio: float = 10) -> str:
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    wide = values.size and values.min() > 0 and values.max() >= ratio * values.min()
    return "log" if wide else "linear"


def _curves(result: Any, label: str | None, only_best: bool, metric: str | None) -> list[tuple]:
    """The label, the values by seed and record, and whether it was pruned; best first."""
    checks.instance("results", result, Solution | Sweep, "sk.solve(problem)")  # type: ignore[arg-type]
    metrics = result.metrics or {} if isinstance(result, Sweep) else {}
    if metric is not None and metric not in metrics:
        raise ValueError(
            f"metric={metric!r} was not recorded; the sweep's metrics are {[*metrics]}."
        )
    values = np.asarray(result.history.value if metric is None else metrics[metric], float)
    if isinstance(result, Solution):
        return [(label, values[None], False)]
    values, labels = values.reshape(-1, *values.shape[-2:]), grid_of(result).entry_labels()
    pruned = standings(result).pruned
    order = best_first(result)[: 1 if only_best else None]
    named = _MOST_CURVES // 2 if pruned.any() else _MOST_CURVES
    curves = []
    for i in sorted(order[:named]):
        parts = [
            f"{key.split('.')[-1]} {value:.3g}" if isinstance(value, int | float) else str(value)
            for key, value in labels[i].items()
        ]
        curves.append(
            (", ".join([label, *parts] if label else parts) or None, values[i], pruned[i])
        )
    return curves + [(_IN_GREY, values[i], True) for i in order[named:] if pruned[i]]


def convergence(
    results: Any,
    ax: Any = None,
    *,
    optimum: Any = None,
    bound: Any = None,
    label: str | None = None,
    metric: str | None = None,
) -> Any:
    """The objective or a metric against the steps, with bands over seeds.

    Args:
        results: A `Solution`; a `Sweep`, of which the best eight entries are drawn; or a dict of
            either by name, with each sweep's best entry. A cross marks where one was pruned.
        ax: By default, new axes.
        optimum: If given, value − optimum is drawn.
        bound: A guarantee from `sk.theory`, or a function of the steps, drawn dashed. It needs
            `optimum`.
        label: For the legend.
        metric: The name of one of the sweep's metrics, to draw in place of the objective.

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
        for text, values, pruned in _curves(result, name, len(named) > 1, metric):
            steps = np.asarray(result.history.steps)
            drawn.append(values - (0.0 if optimum is None else float(optimum)))
            if text == _IN_GREY:
                style = {"color": "0.75", "linewidth": 0.8, "marker": None, "zorder": 1}
                line = _band(ax, steps, drawn[-1].mean(0)[None], text, **style)
            else:
                line = _band(ax, steps, drawn[-1], text)
            if pruned and (reached := np.flatnonzero(np.isfinite(line.get_ydata()))).size:
                ax.plot(*line.get_xydata()[reached[-1]], "x", color="0.3", label="pruned")
    if bound is not None:
        if isinstance(bound, Guarantee) and bound.quantity != "gap":
            raise ValueError(f"bound is on the {bound.quantity}, but this plot shows the gap.")
        at = bound.at if isinstance(bound, Guarantee) else bound
        heights = [float(at(int(count))) for count in steps]
        # A bound that holds only at some counts has no neighbours to draw a line to.
        style = {"color": line.get_color(), "marker": "v" if np.isnan(heights).any() else None}
        ax.plot(steps, heights, "--", label=f"{label or ''} bound".strip(), **style)
    everything = np.concatenate([values.ravel() for values in drawn])
    # Records that are spaced evenly are drawn so.
    even = len(steps) < 2 or (steps[-1] - steps[-2]) * len(steps) <= 1.5 * steps[-1]
    ax.set_xscale("linear" if even and optimum is None else _log_if_wide(steps))
    if optimum is not None and (everything > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    else:
        ax.set_yscale(_log_if_wide(everything, 30))
    ax.set(xlabel="steps", ylabel=(metric or "value") + " − optimum" * (optimum is not None))
    return _finish(ax, everything)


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
    ax = _axes(ax)
    for name, (keys, ticks, scores) in prepared.items():
        quantity = score_name(named[name])
        if len(keys) == 2:
            return _heat_map(ax, keys, ticks, scores.mean(-1), named[name])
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
    ax.set(xlabel=" or ".join(all_keys), ylabel=quantity, yscale=_log_if_wide(everything, 30))
    return _finish(ax, everything)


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
        ax.set(xlabel=name, ylabel=score_name(runs), yscale=_log_if_wide(means, 30))
        if numeric:
            ax.set_xscale(_log_if_wide(x, 50))
        else:
            ax.margins(x=0.3)
        _finish(ax, means)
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
        np.ma.masked_invalid(means.T), origin="lower", aspect="auto", norm=_log_if_wide(means)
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


def path(result: Path, ax: Any = None, *, names: Any = None) -> Any:
    """Each coefficient along a regularisation path.

    The legend has `names` if given, or else the names of the ten coefficients that grow largest.

    >>> problem = sk.LinearModel(jnp.eye(2), [4.0, 2.0], sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1.0))
    >>> len(sk.plot.path(sk.path(problem, values=5)).lines)
    2
    """
    checks.instance("result", result, Path, "sk.path(problem)")
    coefficients, ax = flat_coefficients(result), _axes(ax)
    sizes = np.abs(coefficients).max(0)
    used = np.flatnonzero(sizes)
    lines = ax.plot(_along(result, ax), coefficients[:, used])
    ax.set_ylabel("coefficient")
    if names is not None:
        ax.legend(lines, np.asarray(names)[used], fontsize="small")
    elif result.names is not None and used.size:
        order = np.argsort(-sizes[used], kind="stable")
        for rank, index in enumerate(order):
            style = {"color": f"C{rank}", "label": result.names[used[index]]}
            lines[index].set(**style if rank < 10 else {"color": "0.8", "zorder": 1})
        ax.legend(handles=[lines[index] for index in order[:10]], fontsize="small")
    return ax


def _along(result: Path, ax: Any) -> np.ndarray:
    """The path's horizontal positions, with that axis set up for them."""
    if not is_numbers(result.values):
        ax.set_xlabel("entry")
        return np.arange(len(result.status))
    ax.set(xlabel=result.key.split(".")[-1], xscale=_log_if_wide(result.values))
    return result.values


def validation(result: Path, ax: Any = None, *, label: str | None = None) -> Any:
    """A cross-validated path's mean held-out loss, with a band of one standard error.

    >>> problem = sk.LinearModel(jnp.arange(6.0), jnp.arange(6.0), sk.losses.Squared(),
    ...                          penalty=sk.penalties.L1(1.0))
    >>> sk.plot.validation(sk.path(problem, values=5, cv=3)).get_ylabel()
    'held-out loss'
    """
    checks.instance("result", result, Path, "sk.path(problem, cv=5)")
    (mean, error), best, ax = mean_and_error(result), result.best_index, _axes(ax)
    x, mean = _along(result, ax), np.where(np.isfinite(mean), mean, np.nan)
    (line,) = ax.plot(x, mean, ".-", label=label)
    ax.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.axvline(x[best], color=line.get_color(), linestyle="--", label=f"least: {x[best]:.3g}")
    if is_numbers(result.values) and (first := result.one_standard_error_value) != x[best]:
        text = f"within one standard error: {first:.3g}"
        ax.axvline(first, color=line.get_color(), linestyle=":", label=text)
    ax.set(ylabel="held-out loss", yscale=_log_if_wide(mean, 30))
    return _finish(ax, mean)
