"""Which fit a cross-validated path chooses, and when it refuses to."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from sklearn import metrics, model_selection

import sgdkit as sk
from sgdkit.fitting.paths import folds
from sgdkit.losses.comparison import dropped_terms
from tests.helpers import close, same

L, P = sk.losses, sk.penalties
RNG = np.random.default_rng(0)
A = RNG.normal(size=(400, 3))
MEANS = np.exp(1 + A @ [0.5, -0.3, 0])
COUNTS = RNG.negative_binomial(2, 2 / (2 + MEANS))


def scored(key, values, means, order):
    """A path with these mean held-out losses, each with a standard error of 1."""
    values, means, zeros = np.array(values)[order], np.array(means)[order], np.zeros(len(order))
    validation = means[:, None] + np.array([[-1, 1]])
    return sk.Path(key, values, np.cos(values)[:, None], *[zeros] * 4, validation=validation)


@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [4, 3, 2, 1, 0], [2, 4, 0, 3, 1]])
@pytest.mark.parametrize(
    ("key", "best", "simplest"),
    [("penalty.strength", 1.5, 2), ("constraint.radius", 1, 0.5), ("args.0", 1.5, 1.5)],
)
def test_a_choice_does_not_depend_on_the_order(key, best, simplest, order):
    path = scored(f"problem.{key}", [0.5, 1, 1.5, 2, 3], [5.5, 5, 5, 5.9, 9], order)
    assert (path.best_value, path.one_standard_error_value) == (best, simplest)
    assert "at an end" not in repr(path)


@pytest.mark.slow
def test_the_fits_do_not_depend_on_the_order():
    problem = sk.LinearModel(A, COUNTS, L.Squared(), True, penalty=P.L1(1.0))
    values = np.logspace(-3, 0, 20)
    rising, falling = (sk.path(problem, values=one, cv=4) for one in (values, values[::-1]))
    same((rising.validation, rising.x.coef), (falling.validation[::-1], falling.x.coef[::-1]))
    assert rising.one_standard_error_value == falling.one_standard_error_value > rising.best_value


def test_a_class_that_a_fold_never_fits_is_not_scored():
    labels = np.array(["rare", *"ab" * 4])
    problem = sk.LinearModel(np.arange(9.0), labels, L.Softmax())
    with pytest.warns(UserWarning, match=r"every row of the classes \['rare'\]"):
        assert list(folds.split(problem, 2, None, float).test.any(0)) == [False] + [True] * 8
        assert len(folds.split(problem, model_selection.LeaveOneOut(), None, float).test) == 8
    with pytest.raises(ValueError, match="no fit can be scored"):
        folds.split(problem, model_selection.LeaveOneGroupOut(), labels, float)


@pytest.mark.slow
def test_no_value_is_best_if_one_row_makes_every_loss_infinite():
    spoilt = A.copy()
    spoilt[217, 0] = 9999
    problem = sk.LinearModel(spoilt, COUNTS, L.Poisson(), True, penalty=P.L1(1.0))
    with pytest.warns(UserWarning, match=r"2 of the 2 values.*row 217"):
        path = sk.path(problem, values=[0.1, 0.01], cv=4)
    assert (path.fold_status[:, 2] == sk.Status.CONVERGED).all()
    assert "None is best" in repr(path)
    for choice in "best", "best_value", "one_standard_error_value":
        with pytest.raises(ValueError, match=r"None is best.*row 217"):
            getattr(path, choice)


def test_a_fit_that_diverged_is_not_chosen():
    problem = sk.FiniteSum(lambda x, y, c: jnp.cosh(c * x - y), jnp.arange(4.0), args=(1.0,))
    options = {"key": "problem.args.0", "x0": 0.0, "cv": 2, "steps": 50}
    with pytest.warns(UserWarning, match=r"1 of the 2 values.*diverged"):
        assert sk.path(problem, sk.GradientDescent(0.1), [1.0, 100.0], **options).best_value == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_dispersions_are_compared_by_the_whole_likelihood():
    problem = sk.LinearModel(A, COUNTS, L.NegativeBinomial(), True)
    path = sk.path(problem, values=[0.02, 0.1, 0.5, 2.5, 10], key="problem.loss.dispersion", cv=2)
    assert path.best_value == 0.5
    x = sk.solve(sk.LinearModel(A[200:], COUNTS[200:], L.NegativeBinomial(0.5), True)).x
    means = np.exp(problem.scores(x, A[:200]))
    expected = -scipy.stats.nbinom.logpmf(COUNTS[:200], 2, 2 / (2 + means)).mean()
    close(path.validation[2, 0], expected, 1e-3)


@pytest.mark.parametrize("dispersion", [1e-6, 0.5, 100])
def test_the_dropped_terms_complete_the_likelihood(dispersion):
    loss, b = L.NegativeBinomial(dispersion), jnp.array([0.0, 1, 7, 40])
    expected = -scipy.stats.nbinom.logpmf(b, 1 / dispersion, 1 / (1 + dispersion * np.e))
    close(loss(jnp.ones(4), b) + dropped_terms(loss, b), expected, 2e-5)


@pytest.mark.slow
def test_powers_are_scored_by_one_loss():
    problem = sk.LinearModel(A, COUNTS, L.Tweedie(1.5), True)
    with pytest.warns(UserWarning, match=r"cannot be compared.*Tweedie\(power=1.5"):
        path = sk.path(problem, values=[1.1, 1.9], key="problem.loss.power", cv=2)
    x = sk.solve(sk.LinearModel(A[200:], COUNTS[200:], L.Tweedie(1.9), True)).x
    means = np.exp(problem.scores(x, A[:200]))
    deviance = metrics.mean_tweedie_deviance(COUNTS[:200], means, power=1.5)
    close(path.validation[1, 0], deviance / 2, 1e-3)


@pytest.mark.parametrize("key", ["loss", "b", "weights"])
def test_a_key_with_no_common_score_is_refused(key):
    problem = sk.LinearModel(A, COUNTS, L.Squared(), weights=MEANS)
    with pytest.raises(ValueError, match="cannot be compared"):
        sk.path(problem, values=[1.0, 2.0], key=f"problem.{key}", cv=2)


def test_a_tables_columns_have_distinct_names():
    frame = pd.DataFrame(A, columns=["value", "value.1", "intercept"])
    problem = sk.LinearModel(frame, COUNTS, L.Squared(), True, penalty=P.L1(1.0))
    path = sk.path(problem, sk.GradientDescent(0.1), [0.1], steps=1)
    table = path.to_frame()
    assert list(table.columns[-4:]) == ["intercept", "value.2", "value.1", "intercept.1"]
    same((table["value"], table["value.2"]), (path.value, path.x.coef[:, 0]))
