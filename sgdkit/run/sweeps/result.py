"""The results of many runs."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, describe, static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.methods.base import Method
from sgdkit.run.solution import History, Solution
from sgdkit.run.sweeps import grid
from sgdkit.run.sweeps.pruning import ranking


class Sweep(Module):
    """What `sweep` returns. Arrays have the grid's axes, and then one for the seeds.

    A dict has an axis for each key, and a list of points has one.

    Attributes:
        x, model_state, value, gap, status, steps: As in `Solution`, for every run.
        score: What ranks the runs: the last score if one was given, else `value`. A diverged run
            has the worst, `inf` or `-inf`.
        maximize: Whether the highest score wins.
        history: `.steps` is shared by all runs; `.value` has a last axis for the records.
        metrics: Each metric by name, laid out like `history.value`. NaN follows a run's end.
        state: Pass it back to `sweep` to go on. `None` if the states did not fit in memory, differ
            in shape, or were not saved.
        seeds: The seeds.
        method: The method, before the grid's values were put in.

    >>> problem = sk.LinearModel([[1.0], [2.0]], [2.0, 4.0], sk.losses.Squared())
    >>> runs = sk.sweep(problem, sk.GradientDescent(), {"step_size": [0.2, 0.4]}, steps=1)
    >>> print(runs.best_params, runs.best.x, runs[0, 0].x)
    {'step_size': 0.4} [2.] [1.]
    """

    x: Tree
    value: Any
    gap: Any
    status: Any
    steps: Any
    score: Any
    history: History
    state: Any
    seeds: Any
    method: Any
    _values: tuple
    _keys: tuple[str, ...] = static()
    output: str = static()
    _: dataclasses.KW_ONLY
    model_state: Tree = None
    metrics: Any = None
    maximize: bool = static(default=False)
    _score_name: str = static(default="score")
    _is_list: bool = static(default=False)

    @property
    def grid(self) -> dict[str, Any]:
        """Each key's values along its axis."""

        def plain(values: Any) -> Any:
            if not isinstance(values, grid.Choices):
                return values
            return (
                np.array(values.options)
                if tree.is_number_list(values.options)
                else list(values.options)
            )

        return dict(zip(self._keys, map(plain, self._values), strict=True))

    @property
    def best_index(self) -> tuple:
        """The entry with the best mean score over seeds, and then its best seed.

        Entries that diverged more often rank last, and a pruned entry is never the best.
        """
        scores = finished_scores(self)
        xp = jnp if tree.is_traced(scores) else np
        if xp is np and not np.isfinite(scores).any():
            raise ValueError(
                "No run is best: each one diverged or has no value. Try smaller step sizes, or "
                "give an Oracle its value function."
            )
        entry = ranking(scores, self.maximize)[0]
        seed = ranking(scores[entry][:, None], self.maximize)[0]
        index = (*xp.unravel_index(entry, self.score.shape[:-1]), seed) if self._keys else (seed,)
        return index if xp is jnp else tuple(map(int, index))

    @property
    def best_params(self) -> dict[str, Any]:
        """The grid's values at the best entry."""
        return self._params(self.best_index)

    @property
    def best(self) -> Solution:
        """The best seed's run at the best entry."""
        return self[self.best_index]

    def _params(self, index: tuple) -> dict[str, Any]:
        values = jax.tree.map(jnp.asarray, self._values) if tree.is_traced(index) else self._values
        index = index[:1] * len(self._keys) if self._is_list else index
        params = dict(zip(self._keys, map(grid.entry, values, index), strict=True))
        return jax.tree.map(lambda v: v.item() if isinstance(v, np.generic) else v, params)

    def __getitem__(self, index: Any) -> Solution:
        """One run: `runs[i, seed]`."""
        index = index if isinstance(index, tuple) else (index,)
        if len(index) != self.value.ndim or any(isinstance(i, slice) for i in index):
            raise IndexError(f"Give one integer for each axis of the shape {self.value.shape}.")
        traced = tree.is_traced(self.value, index)

        def pick(leaf: Any) -> Any:
            if isinstance(leaf, int | float):  # a model's setting, after `load`
                return leaf
            if traced or not isinstance(leaf, np.ndarray):
                return jnp.asarray(leaf)[index]
            return leaf[index]

        if not traced:
            np.broadcast_to(0, self.value.shape)[index]  # JAX would clamp an index out of range.
        fields = (
            pack((self.x, self.model_state)),
            self.value,
            self.gap,
            self.status,
            self.steps,
            self.history.value,
        )
        (point, value, gap, status, steps, values), state = jax.tree.map(pick, (fields, self.state))
        if not traced:
            status, steps = Status(int(status)), int(steps)
        own = {k: v for k, v in self._params(index).items() if not k.startswith("problem.")}
        method = self.method  # After `load` it is a description.
        method = grid.configure(None, method, own)[1] if isinstance(method, Method) else method  # type: ignore[arg-type]
        (x, model_state), history = unpack(point), History(self.history.steps, values)
        if status is Status.PRUNED:
            history = History(*(np.asarray(v)[self.history.steps <= steps] for v in history))
        return Solution(
            x,
            value,
            gap,
            status,
            steps,
            history,
            state,
            method,
            self.output,
            model_state=model_state,
        )

    def save(self, path: Any) -> None:
        """Write everything but `state` to one file, which `sk.load` opens without your code."""
        from sgdkit.run.saving.results import save  # It is built on this class.

        save(self, path)

    def to_frame(self, curves: bool = False) -> Any:
        """A pandas table with one row for each run; or with `curves`, for each run and record.

        A metric with the name of another column, such as `gap`, gets the suffix `_metric`.
        """
        pandas, seeds = checks.extra("pandas", "pandas"), np.asarray(self.seeds)
        frame = pandas.DataFrame(
            [{**entry, "seed": s} for entry in entry_labels(self) for s in seeds]
        )
        taken = {*frame.columns, "value", "gap", "score", "steps", "status"}
        metrics = {f"{k}_metric" if k in taken else k: v for k, v in (self.metrics or {}).items()}
        tables = {"value": self.history.value, **metrics}
        tables = {name: np.reshape(table, (len(frame), -1)) for name, table in tables.items()}
        reached = np.asarray(self.history.steps)[None, :] <= np.reshape(self.steps, (-1, 1))
        if curves:
            runs, records = np.nonzero(reached)
            frame = frame.iloc[runs].reset_index(drop=True)
            columns = {name: np.asarray(table)[reached] for name, table in tables.items()}
            return frame.assign(steps=np.asarray(self.history.steps)[records], **columns)
        for name in "value", "gap", "score", "steps":
            frame[name] = np.asarray(getattr(self, name)).ravel()
        frame["status"] = [Status(code).name for code in np.asarray(self.status).ravel()]
        last = np.arange(len(frame)), np.maximum(reached.sum(1) - 1, 0)
        return frame.assign(**{name: np.asarray(tables[name])[last] for name in metrics})

    def __repr__(self) -> str:
        axes = min(len(self._keys), 1) if self._is_list else len(self._keys)
        if tree.is_traced(self.value) or self.value.ndim != axes + 1:
            return f"Sweep(value={describe(self.value)})"
        return "\n".join([_heading(self), *_table(self), *_edges(self)])


def finished_scores(runs: Sweep) -> Any:
    """By entry and seed, with NaN for a pruned run."""
    xp = jnp if tree.is_traced(runs.score) else np
    pruned = xp.asarray(runs.status) == Status.PRUNED.value
    return xp.where(pruned, np.nan, xp.asarray(runs.score)).reshape(-1, len(runs.seeds))


def best_first(runs: Sweep) -> np.ndarray:
    """The entries in order. Of the pruned ones, those that went further come first."""
    shape = -1, len(runs.seeds)
    order = ranking(np.reshape(np.asarray(runs.score), shape), runs.maximize)
    pruned = np.reshape(np.asarray(runs.status) == Status.PRUNED, shape).any(1)
    lost = ~np.isfinite(np.asarray(runs.score)).reshape(shape).any(1)
    steps = np.where(pruned, np.reshape(runs.steps, shape).max(1), np.where(lost, -1, np.inf))
    return order[np.argsort(-steps[order], kind="stable")]


def score_name(runs: Sweep) -> str:
    same = np.array_equal(runs.score, runs.value, equal_nan=True)
    return "value" if same and runs._score_name == "score" else runs._score_name


def is_list(runs: Sweep) -> bool:
    return runs._is_list


def grid_labels(runs: Sweep) -> list[list]:
    """For each key, a number or a short text for each of its values."""

    def label(values: Any, index: int) -> Any:
        value = grid.entry(values, index)
        if isinstance(value, np.generic | int | float | str):
            return value.item() if isinstance(value, np.generic) else value
        return describe(value) if isinstance(value, Module | None) or callable(value) else index

    return [[label(values, i) for i in range(grid.length(values))] for values in runs._values]


def entry_labels(runs: Sweep) -> list[dict[str, Any]]:
    columns = grid_labels(runs)
    rows = zip(*columns, strict=True) if runs._is_list else itertools.product(*columns)
    return [dict(zip(runs._keys, row, strict=True)) for row in rows]


def _heading(runs: Sweep) -> str:
    status = np.asarray(runs.status)
    names = ["points"] if runs._is_list else runs._keys
    axes = " × ".join(
        f"{n} {name}" for n, name in zip(status.shape, [*names, "seeds"], strict=True)
    )
    pruned = f" and {count} were pruned" if (count := (status == Status.PRUNED).sum()) else ""
    return (
        f"Sweep of {runs.method}: {axes}, {int(np.max(runs.steps)):,} steps; "
        f"{(status == Status.DIVERGED).sum()} of {status.size} runs diverged{pruned}. "
        f"The {'highest' if runs.maximize else 'lowest'} mean {score_name(runs)} wins."
    )


def _table(runs: Sweep) -> list[str]:
    shape, labels = (-1, len(runs.seeds)), entry_labels(runs)
    status, steps = np.asarray(runs.status).reshape(shape), np.reshape(runs.steps, shape)
    kept = np.ma.masked_invalid(np.asarray(runs.score, float).reshape(shape))
    means, spreads = kept.mean(1).filled(np.nan), kept.std(1).filled(np.nan)
    pruned = (status == Status.PRUNED).any(1)
    rows = [
        [
            *runs._keys,
            f"mean {score_name(runs)}",
            "std",
            "diverged",
            "pruned at" * bool(pruned.any()),
        ]
    ]
    for i in best_first(runs)[:8]:
        cells = [f"{v:.4g}" if isinstance(v, float) else str(v) for v in labels[i].values()]
        cells += [f"{means[i]:.6g}", f"{spreads[i]:.2g}", f"{(status[i] == Status.DIVERGED).sum()}"]
        rows.append([*cells, f"{steps[i].max():,}" if pruned[i] else ""])
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    lines = ["".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    return lines + [f"  … and {len(labels) - 8} worse entries"] * (len(labels) > 8)


def _edges(runs: Sweep) -> Iterator[str]:
    """A warning for each key whose best value may lie beyond those that were tried."""
    if not np.isfinite(finished_scores(runs)).any():
        return
    labels = entry_labels(runs)
    best = labels[ranking(finished_scores(runs), runs.maximize)[0]]
    for key, values in runs.grid.items():
        if not (isinstance(values, np.ndarray) and values.ndim == 1) or best[key] == 0:
            continue
        tried = np.unique(values)
        margin = len(tried) // 20 if runs._is_list else 0
        if len(tried) > 2 and not tried[margin] < best[key] < tried[-1 - margin]:
            side = "smaller" if best[key] <= tried[margin] else "larger"
            where = f"the best {key}, {best[key]:.4g}, is at the edge of the grid"
            yield f"Warning: {where}. Try {side} values."
