"""The results of many runs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, describe, static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla.scattered import Scattered
from sgdkit.engine.status import Status
from sgdkit.sweeps import (
    archive,
    going_on,
    importance,
    merging,
    printing,
    resuming,
    running,
    selecting,
    storing,
)
from sgdkit.sweeps.dotted import method_with
from sgdkit.sweeps.faults import CURE, Faults
from sgdkit.sweeps.grid import Choices, Grid, entry
from sgdkit.sweeps.ragged import Ragged
from sgdkit.sweeps.ranking import best_first, standings
from sgdkit.sweeps.reports import page, sweep_page
from sgdkit.sweeps.resuming import StoredState
from sgdkit.sweeps.solution import History, Solution


class Sweep(Module):
    """What a sweep returns. Arrays have the grid's axes, and then one for the seeds.

    A dict has an axis for each key, and a list of points has one.

    Attributes:
        x, model_state, value, gap, status, steps: As in `Solution`, for every run.
            Where the runs differ in shape, take each one's `x` from `runs[i, seed]`.
        score: What ranks the runs: the last score if one was given, else `value`. A diverged run
            has the worst, `inf` or `-inf`.
        best_steps: With `keep="best"`, the steps at the record that `x` and `score` are from.
        maximize: Whether the highest score wins.
        aggregate: How a setting's scores are joined over its seeds, to rank it.
        finalists: After a `Search`, the `Sweep` of its best few points on fresh seeds, from the
            best on. They rank above the other points, in that order.
        history: `.steps` is shared by all runs; `.value` has a last axis for the records.
        metrics: Each metric and log by name, laid out like `history.value`; NaN after a run's end.
            An array's own axes come last.
        state: What the runs need to go on, which `state=runs` uses. It is `None` if the states did
            not fit in memory, differ in shape, or were not saved.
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
    best_steps: Any = None
    maximize: bool = static(default=False)
    aggregate: str = static(default="mean")
    finalists: "Sweep | None" = None
    _finalists: tuple[int, ...] = static(default=())  # the entry of each, or -1 if it was left out
    _chooser: str | None = static(
        default=None
    )  # "search", "tune" or "top", if one chose the points
    _score_name: str = static(default="score")
    _is_list: bool = static(default=False)
    _named: tuple = static(default=())  # as in `Grid`
    _method_digest: str | None = static(default=None)  # after `load`, which has no method
    _rebuilt: Any = static(default=None)  # gives one entry's x the static fields that are its own
    _faults: Faults | None = static(default=None)  # `None` unless it is from `sweep_loop`

    @property
    def grid(self) -> dict[str, Any]:
        """Each key's values along its axis."""

        def plain(values: Any) -> Any:
            if not isinstance(values, Choices):
                return values
            return (
                np.array(values.options)
                if tree.is_number_list(values.options)
                else list(values.options)
            )

        return dict(zip(self._keys, map(plain, self._values), strict=True))

    @property
    def best_index(self) -> tuple:
        """The entry with the best aggregate of its scores, and then its best seed.

        Entries that diverged more often rank last, and a pruned entry is never the best. The
        objective breaks ties, and then the grid's values, so their order does not matter.
        """
        ranked, xp = standings(self), jnp if tree.is_traced(self.score) else np
        best = best_first(self)[0]
        if xp is np and (np.asarray(ranked.status)[best] == Status.PRUNED).any():
            raise ValueError(
                "No run is best: each entry was pruned for some seed, or diverged. Sweep again "
                "with less pruning, such as a later first cut for Halving."
            )
        if xp is np and ranked.lost[best].all() and self._faults:
            said = self._faults.summary() or f"Each one's last {self._score_name} was NaN."
            raise ValueError(f"No run is best: each one diverged. {said} {CURE}")
        if xp is np and ranked.lost[best].all():
            raise ValueError(
                "No run is best: each one diverged or has no value. Try smaller step sizes, and "
                "check the score for NaN. An Oracle needs its value function."
            )
        index = (
            *(xp.unravel_index(best, self.score.shape[:-1]) if self._keys else ()),
            ranked.best_seed(best),
        )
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
        params = dict(zip(self._keys, map(entry, values, index), strict=True))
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
            if traced or not isinstance(leaf, np.ndarray | Scattered):
                return jnp.asarray(leaf)[index]
            return leaf[index]

        if not traced:
            np.broadcast_to(0, self.value.shape)[index]  # JAX would clamp an index out of range.
        ragged = isinstance(self.x, Ragged)
        is_live = resuming.is_by_grid(self.state) and not isinstance(self.state, StoredState)
        state = resuming.without_origin(self.state) if is_live else None
        points = pack((None if ragged else self.x, self.model_state))
        (x, model_state), state = jax.tree.map(pick, (points, state))
        numbers = self.value, self.gap, self.status, self.steps, self.history.value, self.metrics
        value, gap, status, steps, values, metrics = jax.tree.map(pick, numbers)
        x, history = pack(self.x[index]) if ragged else x, History(self.history.steps, values)
        if not traced:
            status, steps = Status(int(status)), int(steps)
            if isinstance(self.state, resuming.LoopState):
                state = self.state._of_run(grid_of(self), index, status is Status.DIVERGED)
        account: dict[str, Any] = {}
        if not traced:
            run = int(np.ravel_multi_index(index, self.value.shape, mode="wrap"))
            x = x if self._rebuilt is None else self._rebuilt(run // len(self.seeds), x)
            if self._faults:
                account["divergence"] = self._faults.by_run.get(run)
                account["_advice"] = self._faults.advice(run, status, self._score_name)
        if not traced and status in (Status.PRUNED, Status.STOPPED, Status.INTERRUPTED):
            reached = self.history.steps <= steps
            history, metrics = jax.tree.map(
                lambda own: np.asarray(own)[reached], (history, metrics)
            )
        method = self.method  # It is a description after `load`, and for `sweep_loop`.
        method = method_with(method, self._params(index)) if isinstance(method, Module) else method
        rest = history, state, method, self.output
        return Solution(
            unpack(x),
            value,
            gap,
            status,
            steps,
            *rest,
            model_state=unpack(model_state),
            metrics=metrics,
            **account,
        )

    def top(self, count: int) -> "Sweep":
        """The best settings with all their seeds, as a list of points from the best on."""
        self._check_untraced("top")
        entries = best_first(self)[: checks.integer("count", count)]
        rows, grid = np.arange(self.value.size).reshape(-1, len(self.seeds)), grid_of(self)
        if not self._keys:
            return self
        return self._with(rows[entries], grid.taken(entries), self.seeds)._replace(_chooser="top")

    def where(self, values: Mapping[str, Any]) -> "Sweep":
        """The runs with these values, of the grid's keys or of `"seed"`. A value may be a list."""
        self._check_untraced("where")
        return self._with(*selecting.matching(grid_of(self), self.seeds, values))

    def _check_untraced(self, name: str) -> None:
        if tree.is_traced(self):
            raise ValueError(f"{name} needs the runs' numbers, so call it outside jit.")

    def _with(self, rows: np.ndarray, grid: Grid, seeds: Any) -> "Sweep":
        entries = (rows.reshape(-1, len(seeds))[:, 0] // len(self.seeds)).tolist()
        places = tuple(entries.index(own) if own in entries else -1 for own in self._finalists)
        fields = selecting.selected([self], [grid_of(self)], rows, grid, seeds)
        return self._replace(**fields | {"finalists": self.finalists, "_finalists": places})

    def importance(self) -> dict[str, float]:
        """Each key's share of the variation in the score, from the largest on.

        That is the share of the variance of the settings' ranks which the key explains alone. What
        keys do only together, and noise, make up the rest. It is exact on a full grid, and comes
        from a fitted Gaussian process for a list of points. Pruned settings rank below those that
        finished, by how far they got.

        >>> def step(x, batch, key, hp):
        ...     return x, {"loss": hp["a"] ** 2}
        >>> grid = {"a": [1, 2, 3], "b": [1, 2]}
        >>> sk.sweep_loop(lambda key, hp: 0.0, step, grid, steps=1).importance()
        {'a': 1.0, 'b': 0.0}
        """
        self._check_untraced("importance")
        return importance.shares(grid_of(self), standings(self).ranks())

    def report(self, path: Any) -> None:
        """Write a page of HTML that explains the results. It is one file, and needs no network."""
        self._check_untraced("report")
        page.write(path, "Sweep", sweep_page.sections(self))

    def _repr_html_(self) -> str | None:
        return page.fragment(sweep_page.summary(self)) if self._is_printable() else None

    def merge(self, other: "Sweep") -> "Sweep":
        """Join a sweep of the same keys, with other points or with other seeds.

        The result has an axis for each key if its points fill such a grid, and else one for all.
        A result does not hold its problem or functions, so see to it that they were the same.
        It has no `finalists`, so a search's own seeds rank its points.
        """
        checks.instance("other", other, Sweep, "sk.sweep(...)")
        if self.finalists or other.finalists:
            checks.warn(
                "A merged sweep has no finalists, so the search's own seeds choose its winner. To "
                "confirm that, sweep its best few points with other seeds."
            )
        return self._replace(**merging.merged((self, other), (grid_of(self), grid_of(other))))

    def save(self, path: Any, *, states: bool = False) -> None:
        """Write the results to one file, which `sk.load` opens without your code.

        With `states=True` the runs can go on from the loaded sweep.
        """
        if tree.is_traced(self):
            raise ValueError("save writes a file, so call it outside jit.")
        if states:
            going_on.check_has_state(self, "save(states=True)")
        archive.write(path, *storing.stored(self, states))

    def to_frame(self, curves: bool = False) -> Any:
        """A pandas table with one row for each run; or with `curves`, for each run and record.

        A metric with the name of another column, such as `gap`, gets the suffix `_metric`. One
        that is an array has an array in each cell.
        """
        pandas, seeds = checks.extra("pandas", "pandas"), np.asarray(self.seeds)
        frame = pandas.DataFrame(
            [{**entry, "seed": s} for entry in grid_of(self).entry_labels() for s in seeds]
        )
        names = running.column_names(self.metrics or {}, frame.columns)
        metrics = {name: self.metrics[own] for name, own in names.items()}
        tables = {"value": self.history.value, **metrics}
        tables = {
            name: np.asarray(table).reshape(len(frame), *table.shape[self.value.ndim :])
            for name, table in tables.items()
        }
        reached = np.asarray(self.history.steps)[None, :] <= np.reshape(self.steps, (-1, 1))
        if curves:
            runs, records = np.nonzero(reached)
            frame = frame.iloc[runs].reset_index(drop=True)
            columns = {name: _cells(table[reached]) for name, table in tables.items()}
            return frame.assign(steps=np.asarray(self.history.steps)[records], **columns)
        for name in "value", "gap", "score", "steps":
            frame[name] = np.asarray(getattr(self, name)).ravel()
        frame["status"] = [Status(code).name for code in np.asarray(self.status).ravel()]
        if self.best_steps is not None:  # The metrics are those of the record that the score is.
            frame["best_steps"] = np.ravel(self.best_steps)
            reached = np.asarray(self.history.steps)[None, :] <= np.reshape(
                self.best_steps, (-1, 1)
            )
        last = np.arange(len(frame)), np.maximum(reached.sum(1) - 1, 0)
        return frame.assign(**{name: _cells(tables[name][last]) for name in metrics})

    def _is_printable(self) -> bool:
        axes = min(len(self._keys), 1) if self._is_list else len(self._keys)
        return not tree.is_traced(self.value) and self.value.ndim == axes + 1

    def __repr__(self) -> str:
        if not self._is_printable():
            return f"Sweep(value={describe(self.value)})"
        return printing.Printout(self).text()


def _cells(column: np.ndarray) -> Any:
    return column if column.ndim == 1 else [*column]


grid_of = Grid.of_sweep


def restored(header: dict, contents: dict) -> Sweep:
    finalists = (
        restored(header["finalists"], contents["finalists"]) if "finalists" in header else None
    )
    return Sweep(**storing.restored(header, contents), finalists=finalists)
