"""Progress along runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sgdkit.core import checks
from sgdkit.plot.drawing import axes_or_new, by_name, draw_band, finish, log_if_wide, note
from sgdkit.sweeps.comparison.result import Comparison, bound_of, curve_of, has_passes, quantity_of
from sgdkit.sweeps.ranking import best_first, standings
from sgdkit.sweeps.result import Sweep, grid_of
from sgdkit.sweeps.solution import Solution
from sgdkit.theory.guarantees import Guarantee

_MOST_CURVES, _MOST_ENTRIES = 8, 20
_IN_GREY = "_other pruned entries"  # matplotlib leaves a label with an underscore out of the legend


def _curves(result: Any, label: str | None, only_best: bool, metric: str | None) -> list[tuple]:
    """The label, the values by seed and record, and whether it was pruned; best first."""
    checks.instance("results", result, Solution | Sweep, "sk.solve(problem)")  # type: ignore[arg-type]
    metrics = result.metrics or {}
    if metric is not None and metric not in metrics:
        raise ValueError(
            f"metric={metric!r} was not recorded; the sweep's metrics are {[*metrics]}."
        )
    values = np.asarray(result.history.value if metric is None else metrics[metric], float)
    if values.ndim > np.ndim(result.value) + 1:
        return _entries(result, values, label or metric)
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


def _entries(result: Any, values: np.ndarray, name: Any) -> list[tuple]:
    """Return a curve for each entry of a metric that is an array, at the best settings."""
    values = values[None] if isinstance(result, Solution) else values[result.best_index[:-1]]
    if (count := values[0, 0].size) > _MOST_ENTRIES:
        raise ValueError(f"metric has {count} entries, too many to draw. Log a few, or a summary.")
    return [(f"{name}{[*i]}", values[:, :, *i], False) for i in np.ndindex(values.shape[2:])]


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
        optimum: If given, value − optimum is drawn. What is not above it is drawn at the bottom.
        bound: A guarantee from `sk.theory`, or a function of the steps, drawn dashed; or a dict of
            them, with the names of `results`. It needs `optimum`.
        label: For the legend.
        metric: The name of one of the sweep's metrics, to draw in place of the objective. An array
            has a curve for each of its entries, at the best settings.

    >>> problem = sk.Objective(lambda x: x @ x)
    >>> solution = sk.solve(problem, sk.GradientDescent(0.1), x0=jnp.ones(2), steps=20)
    >>> sk.plot.convergence(solution, optimum=0.0).get_ylabel()
    'value − optimum'
    """
    if bound is not None and optimum is None:
        raise ValueError("bound is a bound on value − optimum, so optimum is needed too.")
    named, ax = by_name("results", results, label), axes_or_new(ax)
    curves = {name: _curves(one, name, len(named) > 1, metric) for name, one in named.items()}
    offset = 0.0 if optimum is None else float(optimum)
    everything = np.concatenate([c[1].ravel() for own in curves.values() for c in own]) - offset
    floor = None if optimum is None else _least_positive(everything)
    counts, colours = {name: np.asarray(one.history.steps) for name, one in named.items()}, {}
    for name, every_step in counts.items():
        for text, table, pruned in curves[name]:
            steps, values = _known(every_step, table)
            if text == _IN_GREY:
                style = {"color": "0.75", "linewidth": 0.8, "marker": None, "zorder": 1}
                line = draw_band(ax, steps, values.mean(0)[None] - offset, text, floor, **style)
            else:
                line = draw_band(ax, steps, values - offset, text, floor, named[name])
            if pruned and (reached := np.flatnonzero(np.isfinite(line.get_ydata()))).size:
                ax.plot(*line.get_xydata()[reached[-1]], "x", color="0.3", label="pruned")
        colours[name] = line.get_color() if len(curves[name]) == 1 else "k"
    every_count = np.unique(np.concatenate([*counts.values()]))
    for name, own in _bounds(bound, named).items():
        steps = counts.get(name, every_count)
        _draw_bound(ax, steps, _heights(own, steps), name, colours.get(name, "k"))
    # Records that are spaced evenly are drawn so.
    even = all(len(s) < 2 or (s[-1] - s[-2]) * len(s) <= 1.5 * s[-1] for s in counts.values())
    ax.set_xscale("linear" if even and optimum is None else log_if_wide(every_count))
    ax.set_yscale(log_if_wide(everything, 30) if floor is None else "log")
    _keep_in_view(ax)
    note(ax, _left_out(named, curves, metric))
    ax.set(xlabel="steps", ylabel=(metric or "value") + " − optimum" * (optimum is not None))
    return finish(ax, everything)


def _keep_in_view(ax: Any) -> None:
    """Let a pruned entry that was blowing up leave the axes, so that it flattens no other curve."""
    named = [line.get_ydata() for line in ax.lines if line.get_label() not in (_IN_GREY, "pruned")]
    values = np.concatenate([np.zeros(0), *named])
    values = values[(values > 0) & np.isfinite(values)]
    if ax.get_yscale() == "log" and len(values) and ax.get_ylim()[1] > 100 * values.max():
        ax.set_ylim(max(ax.get_ylim()[0], ax.dataLim.minposy / 2), 10 * values.max())


def _left_out(results: Mapping, curves: Mapping, metric: str | None) -> str:
    counts = [grid_of(own).count if isinstance(own, Sweep) else 1 for own in results.values()]
    if len(results) > 1 or counts == [1]:
        return "Each sweep is at its best setting." * (max(counts) > 1)
    (runs,), (own,) = results.values(), curves.values()
    if metric is not None and np.ndim(runs.metrics[metric]) > runs.value.ndim + 1:
        return f"At the best of {counts[0]:,} settings."
    named = sum(text != _IN_GREY for text, _, _ in own)
    rest = ", and the other pruned ones in grey" * (named < len(own))
    return f"The best {named} of {counts[0]:,} settings{rest}." * (named < counts[0])


def _known(steps: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the records that some seed lacks and a later one has, so that a line joins the rest."""
    is_known = ~np.isnan(values).any(0)
    kept = is_known | ~np.logical_or.accumulate(is_known[::-1])[::-1]
    return steps[kept], values[:, kept]


def _least_positive(values: np.ndarray) -> float | None:
    positive = values[(values > 0) & np.isfinite(values)]
    return float(positive.min()) if positive.size else None


def _bounds(bound: Any, results: Mapping) -> Mapping:
    """One bound for several results belongs to none of them."""
    if not isinstance(bound, Mapping):
        return {} if bound is None else {next(iter(results)) if len(results) == 1 else "": bound}
    if unknown := [name for name in bound if name not in results]:
        raise ValueError(f"bound names {unknown}, but the results are called {[*results]}.")
    return {name: own for name, own in bound.items() if own is not None}


def _heights(bound: Any, steps: np.ndarray) -> np.ndarray:
    if isinstance(bound, Guarantee) and bound.quantity != "gap":
        raise ValueError(f"bound is on the {bound.quantity}, but this plot shows the gap.")
    at = bound.at if isinstance(bound, Guarantee) else bound
    return np.array([float(at(int(count))) for count in steps])


def _draw_bound(ax: Any, x: np.ndarray, heights: np.ndarray, name: Any, colour: Any) -> None:
    # A bound that holds only at some counts has no neighbours to draw a line to.
    marker = "v" if np.isnan(heights).any() else None
    ax.plot(x, heights, "--", label=f"{name or ''} bound".strip(), color=colour, marker=marker)


def comparison(result: Comparison, ax: Any = None, *, bounds: bool = True) -> Any:
    """Each method's gap or score on the test seeds, against the passes over the data.

    Where passes cannot be counted, it is drawn against the steps.

    Args:
        ax: By default, new axes.
        bounds: Whether to draw each method's guarantee on the gap, where `sk.theory` has one.

    >>> problem = sk.LinearModel([[1.0], [2.0]], [1.0, 3.0], sk.losses.Squared())
    >>> result = sk.compare(problem, {"SGD": (sk.SGD(0.1), None)}, passes=50, optimum=0.05)
    >>> sk.plot.comparison(result).get_xlabel()
    'passes over the data'
    """
    checks.instance("result", result, Comparison, "sk.compare(...)")
    ax, unit = axes_or_new(ax), "passes" if has_passes(result) else "steps"
    curves = {name: curve_of(result, name, unit) for name in result.names}
    everything = np.concatenate([values.ravel() for _, values in curves.values()])
    floor = None if result.optimum is None else _least_positive(everything)
    for name, (spent, values) in curves.items():
        lost = (~np.isfinite(result.scores(name))).sum()
        text = f"{name} ({lost} of {len(values)} diverged)" if lost else name
        colour = draw_band(ax, spent, values, text, floor, result[name]).get_color()
        if bounds and floor is not None and np.isfinite(heights := bound_of(result, name)).any():
            _draw_bound(ax, spent, heights, name, colour)
    if result.target is not None:
        ax.axhline(result.target, color="0.4", linestyle=":", linewidth=1, label="target")
    ax.set(
        xlabel="passes over the data" if unit == "passes" else unit,
        ylabel=quantity_of(result) if result.optimum is None else "gap to the optimum",
        xscale=log_if_wide(np.concatenate([spent for spent, _ in curves.values()]), 50),
        yscale=log_if_wide(everything, 30) if floor is None else "log",
    )
    ax.xaxis.set_major_formatter("{x:,g}")
    return finish(ax, everything)
