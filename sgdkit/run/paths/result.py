"""The result of a path."""

import dataclasses
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.module import Module, static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.engine.status import Status
from sgdkit.problems.linear.model import coefficient_names
from sgdkit.problems.linear.structure import Coefficients
from sgdkit.run.solution import History, Solution


class Path(Module):
    """What `path` returns. Each array has a first axis that follows `values`.

    Attributes:
        key: What was varied.
        values: Its values.
        x, value, gap, status, steps: As in `Solution`, for the fit to all the rows at each value.
        validation: With `cv`, the mean held-out loss, by value and fold. A likelihood's is
            measured from that of a perfect fit, which makes it half the deviance.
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

    @property
    def names(self) -> list[str] | None:
        if self._names is None:
            return None
        return coefficient_names(np.shape(_coef(self))[1:], *self._names)

    @property
    def best_index(self) -> int:
        """Where the mean held-out loss is least. It needs `cv`."""
        return int(mean_and_error(self)[0].argmin())

    @property
    def best_value(self) -> Any:
        """The entry of `values` with the least mean held-out loss."""
        return jax.tree.map(lambda leaf: leaf[self.best_index], self.values)

    @property
    def one_standard_error_value(self) -> Any:
        """The first of `values` whose held-out loss is within a standard error of the least."""
        (mean, error), best = mean_and_error(self), self.best_index
        index = np.argmax(mean <= mean[best] + error[best])
        return jax.tree.map(lambda leaf: leaf[index], self.values)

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
        """A pandas table with a row for each value. A linear model's parameters are columns."""
        pandas, coefficients = checks.extra("pandas", "pandas"), flat_coefficients(self)
        columns = {self.key.split(".")[-1]: self.values} if is_numbers(self.values) else {}
        columns |= {name: np.asarray(getattr(self, name)) for name in ("value", "gap", "steps")}
        columns["status"] = [Status(code).name for code in np.asarray(self.status)]
        columns["nonzero"] = np.count_nonzero(coefficients, axis=1)
        if self.validation is not None:
            columns["validation"], columns["validation_error"] = mean_and_error(self)
        tables = [pandas.DataFrame(columns)]
        if isinstance(self.x, Coefficients) and self._names is not None:
            intercepts = np.reshape(self.x.intercept, (len(coefficients), -1))
            names = coefficient_names(
                (1, *self.x.intercept.shape[1:]), ["intercept"], self._names[1]
            )
            tables.append(pandas.DataFrame(np.asarray(intercepts), columns=names))
        if self._names is not None:
            tables.append(pandas.DataFrame(coefficients, columns=self.names))
        return pandas.concat(tables, axis=1)

    def __repr__(self) -> str:
        met = int(np.sum(np.asarray(self.status) == Status.CONVERGED))
        ends = (
            f" from {self.values[0]:.4g} to {self.values[-1]:.4g}"
            if is_numbers(self.values)
            else ""
        )
        lines = [f"Path of {self.key}{ends}: {met} of {len(self.status)} points converged"]
        if self.validation is not None:
            (mean, error), best = mean_and_error(self), self.best_index
            folds = self.validation.shape[1]
            where = f"{self.best_value:.4g}" if ends else f"entry {best}"
            met = int(np.sum(self.fold_status == Status.CONVERGED))
            lines += [
                f"  folds   {folds}; {met} of {self.validation.size} fits converged",
                f"  best    {where}, with a held-out loss of {mean[best]:.5g} ± {error[best]:.2g}",
            ]
            if best == len(mean) - 1 > 0:
                lines.append("  The best value is the last one, so one beyond it may be better.")
        return "\n".join(lines)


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
