"""The results of many runs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, brief, static
from sgdkit.core.tree import Tree
from sgdkit.run.loop.stopping import Status
from sgdkit.run.solution import History, Solution
from sgdkit.run.sweeps import grid


class Sweep(Module):
    """What `sweep` returns. Arrays have one axis for each grid key, then one for the seeds.

    Attributes:
        x, value, gap, status, steps: As in `Solution`, for every run.
        score: What ranks the runs: `score(x)` if given, else `value`; `inf` for a diverged run.
        history: `.steps` is shared by all runs; `.value` has a last axis for the records.
        state: Pass it back to `sweep` to go on. `None` if the states did not fit in memory.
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

    @property
    def grid(self) -> dict[str, Any]:
        """Each key's values, in the order of the axes."""
        return dict(zip(self._keys, self._values, strict=True))

    @property
    def best_index(self) -> tuple:
        """The entry of lowest mean score, then its best seed.

        An entry at which some seeds diverged ranks below every entry at which fewer did.
        """
        xp = jnp if tree.is_traced(self.score) else np
        score = xp.asarray(self.score).reshape(-1, len(self.seeds))
        fine = score < np.inf
        if xp is np and not fine.any():
            raise ValueError(
                "No run is best: each one diverged or has no value. Try smaller step sizes, or "
                "give an Oracle its value function."
            )
        counts = fine.sum(1).astype(score.dtype)
        means = xp.where(fine, score, 0).sum(1) / xp.maximum(counts, 1)
        entry = xp.where(counts == counts.max(), means, np.inf).argmin()
        seed = xp.where(fine, score, np.inf)[entry].argmin()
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
        params = dict(zip(self._keys, map(grid.entry, values, index), strict=True))
        return jax.tree.map(lambda v: v.item() if isinstance(v, np.generic) else v, params)

    def __getitem__(self, index: Any) -> Solution:
        """One run: `runs[i, seed]`."""
        index = index if isinstance(index, tuple) else (index,)
        if len(index) != self.value.ndim or any(isinstance(i, slice) for i in index):
            raise IndexError(f"Give one integer for each axis of the shape {self.value.shape}.")
        traced = tree.is_traced(self.value, index)

        def pick(leaf: Any) -> Any:
            if traced or not isinstance(leaf, np.ndarray):
                return jnp.asarray(leaf)[index]
            return leaf[index]

        if not traced:
            np.broadcast_to(0, self.value.shape)[index]  # JAX would clamp an index out of range.
        fields = self.x, self.value, self.gap, self.status, self.steps, self.history.value
        (x, value, gap, status, steps, values), state = jax.tree.map(pick, (fields, self.state))
        if not traced:
            status, steps = Status(int(status)), int(steps)
        own = {k: v for k, v in self._params(index).items() if not k.startswith("problem.")}
        _, method = grid.configure(None, self.method, own)  # type: ignore[arg-type]
        history = History(self.history.steps, values)
        return Solution(x, value, gap, status, steps, history, state, method, self.output)

    def to_frame(self) -> Any:
        """A pandas table with one row for each run."""
        pandas = checks.extra("pandas", "pandas")
        axes = pandas.MultiIndex.from_product(
            [*grid_labels(self), np.asarray(self.seeds)], names=[*self._keys, "seed"]
        )
        frame = axes.to_frame(index=False)
        for name in "value", "gap", "score", "steps":
            frame[name] = np.asarray(getattr(self, name)).ravel()
        frame["status"] = [Status(code).name for code in np.asarray(self.status).ravel()]
        return frame

    def __repr__(self) -> str:
        if tree.is_traced(self.value) or self.value.ndim != len(self._keys) + 1:
            return f"Sweep(value={brief(self.value)})"
        score = np.asarray(self.score, float).reshape(-1, len(self.seeds))
        lost = np.asarray(self.status).reshape(score.shape) == Status.DIVERGED
        axes = [f"{grid.length(v)} {key}" for key, v in self.grid.items()]
        lines = [
            f"Sweep of {self.method}: {' × '.join([*axes, f'{len(self.seeds)} seeds'])}, "
            f"{int(np.max(self.steps)):,} steps; {lost.sum()} of {lost.size} runs diverged"
        ]
        name = "value" if np.array_equal(self.score, self.value, equal_nan=True) else "score"
        rows, labels = [[*self._keys, f"mean {name}", "std", "diverged"]], grid_labels(self)
        kept = np.ma.masked_invalid(score)
        means, spreads = kept.mean(1).filled(np.inf), kept.std(1).filled(np.nan)
        for flat in np.lexsort((means, lost.sum(1)))[:8]:
            index = np.unravel_index(flat, self.value.shape[:-1]) if self._keys else ()
            cells = [labels[axis][i] for axis, i in enumerate(index)]
            cells = [f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in cells]
            rows.append(
                [*cells, f"{means[flat]:.6g}", f"{spreads[flat]:.2g}", f"{lost[flat].sum()}"]
            )
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        lines += ["".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join(lines + [f"  … and {len(score) - 8} worse entries"] * (len(score) > 8))


def grid_labels(runs: Sweep) -> list[list]:
    """For each key, a number or a short text for each of its values."""

    def label(values: Any, index: int) -> Any:
        value = grid.entry(values, index)
        if isinstance(value, np.generic):
            return value.item()
        return repr(value) if isinstance(value, Module) else index

    return [[label(values, i) for i in range(grid.length(values))] for values in runs._values]
