"""The result of a path."""

import dataclasses
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.data.intake import distinct
from sgdkit.engine.status import Status
from sgdkit.fitting.paths.strengths import regularises, simplest_first
from sgdkit.problems.linear.model import coefficient_names
from sgdkit.problems.linear.structure import Coefficients
from sgdkit.sweeps import grid
from sgdkit.sweeps.solution import History, Solution


class Path(Module):
    """What `path` returns. Each array has a first axis that follows `values`.

    Attributes:
        key: What was varied.
        values: Its values.
        x, value, gap, status, steps: As in `Solution`, for the fit to all the rows at each value.
        validation: With `cv`, the mean held-out loss, by value and fold. A likelihood's is
            measured from that of a perfect fit, which makes it half the deviance. Along a
            dispersion it is the whole negative log-likelihood. A fit that diverged has NaN.
        fold_status: With `cv`, how each of those fits ended.
        names: For a `LinearModel`, a name for each coefficient.

    >>> problem = sk.LinearModel([[1.0]], [3.0], sk.losses.Squared(), penalty=sk.penalties.L1(1))
    >>> sk.path(problem, values=[2.0, 1.0])
    Path of problem.penalty.strength from 2 to 1: 2 of 2 points converged
    """

    key: str = static()
    values: Any
    x: Tree
    value: Any
    gap: Any
    status: Any
    steps: Any
    validation: Any = dataclasses.field(default=None, kw_only=True)
    fold_status: Any = dataclasses.field(default=None, kw_only=True)
    _names: tuple | None = static(default=None, kw_only=True)  # of the features, and the outputs
    _test: str | None = static(default=None, kw_only=True)
    _tol: Any = dataclasses.field(default=None, kw_only=True)
    _obstacle: str | None = static(default=None, kw_only=True)  # why a held-out loss is not finite

    @property
    def names(self) -> list[str] | None:
        if self._names is None:
            return None
        return coefficient_names(np.shape(_coef(self))[1:], *self._names)

    @property
    def best_index(self) -> int:
        """Where the mean held-out loss is least; of equals, the simplest fit. It needs `cv`."""
        mean = mean_and_error(self)[0]
        if np.isinf(mean).all():
            raise ValueError(_none_is_best(self))
        return _simplest(self, mean == mean.min())

    @property
    def best_value(self) -> Any:
        """The entry of `values` with the least mean held-out loss."""
        return grid.entry(self.values, self.best_index)

    @property
    def one_standard_error_value(self) -> Any:
        """The value of the simplest fit whose held-out loss is within a standard error of the best.

        That is the largest strength or the smallest radius; for any other key, the value whose
        coefficients have the least norm.
        """
        (mean, error), best = mean_and_error(self), self.best_index
        return grid.entry(self.values, _simplest(self, mean <= mean[best] + error[best]))

    @property
    def best(self) -> Solution:
        """The fit to all the rows at `best_value`. It has no `state`; go on from its `x`."""
        fields = pack(self.x), self.value, self.gap, self.status, self.steps
        x, value, gap, status, steps = jax.tree.map(lambda leaf: leaf[self.best_index], fields)
        ending = Status(int(status)), int(steps), History(np.array([steps]), np.array([value]))
        return Solution(
            unpack(x), value, gap, *ending, None, None, _test=self._test, _tol=self._tol
        )

    def to_frame(self) -> Any:
        """A pandas table with a row for each value. A linear model's parameters are columns.

        A feature whose name is taken gets a number after it, as in `value.1`.
        """
        pandas, coefficients = checks.extra("pandas", "pandas"), flat_coefficients(self)
        columns = {name: np.asarray(getattr(self, name)) for name in ("value", "gap", "steps")}
        columns["status"] = np.array([Status(code).name for code in np.asarray(self.status)])
        columns["nonzero"] = np.count_nonzero(coefficients, axis=1)
        if self.validation is not None:
            columns["validation"], columns["validation_error"] = mean_and_error(self)
        tables = [pandas.DataFrame(columns)]
        if is_numbers(self.values):
            name = self.key.split(".")[-1]
            tables[0].insert(0, self.key if name in columns else name, self.values)
        if isinstance(self.x, Coefficients) and self._names is not None:
            intercepts = np.reshape(self.x.intercept, (len(coefficients), -1))
            names = coefficient_names(
                (1, *self.x.intercept.shape[1:]), ["intercept"], self._names[1]
            )
            tables.append(pandas.DataFrame(np.asarray(intercepts), columns=names))
        if self._names is not None:
            tables.append(pandas.DataFrame(coefficients, columns=self.names))
        table = pandas.concat(tables, axis=1)
        return table.set_axis(distinct(table.columns), axis=1)

    def __repr__(self) -> str:
        met = int(np.sum(np.asarray(self.status) == Status.CONVERGED))
        ends = (
            f" from {self.values[0]:.4g} to {self.values[-1]:.4g}"
            if is_numbers(self.values)
            else ""
        )
        lines = [f"Path of {self.key}{ends}: {met} of {len(self.status)} points converged"]
        if self.validation is not None:
            folds, met = self.validation.shape[1], int(np.sum(self.fold_status == Status.CONVERGED))
            lines.append(f"  folds   {folds}; {met} of {self.validation.size} fits converged")
            lines += [f"  {line}" for line in _verdict(self)]
        return "\n".join(lines)


def _verdict(path: Path) -> list[str]:
    mean, error = mean_and_error(path)
    if np.isinf(mean).all():
        return [_none_is_best(path)]
    best, numbers = path.best_index, is_numbers(path.values)
    where = f"{path.best_value:.4g}" if numbers else f"entry {best}"
    lines = [f"best    {where}, with a held-out loss of {mean[best]:.5g} ± {error[best]:.2g}"]
    if numbers and len(mean) > 1:
        first, *_, last = simplest_first(path.key, path.values)
        if best == last or (best == first and not regularises(path.key)):
            lines.append("The best value is at an end, so one beyond it may be better.")
    return lines


def _none_is_best(path: Path) -> str:
    return f"None is best, as no value has a finite held-out loss. {path._obstacle or ''}".strip()


def _simplest(path: Path, eligible: np.ndarray) -> int:
    """The position of the simplest of these fits, whatever the order of the values."""
    numbers = is_numbers(path.values)
    order = simplest_first(path.key, path.values) if numbers else np.arange(len(eligible))
    if not (numbers and regularises(path.key)):
        sizes = np.linalg.norm(flat_coefficients(path), axis=1)
        order = order[np.argsort(sizes[order], kind="stable")]
    return int(order[eligible[order]][0])


def is_numbers(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.ndim == 1


def _coef(path: Path) -> Tree:
    return path.x.coef if isinstance(path.x, Coefficients) else path.x


def flat_coefficients(path: Path) -> np.ndarray:
    """A row for each value, without any intercept."""
    leaves = map(np.asarray, tree.floats(pack(_coef(path))))
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])


def mean_and_error(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The held-out loss's mean over the folds, and its standard error."""
    if path.validation is None:
        raise ValueError("This path has no held-out losses. Call sk.path(problem, cv=5).")
    losses = np.asarray(path.validation, float)
    finite, folds = np.isfinite(losses).all(1), losses.shape[1]
    spread = np.where(finite[:, None], losses, 0).std(1) / np.sqrt(max(folds - 1, 1))
    return np.where(finite, losses.mean(1), np.inf), spread
