"""A regressor and a classifier with a penalty of a given strength."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import compute_class_weight
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array

from sgdkit import losses
from sgdkit.core.checks import unmasked
from sgdkit.core.part import defines
from sgdkit.estimators.base import Estimator
from sgdkit.estimators.rows import Rows, checked_offset, checked_weights

_MULTICLASS: dict = {losses.Logistic: losses.Softmax(), losses.Hinge: losses.MulticlassHinge()}


class LinearRegressor(RegressorMixin, Estimator):
    """Minimises the mean of loss(X @ coef + intercept + offset, y), plus a penalty, over a set.

    Args:
        loss: By default `sk.losses.Squared()`. With a link, as `Poisson()` has, `predict` gives the
            expected target.
        penalty: One of `sk.penalties`, or `None`. `"l2"` and `"l1"` have the strength 1/n.
        constraint: One of `sk.sets`, for the coefficients.
        fit_intercept: Whether there is one. It is never penalised.
        method: For `sk.solve`.
        tol: For `sk.solve`. By default 1e-11 for a smooth loss in float64, else 1e-4.
        max_steps: For `sk.solve`, as `steps`.
        random_state: The seed of a stochastic method.

    Attributes:
        coef_, intercept_: The fit. With several targets they have a row for each.
        gap_: A proven bound on how far its objective is above the optimum.
        n_iter_: The steps taken.

    >>> from sgdkit.estimators import LinearRegressor
    >>> model = LinearRegressor(penalty=None).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
    >>> print(model.predict([[3.0]]).round(3))
    [7.]
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit to dense or sparse `X`. `offset` is a known term of each row's score."""
        return self._fit_data(X, y, sample_weight, offset, None)

    def _fit_data(self, X: Any, y: Any, sample_weight: Any, offset: Any, groups: Any) -> Self:
        X, y = self._checked(X, y, y_numeric=True, multi_output=True)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        y, loss = y[:, 0] if y.shape[1:] == (1,) else y, self.loss or losses.Squared()
        if isinstance(loss, losses.Loss) and loss.task != "regression":
            raise ValueError(f"loss is {loss}, which is for labels. Use LinearClassifier.")
        rows = Rows(X, y, checked_weights(sample_weight, len(y)), checked_offset(offset, y.shape))
        (self.coef_,), (self.intercept_,) = self._fit([rows], loss, y, groups)
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The expected target of each row. A model that was fitted with an `offset` needs one."""
        scores = self._scores(X, offset)
        if not (isinstance(self.loss, losses.Loss) and defines(self.loss, "mean")):
            return scores
        with jax.enable_x64(scores.dtype == np.float64):
            return np.array(self.loss.mean(jnp.asarray(scores)))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The coefficient of determination, R²."""
        y, weights = unmasked("y", y), unmasked("sample_weight", sample_weight)
        return r2_score(y, self.predict(X, offset), sample_weight=weights)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class LinearClassifier(ClassifierMixin, Estimator):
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
        self.loss, self.penalty, self.constraint = loss, penalty, constraint
        self.fit_intercept, self.class_weight, self.method = fit_intercept, class_weight, method
        self.tol, self.max_steps, self.random_state = tol, max_steps, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit to dense or sparse `X`, and labels of any kind.

        `offset` is a known term of `decision_function`, and has its shape.
        """
        return self._fit_data(X, y, sample_weight, offset, None)

    def _fit_data(self, X: Any, y: Any, sample_weight: Any, offset: Any, groups: Any) -> Self:
        X, y = self._checked(X, y)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        weights, loss = self._weights(y, codes, sample_weight), self.loss or losses.Logistic()
        if (count := len(self.classes_)) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]}. A classifier needs two.")
        if not isinstance(loss, losses.Loss) or loss.task == "regression":
            raise ValueError(
                f"loss must be one for labels, such as sk.losses.Hinge(), not {loss!r}."
            )
        loss = _MULTICLASS.get(type(loss), loss) if count > 2 else loss
        offset = checked_offset(offset, (len(y), count) if count > 2 else (len(y),), shared=False)
        if offset is not None and count == 2:
            offset = np.c_[0 * offset, offset]
        if loss.task == "multiclass":
            (coef,), (intercept,) = self._fit([Rows(X, codes, weights, offset)], loss, y, groups)
            self.coef_, self.intercept_ = (
                np.diff(v, axis=0) if count == 2 else v for v in (coef, intercept)
            )
            return self
        tasks = [
            Rows(X, codes == c, weights, None if offset is None else offset[:, c])
            for c in (range(count) if count > 2 else [1])
        ]
        self.coef_, self.intercept_ = self._fit(tasks, loss, y, groups)
        return self

    def _weights(self, y: np.ndarray, codes: np.ndarray, sample_weight: Any) -> np.ndarray | None:
        weights = checked_weights(sample_weight, len(y))
        if self.class_weight is None:
            return weights
        by_class = compute_class_weight(self.class_weight, classes=self.classes_, y=y)
        if self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            by_class = totals.mean() / np.where(totals > 0, totals, np.inf)
        return by_class[codes] * (1 if weights is None else weights)

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """A score for each class; for two, that of the second."""
        return self._scores(X, offset, shared=False)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The label of each row."""
        scores = self.decision_function(X, offset)
        return self.classes_[(scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(1)]

    @available_if(lambda self: isinstance(self.loss, losses.Logistic | losses.Softmax | None))
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Each class's probability. Only the logistic and softmax losses give one."""
        scores = self.decision_function(X, offset)
        return scipy.special.softmax(
            np.c_[0 * scores, scores] if scores.ndim == 1 else scores, axis=1
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy."""
        y, weights = unmasked("y", y), unmasked("sample_weight", sample_weight)
        return accuracy_score(y, self.predict(X, offset), sample_weight=weights)
