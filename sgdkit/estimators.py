"""scikit-learn estimators on `sk.LinearModel` and `sk.solve`. They need the `sklearn` extra."""

import warnings
from typing import Any, Self

import jax
import numpy as np
import scipy.special

from sgdkit import losses, penalties
from sgdkit.core import checks
from sgdkit.core.module import Module, checked_replace, sweepable
from sgdkit.core.xla import platforms
from sgdkit.data.intake import warn_of_coded_columns
from sgdkit.problems.base import Traits
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.model import LinearModel
from sgdkit.run.loop.stopping import Status
from sgdkit.run.request import default_tol
from sgdkit.run.solve import solve
from sgdkit.run.sweeps.grid import warn_if_flattened

checks.extra("sklearn", "sgdkit[sklearn]")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.exceptions import ConvergenceWarning  # noqa: E402
from sklearn.utils import check_random_state, compute_class_weight  # noqa: E402
from sklearn.utils.metaestimators import available_if  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["LinearClassifier", "LinearRegressor"]

_MULTICLASS: dict = {losses.Logistic: losses.Softmax(), losses.Hinge: losses.MulticlassHinge()}
_DATA = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _Linear(BaseEstimator):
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

    def _solve(self, X: Any, y: np.ndarray, weights: Any, loss: Any) -> tuple:
        """The coefficients with one row for each output, and the intercepts."""
        total = len(y) if weights is None else weights.sum()
        penalty = self.penalty
        if isinstance(penalty, str):
            penalty = _named_penalty(penalty, 1 / max(total, 1e-300))
        seed = int(check_random_state(self.random_state).randint(2**31))
        # scikit-learn's users expect float64 data to be solved in float64.
        if X.dtype == np.float64 and platforms.platform_of() == "tpu":
            warnings.warn(
                "X is float64, which a TPU at best emulates, so it is fitted in float32. "
                "Pass float32 to silence this, or fit under jax.default_device('cpu').",
                stacklevel=3,
            )
            X = X.astype(np.float32)
        with jax.enable_x64(X.dtype == np.float64):
            problem = LinearModel(
                X, y, loss, self.fit_intercept, weights, penalty=penalty, constraint=self.constraint
            )
            tol = (
                1e-11
                if X.dtype == np.float64 and Traits.of(problem).smooth
                else default_tol(problem, 1e-4)
            )
            tol = tol if self.tol is None else self.tol
            solution = solve(problem, self.method, tol=tol, steps=self.max_steps, seed=seed)
            if solution.status != Status.CONVERGED:
                warnings.warn(
                    f"The fit did not converge.\n{solution}", ConvergenceWarning, stacklevel=3
                )
        self.n_iter_, self.gap_ = solution.steps, float(solution.gap)
        coef = np.array(Geometry.of(problem).coef(solution.x)).T
        return coef, np.array(solution.x.intercept) if self.fit_intercept else np.zeros(
            coef.shape[:-1], coef.dtype
        )

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_DATA) @ self.coef_.T + self.intercept_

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


def _weights(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = np.full(n, sample_weight) if np.isscalar(sample_weight) else sample_weight
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n,):
        raise ValueError(f"sample_weight must have shape ({n},), but has {weights.shape}.")
    return weights


class LinearRegressor(RegressorMixin, _Linear):
    """Minimises the mean of loss(X @ coef + intercept, y), plus a penalty, over a set.

    Args:
        loss: By default `sk.losses.Squared()`. With `Poisson()`, `predict` gives the mean eᶻ.
        penalty: One of `sk.penalties`, or `None`. `"l2"` and `"l1"` have the strength 1/n.
        constraint: One of `sk.sets`, for the coefficients.
        fit_intercept: Whether there is one. It is never penalised.
        method: For `sk.solve`.
        tol: For `sk.solve`. By default 1e-11 for a smooth loss in float64, else 1e-4.
        max_steps: For `sk.solve`, as `steps`.
        random_state: The seed of a stochastic method.

    Attributes:
        coef_, intercept_: The fit.
        gap_: A proven bound on how far its objective is above the optimum.
        n_iter_: The steps taken.

    >>> from sgdkit.estimators import LinearRegressor
    >>> model = LinearRegressor(penalty=None).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
    >>> print(model.predict([[3.0]]).round(3))
    [7.]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`."""
        warn_of_coded_columns("X", X)
        X, y = validate_data(self, X, y, y_numeric=True, **_DATA)
        loss = losses.Squared() if self.loss is None else self.loss
        if isinstance(loss, losses.Loss) and loss.task != "regression":
            raise ValueError(f"loss is {loss}, which is for labels. Use LinearClassifier.")
        self.coef_, intercept = self._solve(X, y, _weights(sample_weight, len(y)), loss)
        self.intercept_ = intercept[()]
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The fitted value of each row."""
        return np.exp(self._scores(X)) if isinstance(self.loss, losses.Poisson) else self._scores(X)


class LinearClassifier(ClassifierMixin, _Linear):
    """A linear classifier, with the arguments and attributes of `LinearRegressor` and these.

    Args:
        loss: By default `Logistic()`. With more than two classes, `Logistic()` stands for
            `Softmax()` and `Hinge()` for `MulticlassHinge()`; `SquaredHinge()` fits each class
            against the rest.
        class_weight: A dict from labels to weights, or `"balanced"`.

    >>> from sgdkit.estimators import LinearClassifier
    >>> model = LinearClassifier().fit([[0.0], [1.0], [3.0], [4.0]], ["no", "no", "yes", "yes"])
    >>> print(model.predict([[5.0]]))
    ['yes']
    """

    def __init__(
        self,
        loss: Any = None,
        penalty: Any = "l2",
        constraint: Any = None,
        *,
        fit_intercept: bool = True,
        class_weight: Any = None,
        method: Any = None,
        tol: float | None = None,
        max_steps: int | None = None,
        random_state: Any = 0,
    ) -> None:
        super().__init__(
            loss,
            penalty,
            constraint,
            fit_intercept=fit_intercept,
            method=method,
            tol=tol,
            max_steps=max_steps,
            random_state=random_state,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to dense or sparse `X`, and labels of any kind."""
        warn_of_coded_columns("X", X)
        X, y = validate_data(self, X, y, **_DATA)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights, loss = _weights(sample_weight, len(y)), self.loss or losses.Logistic()
        if self.class_weight is not None:
            by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
            if self.class_weight == "balanced":
                totals = np.bincount(codes, weights)
                by_class = totals.mean() / np.where(totals > 0, totals, np.inf)
            weights = by_class[codes] * (1 if weights is None else weights)
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}. A classifier needs two.")
        if not isinstance(loss, losses.Loss) or loss.task == "regression":
            raise ValueError(
                f"loss must be one for labels, such as sk.losses.Hinge(), not {loss!r}."
            )
        if len(self.classes_) > 2:
            loss = _MULTICLASS.get(type(loss), loss)
        if loss.task == "multiclass":
            coef, intercept = self._solve(X, codes, weights, loss)
            two = len(self.classes_) == 2
            self.coef_, self.intercept_ = (
                np.diff(v, axis=0) if two else v for v in (coef, intercept)
            )
            return self
        positives = range(len(self.classes_)) if len(self.classes_) > 2 else [1]
        fits = [(*self._solve(X, codes == c, weights, loss), self.gap_) for c in positives]
        self.coef_, self.intercept_, gaps = map(np.array, zip(*fits, strict=True))
        self.gap_ = float(gaps.sum())
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each class; for two, that of the second."""
        scores = self._scores(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The label of each row."""
        scores = self.decision_function(X)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    @available_if(lambda self: isinstance(self.loss, losses.Logistic | losses.Softmax | None))
    def predict_proba(self, X: Any) -> np.ndarray:
        """Each class's probability. Only the logistic and softmax losses give one."""
        scores = self.decision_function(X)
        return scipy.special.softmax(
            np.c_[0 * scores, scores] if scores.ndim == 1 else scores, axis=1
        )
