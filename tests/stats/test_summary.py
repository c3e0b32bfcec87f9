import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm

import sgdkit as sk
from tests.helpers import close

L, F, LOG = sk.losses, sm.families, sm.families.links.Log()
_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(_rng.normal(size=(200, 2)) * [1, 30] + [0, 500], columns=["age", "pay"])
OFFSET, TRIALS = _rng.normal(size=200) / 3, _rng.integers(1, 9, 200)
MEAN = np.exp(FRAME @ [0.5, 0.01] - 5 + OFFSET).to_numpy()
COUNTS, AMOUNTS = _rng.poisson(MEAN), _rng.gamma(2, MEAN)
FAMILIES = {
    "Poisson": (L.Poisson(), F.Poisson(), COUNTS),
    "Gamma": (L.Gamma(), F.Gamma(LOG), AMOUNTS),
    "Tweedie": (L.Tweedie(1.4), F.Tweedie(LOG, 1.4), AMOUNTS * (COUNTS > 0)),
    "negative binomial": (L.NegativeBinomial(0.5), F.NegativeBinomial(alpha=0.5), COUNTS),
    "binomial": (L.Binomial(), F.Binomial(), _rng.binomial(TRIALS, MEAN / (1 + MEAN)) / TRIALS),
    "logistic": (L.Logistic(), F.Binomial(), 1.0 * (COUNTS > 0)),
}


def summarise(*args, robust=None, **options):
    problem = sk.LinearModel(*args, **options)
    return sk.summary(problem, sk.solve(problem), robust=robust)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.slow
def test_a_family_agrees_with_statsmodels(name):
    loss, family, b = FAMILIES[name]
    theirs = sm.GLM(b, sm.add_constant(FRAME), family, offset=OFFSET, var_weights=TRIALS)
    for robust, kind in (False, "nonrobust"), (True, "HC0"):
        fit = theirs.fit(cov_type=kind, tol=1e-13)
        table = summarise(FRAME, b, loss, True, TRIALS, offset=OFFSET, robust=robust).to_frame()
        close(table.std_error.to_numpy() / fit.bse.to_numpy(), 1, 1e-4)
        close(
            (table[["lower", "upper"]].to_numpy() - fit.conf_int().to_numpy())
            / fit.bse.to_numpy()[:, None],
            0,
            1e-3,
        )
    assert list(table.index) == ["intercept", "age", "pay"]


@pytest.mark.slow
def test_least_squares_with_two_targets_and_sparse_rows():
    targets = pd.DataFrame({"n": COUNTS, "sum": AMOUNTS})
    table = summarise(scipy.sparse.csr_array(FRAME), targets, L.Squared(), True).to_frame()
    for name in targets:
        fit = sm.OLS(targets[name], sm.add_constant(FRAME)).fit()
        rows = table.loc[[f"{term}[{name}]" for term in ("intercept", "x0", "x1")]]
        close(rows.to_numpy(), np.c_[fit.params, fit.bse, fit.conf_int(), fit.pvalues], 1e-4)


@pytest.mark.slow
def test_the_default_errors_and_the_note_on_overdispersion():
    assert summarise(FRAME, AMOUNTS, L.Huber(), True).robust
    assert "robust=True" in repr(summarise(FRAME, 9 * COUNTS, L.Poisson(), True))
    assert "robust=True" not in repr(summarise(FRAME, COUNTS, L.Poisson(), True, offset=OFFSET))


@pytest.mark.parametrize(
    ("A", "b", "loss", "options", "message"),
    [
        (FRAME, COUNTS, L.Squared(), {"penalty": sk.penalties.L1(0.1)}, "a penalty"),
        (FRAME, COUNTS, L.Squared(), {"constraint": sk.sets.NonNegative()}, "a constraint"),
        (FRAME, COUNTS, L.Absolute(), {}, "kinks"),
        (FRAME, COUNTS % 3, L.Softmax(), {}, "multiclass"),
        (FRAME, COUNTS, L.Huber(), {"robust": False}, "no likelihood"),
        (np.c_[FRAME, FRAME @ [0.1, 0.3]], COUNTS, L.Squared(), {}, r"\[0, 1, 2\] are linearly"),
        (np.c_[COUNTS > 0, COUNTS == 0], AMOUNTS, L.Squared(), {}, "linearly dependent"),
        (FRAME, FRAME.age > 0, L.Logistic(), {}, "separa"),
        (np.c_[FRAME.age, COUNTS > 2], COUNTS > 0, L.Logistic(), {}, "separa"),
        (np.c_[FRAME.age, COUNTS == 0], COUNTS, L.Poisson(), {}, "separa"),
        (FRAME[:3], COUNTS[:3], L.Squared(), {}, "more rows"),
    ],
)
@pytest.mark.slow
def test_errors_that_would_mislead_are_refused(A, b, loss, options, message):
    with pytest.raises(ValueError, match=message):
        summarise(A, b, loss, True, **options)


@pytest.mark.slow
def test_a_point_that_is_not_the_minimiser_is_refused():
    problem = sk.LinearModel(FRAME, AMOUNTS, L.Squared(), True)
    with pytest.raises(ValueError, match="not at problem's minimiser"):
        sk.summary(problem, sk.solve(problem, sk.GradientDescent(1e-9), steps=1))


@pytest.mark.parametrize("loss", [sk.losses.Squared(), sk.losses.Poisson()], ids=repr)
@pytest.mark.slow
def test_rows_of_weight_0_count_for_nothing(loss):
    rng = np.random.default_rng(0)
    A, b, weights = rng.normal(size=(60, 2)), rng.poisson(3, 60), np.arange(60) >= 40
    A[:40] = 999_999
    problems = sk.LinearModel(A, b, loss, True, weights), sk.LinearModel(A[40:], b[40:], loss, True)
    ours, expected = (sk.summary(problem, sk.solve(problem)) for problem in problems)
    close((ours.estimate, ours.std_error), (expected.estimate, expected.std_error))
    assert problems[0].predict((np.ones(2), 0))[0] == 2 * 999_999
