import warnings

import numpy as np
import pytest
import scipy.sparse
from sklearn import config_context, datasets, linear_model, metrics
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import sgdkit as sk
from sgdkit.estimators import (
    LinearClassifier,
    LinearClassifierCV,
    LinearRegressor,
    LinearRegressorCV,
)
from tests.helpers import close, no_compilation

pytestmark = pytest.mark.slow

X, Y = datasets.load_iris(return_X_y=True)
NAMES = np.array(["setosa", "versicolor", "virginica"])[Y]


@parametrize_with_checks(
    [
        LinearClassifier(),
        LinearRegressor(),
        LinearClassifierCV(strengths=[0.1, 0.01], cv=2),
        LinearRegressorCV(strengths=[0.1, 0.01], cv=2),
    ]
)
@pytest.mark.sampled(4)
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


def test_similar_row_counts_and_other_labels_share_a_compilation():
    LinearClassifier().fit(X, Y == 1)
    with no_compilation():
        LinearClassifier().fit(X[3:], np.where(Y == 1, "yes", "no")[3:])
        LinearClassifier().fit(X[:-5], 2 * (Y[:-5] == 1) - 1)


def test_an_offset_is_an_exposure():
    exposure, model = np.linspace(0.5, 2, 150), LinearRegressor(sk.losses.Poisson(), None)
    model.fit(scipy.sparse.csr_array(X), Y, offset=np.log(exposure))
    theirs = linear_model.PoissonRegressor(alpha=0, tol=1e-12, solver="newton-cholesky")
    expected = theirs.fit(X, Y / exposure, exposure).predict(X) * exposure
    close(model.predict(X, offset=np.log(exposure)), expected)
    close(model.score(X, Y, offset=np.log(exposure)), metrics.r2_score(Y, expected))


@pytest.mark.parametrize("loss", [sk.losses.Logistic(), sk.losses.Softmax()], ids=repr)
def test_a_classifiers_offset_shifts_its_decision(loss):
    plain = LinearClassifier(loss, None).fit(X, Y == 1)
    shifted = LinearClassifier(loss, None).fit(X, Y == 1, offset=X[:, 0])
    close(shifted.predict_proba(X, offset=X[:, 0]), plain.predict_proba(X), 1e-4)
    close(plain.coef_ - shifted.coef_, np.eye(4)[:1], 1e-4)


def test_cross_validation_agrees_with_scikit_learn():
    A, b = datasets.load_diabetes(return_X_y=True)
    ours = LinearRegressorCV(penalty=sk.penalties.L1(1.0), strengths=10).fit(A, b)
    theirs = linear_model.LassoCV(alphas=ours.strengths_, tol=1e-12, max_iter=10**5).fit(A, b)
    close(ours.strengths_[0], np.abs(A.T @ (b - b.mean())).max() / len(b))
    close((ours.strength_, ours.coef_), (theirs.alpha_, theirs.coef_), 1e-4)

    ours = LinearClassifierCV(strengths=[1e-4, 1e-2, 1.0]).fit(X, NAMES)
    grid = {"C": 1 / (120 * ours.strengths_)}
    theirs = GridSearchCV(
        linear_model.LogisticRegression(tol=1e-10, max_iter=10**4), grid, scoring="neg_log_loss"
    )
    close(ours.validation_.mean(1), -theirs.fit(X, NAMES).cv_results_["mean_test_score"], 1e-3)


@pytest.mark.parametrize("loss", [sk.losses.Logistic(), sk.losses.SquaredHinge()], ids=repr)
@pytest.mark.filterwarnings("ignore:The least populated class", "ignore:.*did not converge")
def test_one_rare_label_does_not_choose_the_strength(loss):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(121, 4))
    labels = np.where(A[:, 0] + rng.normal(size=121) / 2 > 0, "yes", "no ")
    labels[-1] = "odd"
    model = LinearClassifierCV(loss, strengths=np.geomspace(100, 1e-4, 7), cv=4)
    with pytest.warns(UserWarning, match=r"classes \['odd'\]"):
        model.fit(A, labels)
    theirs = linear_model.LogisticRegression().fit(A, labels)
    assert model.strength_ <= 0.1 and model.score(A, labels) > theirs.score(A, labels) - 0.02


def test_an_offset_that_does_not_reach_the_score_is_warned_of():
    model, offset = LinearRegressor(), 10 * np.sin(np.arange(150))
    options = {"params": {"offset": offset}, "cv": 2}
    with pytest.warns(UserWarning, match=r"set_score_request\(offset=True\)"):
        assert cross_val_score(model, X, Y + offset, **options).max() < 0.1
    with config_context(enable_metadata_routing=True), warnings.catch_warnings(action="error"):
        model.set_fit_request(offset=True).set_score_request(offset=True)
        assert cross_val_score(model, X, Y + offset, **options).min() > 0.99


def test_groups_are_routed_to_the_splitter_that_asks_for_them():
    groups, splitter = np.arange(150) % 5, GroupKFold(3)
    ours = LinearRegressorCV(penalty="l1", strengths=[0.1, 0.01], cv=splitter, tol=1e-10)
    theirs = linear_model.LassoCV(alphas=[0.1, 0.01], cv=splitter, tol=1e-12, max_iter=10**5)
    with config_context(enable_metadata_routing=True):
        for model in ours, theirs:
            make_pipeline(StandardScaler(), model).fit(X, Y, groups=groups)
        assert not ours.set_params(cv=3).get_metadata_routing().consumes("fit", ["groups"])
        assert ours.set_fit_request(groups=True).get_metadata_routing().consumes("fit", ["groups"])
    close(2 * ours.validation_, theirs.mse_path_)
