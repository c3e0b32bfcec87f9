"""The estimators that choose their penalty's strength by cross-validation."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object

from sgdkit.core import checks
from sgdkit.core.checks import unmasked
from sgdkit.engine.status import Status
from sgdkit.estimators.base import Estimator
from sgdkit.estimators.linear import LinearClassifier, LinearRegressor
from sgdkit.estimators.rows import Rows
from sgdkit.fitting.paths.folds import with_seen_classes
from sgdkit.fitting.paths.path import path
from sgdkit.sweeps.solution import Solution


class _CrossValidated(Estimator):
    strengths: Any
    cv: Any

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, groups: Any = None
    ) -> Self:
        """Fit a path on each fold and on all the rows. `groups` is for the splitter."""
        return self._fit_data(X, y, sample_weight, offset, unmasked("groups", groups))

    def get_metadata_routing(self) -> Any:
        """As usual; unless you say otherwise, `fit` asks for `groups` if its splitter does."""
        routing = super().get_metadata_routing()
        if routing.fit.requests.get("groups") is None:
            wanted = get_routing_for_object(self.cv).split.requests.get("groups", False)
            routing.fit.add_request(param="groups", alias=wanted)
        return routing

    def _solutions(self, tasks: list[Rows], loss: Any, labels: Any, groups: Any) -> list[Solution]:
        if self.penalty is None:
            raise ValueError("penalty is None, so there is no strength to choose. Give a penalty.")
        splitter = check_cv(self.cv, labels, classifier=is_classifier(self))
        folds = list(splitter.split(tasks[0].X, labels, *([] if groups is None else [groups])))
        folds = [[np.arange(len(labels))[unmasked("cv", rows)] for rows in fold] for fold in folds]
        if is_classifier(self):
            folds = with_seen_classes(folds, labels, tasks[0].weights)
        problems = [self._problem(task, loss) for task in tasks]
        values, paths = self._values(), []
        # Classes that are each fitted against the rest share the first one's strengths.
        for one in problems:
            paths.append(path(one, self.method, values, cv=folds, **self._options(one)))
            self.strengths_ = values = paths[0].values
        if unmet := sum(np.sum(one.fold_status != Status.CONVERGED) for one in paths):
            message = f"{unmet} of the folds' fits did not converge. Loosen tol, or scale X."
            if is_classifier(self):
                message += " A fold that lacks a class has no minimiser to converge to."
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        self.validation_ = sum(one.validation for one in paths)
        paths = [one._replace(validation=self.validation_) for one in paths]
        self.strength_ = float(paths[0].best_value)
        return [one.best for one in paths]

    def _values(self) -> Any:
        if np.ndim(strengths := unmasked("strengths", self.strengths)):
            return -np.sort(-np.asarray(checks.number("strengths", strengths)).ravel())
        return checks.integer("strengths", strengths)


class LinearRegressorCV(_CrossValidated, LinearRegressor):
    """A `LinearRegressor` with the strength whose mean held-out loss is least.

    Args:
        penalty: Its own strength is replaced; its `weights` and other numbers are kept.
        strengths: The values to try, or a count of them as for `sk.path`.
        cv: A number of folds, a splitter, or pairs of row numbers, as scikit-learn takes them.

    Attributes:
        strength_: The strength that was chosen.
        strengths_: Those that were tried, the largest first.
        validation_: The mean held-out loss, by strength and fold.

    >>> from sgdkit.estimators import LinearRegressorCV
    >>> model = LinearRegressorCV(penalty="l1", strengths=[1.0, 0.001], cv=2)
    >>> model.fit([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 5.0, 7.0]).strength_
    0.001
    """

    def __init__(
        self,
        loss: Any = None,
        penalty: Any = "l2",
        constraint: Any = None,
        *,
        strengths: Any = 30,
        cv: Any = 5,
        fit_intercept: bool = True,
        method: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.loss, self.penalty, self.constraint = loss, penalty, constraint
        self.strengths, self.cv, self.fit_intercept = strengths, cv, fit_intercept
        self.method, self.tol, self.max_steps, self.random_state = (
            method,
            tol,
            max_steps,
            random_state,
        )


class LinearClassifierCV(_CrossValidated, LinearClassifier):
    """A `LinearClassifier` that chooses its strength as `LinearRegressorCV` does.

    A number of folds keeps the classes' shares in each.

    >>> from sgdkit.estimators import LinearClassifierCV
    >>> model = LinearClassifierCV(strengths=[10.0, 0.1], cv=2)
    >>> model.fit([[0.0], [1.0], [3.0], [4.0]], ["no", "no", "yes", "yes"]).strength_
    0.1
    """

    def __init__(
        self,
        loss: Any = None,
        penalty: Any = "l2",
        constraint: Any = None,
        *,
        strengths: Any = 30,
        cv: Any = 5,
        fit_intercept: bool = True,
        class_weight: Any = None,
        method: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.loss, self.penalty, self.constraint = loss, penalty, constraint
        self.strengths, self.cv, self.fit_intercept = strengths, cv, fit_intercept
        self.class_weight, self.method, self.tol = class_weight, method, tol
        self.max_steps, self.random_state = max_steps, random_state
