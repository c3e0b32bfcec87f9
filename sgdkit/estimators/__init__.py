"""scikit-learn estimators on `sk.LinearModel`. They need the `sklearn` extra."""

from sgdkit.core import checks as _checks

_checks.extra("sklearn", "sgdkit[sklearn]")

from sgdkit.estimators.cross_validated import LinearClassifierCV, LinearRegressorCV  # noqa: E402
from sgdkit.estimators.linear import LinearClassifier, LinearRegressor  # noqa: E402

__all__ = ["LinearClassifier", "LinearClassifierCV", "LinearRegressor", "LinearRegressorCV"]
