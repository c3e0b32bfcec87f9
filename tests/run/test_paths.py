import jax.numpy as jnp
import numpy as np
import pytest
from sklearn import datasets, linear_model, metrics, model_selection

import sgdkit as sk
from sgdkit.engine.machine import Machine
from sgdkit.fitting.paths import folds
from tests.helpers import close, no_compilation

L, P = sk.losses, sk.penalties
FRAME, Y = datasets.load_diabetes(return_X_y=True, as_frame=True)


@pytest.mark.slow
def test_a_cross_validated_lasso_agrees_with_scikit_learn():
    problem = sk.LinearModel(FRAME, Y, L.Squared(), True, penalty=P.L1(1.0))
    path = sk.path(problem, values=12, cv=4, tol=1e-5)
    theirs = linear_model.LassoCV(alphas=path.values, cv=4, tol=1e-10, max_iter=10**5).fit(FRAME, Y)
    close(2 * path.validation / theirs.mse_path_, 1, 1e-3)
    close(path.best_value, theirs.alpha_)
    close(path.best.x.coef / 500, theirs.coef_ / 500, 2e-3)
    assert "meets tol=1e-05" in repr(path.best) and "48 of 48 fits converged" in repr(path)

    mean, error = theirs.mse_path_.mean(1), theirs.mse_path_.std(1, ddof=1) / 2
    assert (
        path.one_standard_error_value == path.values[mean <= mean.min() + error[mean.argmin()]][0]
    )
    table = path.to_frame()
    close(
        table[["strength", "validation", "bmi"]].to_numpy(),
        np.c_[path.values, mean / 2, path.x.coef[:, 2]],
        1e-3,
    )
    close(sk.plot.validation(path).lines[0].get_ydata(), mean / 2, 1e-3)
    assert "bmi" in [text.get_text() for text in sk.plot.path(path).get_legend().texts]

    renamed = sk.LinearModel(FRAME.add_prefix("_"), 2 * Y, L.Squared(), True, penalty=P.L1(3.0))
    with no_compilation():
        assert sk.path(renamed, values=12, cv=3, tol=1e-4).names[0] == "_age"


@pytest.mark.slow
def test_a_splitter_with_groups_weights_and_an_offset():
    A, counts, rng = 20 * FRAME.to_numpy(), Y.to_numpy() // 50, np.random.default_rng(0)
    groups, weights, offset = np.arange(442) % 7, rng.random(442), rng.normal(size=442) / 4
    splitter, free = model_selection.GroupKFold(2), [0] + [1] * 9

    def model(rows, strength=1.0):
        options = {"offset": offset[rows], "penalty": P.L1(strength, weights=free)}
        return sk.LinearModel(A[rows], counts[rows], L.Poisson(), True, weights[rows], **options)

    path = sk.path(model(slice(None)), values=3, cv=splitter, groups=groups)
    assert np.count_nonzero(np.abs(path.x.coef[0]) > 1e-3) == 1 < np.count_nonzero(path.x.coef[1])
    for fold, (train, test) in enumerate(splitter.split(A, groups=groups)):
        x = sk.solve(model(train, path.values[1])).x
        means = np.exp(model(test).scores(x))
        deviance = metrics.mean_poisson_deviance(counts[test], means, sample_weight=weights[test])
        close(path.validation[1, fold], deviance / 2, 1e-3)


@pytest.mark.slow
def test_the_host_takes_what_the_compiled_path_cannot():
    problem = sk.LinearModel(FRAME, Y, L.Squared(), True, penalty=P.SquaredL2(1.0))
    compiled = sk.path(problem, values=[0.01, 0.0], cv=2)  # No gap is proven at a strength of 0.
    by_host = sk.path(problem, values=[0.01, 0.0], cv=2, progress=False)
    assert (compiled.status == sk.Status.CONVERGED).all()
    close(compiled.validation / by_host.validation, 1, 1e-3)


@pytest.mark.slow
def test_a_finite_sum_is_cross_validated_with_any_method():
    problem = sk.FiniteSum(lambda x, y: (x - y) ** 2 / 2, jnp.arange(4.0), penalty=P.L1(1.0))
    path = sk.path(problem, sk.GradientDescent(1.0), [0.5], x0=0.0, cv=2, steps=1)
    close(path.validation, np.array([[(2**2 + 1) / 4, (2**2 + 3**2) / 4]]))


@pytest.mark.slow
def test_the_default_strengths_of_ridge_run_from_no_fit_to_a_full_one():
    problem = sk.LinearModel(FRAME, Y, L.Squared(), True, penalty=P.SquaredL2(1.0))
    sizes = np.linalg.norm(sk.path(problem, values=3).x.coef, axis=1)
    full = np.linalg.norm(linear_model.LinearRegression().fit(FRAME, Y).coef_)
    assert sizes[0] < 0.05 * full and sizes[-1] > 0.99 * full


def test_a_number_of_folds_cuts_as_scikit_learn_does():
    labels = np.random.default_rng(0).integers(3, size=50)
    for loss, splitter in (
        (L.Softmax(), model_selection.StratifiedKFold),
        (L.Squared(), model_selection.KFold),
    ):
        ours = folds.split(sk.LinearModel(labels, labels, loss), 4, None, float).test
        for row, (_, test) in zip(ours, splitter(4).split(labels, labels), strict=True):
            assert list(np.flatnonzero(row)) == list(test)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cv": 1}, "cv must be an integer of at least 2"),
        ({"cv": 500}, "only 442 rows"),
        ({"cv": [([0], [442])]}, "fold 0 must list held-out rows"),
        ({"cv": 3, "groups": Y}, "groups needs a splitter"),
        ({"cv": iter([])}, "no folds"),
    ],
)
def test_bad_folds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sk.path(sk.LinearModel(FRAME, Y, L.Squared(), penalty=P.L1(1.0)), **options)


@pytest.mark.slow
def test_a_long_path_on_an_accelerator_takes_its_folds_together(monkeypatch):
    problem = sk.LinearModel(FRAME, Y, L.Squared(), penalty=P.SquaredL2(1.0))
    on_cpu = sk.path(problem, values=40, cv=2)
    monkeypatch.setattr(Machine, "of", lambda *_: Machine(False, 2**34, 1))
    close(sk.path(problem, values=40, cv=2).validation / on_cpu.validation, 1, 1e-4)
    ridge = linear_model.Ridge(442 * on_cpu.values[35], fit_intercept=False).fit(FRAME, Y)
    close(on_cpu.x[35] / 500, ridge.coef_ / 500, 1e-3)
