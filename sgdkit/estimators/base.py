"""What the estimators share: their parameters, and the fit of one linear model."""

import warnings
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from sgdkit import penalties
from sgdkit.core import checks
from sgdkit.core.arrays import warn_of_coded_columns
from sgdkit.core.checks import unmasked
from sgdkit.core.module import Module, checked_replace, sweepable
from sgdkit.core.xla import platforms
from sgdkit.engine.status import Status
from sgdkit.estimators.rows import Rows, checked_offset
from sgdkit.problems.base import Traits
from sgdkit.problems.linear.model import LinearModel
from sgdkit.solving.request import default_tol
from sgdkit.solving.settings import warn_if_flattened
from sgdkit.solving.solve import solve
from sgdkit.sweeps.solution import Solution

_DATA = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_NO_OFFSET = (
    "The model was fitted with an offset, but these rows have none, so it is taken to be 0. Pass "
    "offset=, or offset=0 if that is meant. In cross-validation, call "
    "sklearn.set_config(enable_metadata_routing=True), give the estimator "
    ".set_fit_request(offset=True).set_score_request(offset=True), and leave out scoring=, whose "
    "scorers predict without it."
)


class Estimator(BaseEstimator):
    _has_offset = False

    def __init__(
        self,
        loss: Any = None,
        penalty: Any = "l2",
        constraint: Any = None,
        *,
        fit_intercept: bool = True,
        method: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.loss, self.penalty, self.constraint = loss, penalty, constraint
        self.fit_intercept, self.method, self.tol = fit_intercept, method, tol
        self.max_steps, self.random_state = max_steps, random_state

    def _checked(self, X: Any, y: Any, **options: Any) -> tuple:
        warn_of_coded_columns("X", X)
        return validate_data(self, unmasked("X", X), unmasked("y", y), **_DATA, **options)

    def _fit(self, tasks: list[Rows], loss: Any, labels: Any, groups: Any) -> tuple:
        """The coefficients and the intercepts, by task and output. `labels` stratify any folds."""
        dtype = tasks[0].X.dtype
        # scikit-learn's users expect float64 data to be solved in float64.
        if dtype == np.float64 and platforms.platform_of() == "tpu":
            warnings.warn(
                "X is float64, which a TPU at best emulates, so it is fitted in float32. "
                "Pass float32 to silence this, or fit under jax.default_device('cpu').",
                stacklevel=3,
            )
            dtype, X = np.float32, tasks[0].X.astype(np.float32)
            tasks = [task._replace(X=X) for task in tasks]
        with jax.enable_x64(dtype == np.float64):
            solutions = self._solutions(tasks, loss, labels, groups)
            for solution in solutions:
                if solution.status != Status.CONVERGED:
                    message = f"The fit did not converge.\n{solution}"
                    warnings.warn(message, ConvergenceWarning, stacklevel=3)
        self._has_offset = tasks[0].offset is not None
        self.n_iter_ = max(solution.steps for solution in solutions)
        self.gap_ = sum(float(solution.gap) for solution in solutions)
        if not self.fit_intercept:
            coef = np.stack([np.asarray(solution.x).T for solution in solutions])
            return coef, np.zeros(coef.shape[:-1], coef.dtype)
        parts = zip(*(solution.x for solution in solutions), strict=True)
        return tuple(np.stack([np.asarray(part).T for part in each]) for each in parts)

    def _solutions(self, tasks: list[Rows], loss: Any, labels: Any, groups: Any) -> list[Solution]:
        problems = (self._problem(task, loss) for task in tasks)
        return [solve(one, self.method, **self._options(one)) for one in problems]

    def _problem(self, rows: Rows, loss: Any) -> LinearModel:
        penalty = self.penalty
        if isinstance(penalty, str):
            penalty = _named_penalty(penalty, 1 / rows.total_weight)
        # A method of the user's may count its steps in rows, so it gets them as they are.
        X, y, weights, offset = rows.padded() if self.method is None else rows
        geometry = {"penalty": penalty, "constraint": self.constraint}
        return LinearModel(X, y, loss, self.fit_intercept, weights, offset=offset, **geometry)

    def _options(self, problem: LinearModel) -> dict[str, Any]:
        precise = problem.A.dtype == np.float64 and Traits.of(problem).smooth
        tol = 1e-11 if precise else default_tol(problem, 1e-4)
        seed = int(check_random_state(self.random_state).randint(2**31))
        return {"tol": tol if self.tol is None else self.tol, "steps": self.max_steps, "seed": seed}

    def _scores(self, X: Any, offset: Any, shared: bool = True) -> np.ndarray:
        check_is_fitted(self)
        if offset is None and self._has_offset:
            checks.warn(_NO_OFFSET)
        X = validate_data(self, unmasked("X", X), reset=False, **_DATA)
        scores = X @ self.coef_.T + self.intercept_
        scores = scores[:, 0] if scores.shape[1:] == (1,) else scores
        return scores if offset is None else scores + checked_offset(offset, scores.shape, shared)

    def set_params(self, **params: Any) -> Self:
        """As usual; names such as `penalty__strength` reach inside sgdkit's frozen objects."""
        nested = {key: params.pop(key) for key in list(params) if "__" in key}
        super().set_params(**params)
        for key, value in nested.items():
            name, field = key.split("__", 1)
            part = self.get_params(deep=False).get(name)
            if name == "penalty" and isinstance(part, str):
                part = _named_penalty(part, 1.0)
            if not isinstance(part, Module) or field not in sweepable(part):
                raise ValueError(f"{key} names no number: {name} is {part!r}.")
            warn_if_flattened(key, sweepable(part)[field], value)
            setattr(self, name, checked_replace(part, field, value))
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _named_penalty(name: str, strength: float) -> penalties.Penalty:
    checks.choice("penalty", name, ["l2", "l1"])
    return (penalties.SquaredL2 if name == "l2" else penalties.L1)(strength)
