import numpy as np
import pytest
from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import sgdkit as sk
from sgdkit.estimators import LinearClassifier, LinearRegressor
from tests.helpers import close

X, Y = datasets.load_iris(return_X_y=True)
NAMES = np.array(["setosa", "versicolor", "virginica"])[Y]


@parametrize_with_checks([LinearClassifier(), LinearRegressor()])
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_agrees_with_logistic_regression_under_weights():
    options, weights = {"class_weight": {"setosa": 3.0}}, np.linspace(0.5, 2, 150)
    ours = LinearClassifier(**options).fit(X, NAMES, weights)
    theirs = linear_model.LogisticRegression(tol=1e-10, max_iter=10**4, **options)
    close(ours.predict_proba(X), theirs.fit(X, NAMES, weights).predict_proba(X), 1e-4)


def test_in_a_pipeline_and_a_grid_search():
    model = LinearClassifier(sk.losses.Hinge(), sk.penalties.SquaredL2(1.0))
    grid = {"linearclassifier__penalty__strength": [100.0, 0.01]}
    search = GridSearchCV(make_pipeline(StandardScaler(), model), grid, cv=2).fit(X, NAMES)
    assert search.best_params_ == {"linearclassifier__penalty__strength": 0.01}
    assert search.best_score_ > 0.9
    assert not hasattr(search, "predict_proba")


def test_a_constrained_fit_and_its_warning():
    options = {"penalty": None, "constraint": sk.sets.NonNegative()}
    expected = linear_model.LinearRegression(positive=True).fit(X, Y).coef_
    close(LinearRegressor(**options).fit(X, Y).coef_, expected)
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS"):
        LinearRegressor(method=sk.GradientDescent(), max_steps=2).fit(X, Y)


def test_the_default_penalty_has_a_strength_to_set():
    model = LinearRegressor().set_params(penalty__strength=0.1).fit(X, Y)
    close(model.coef_, linear_model.Ridge(0.1 * 150).fit(X, Y).coef_)
    with pytest.warns(UserWarning, match="replaces an array"):
        LinearRegressor(penalty=sk.penalties.L1([0, 1, 1, 1])).set_params(penalty__strength=0.1)
