import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.metrics import log_loss

import sgdkit as sk
from tests.helpers import close, same, toy

L = sk.losses
A, B = toy()


def spoiled(array, row, value):
    array = array.copy()
    array[row] = value
    return array


def frozen(array):
    array = np.asfortranarray(array)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    ("features", "labels"),
    [
        (A, B[:, None]),
        (A.tolist(), B.tolist()),
        (pd.DataFrame(A), pd.Series(B)),
        (A, np.where(B > 0, "yes", "no")),
        (A, pd.Series(np.where(B > 0, "yes", "no"))),
        (A, B > 0),
        (A, np.where(B > 0, 7, 3)),
        (frozen(A), frozen(B)),
        (A.astype(float), B.astype(float)),
    ],
)
def test_untidy_input_gives_the_same_result(features, labels):
    def run(A, b):
        return sk.solve(sk.LinearModel(A, b, L.Logistic()), sk.SGD(0.1), steps=20).x

    same(run(features, labels), run(A, B))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sk.LinearModel(spoiled(A, 3, np.nan), B, L.Squared()), "A has nan in row 3"),
        (lambda: sk.LinearModel(A, spoiled(B, 4, np.inf), L.Squared()), "b has inf in row 4"),
        (lambda: sk.LinearModel(A, spoiled(B, 4, np.nan), L.Hinge()), "b has nan in row 4"),
        (
            lambda: sk.LinearModel(scipy.sparse.csc_array(spoiled(A, 5, np.inf)), B, L.Hinge()),
            "A has inf in row 5",
        ),
        (lambda: sk.LinearModel(A, B[:-1], L.Squared()), "b has 39 entries for 40 rows"),
        (lambda: sk.LinearModel(A[:0], B[:0], L.Squared()), "A .*no rows"),
        (lambda: sk.LinearModel(A, 0 * B, L.Logistic()), "b has only one class"),
        (lambda: sk.LinearModel(A, spoiled(B, 30, 2), L.Hinge()), "b has 3 classes.*row 30"),
        (lambda: sk.LinearModel(A, B, L.Poisson()), "b has -1.0 in row"),
        (lambda: sk.LinearModel(A, B, L.Squared(), weights=B), "weights has -1.0 in row"),
        (
            lambda: sk.FiniteSum(jnp.dot, {"a": spoiled(A, 2, np.nan)}),
            r"data\['a'\] has nan in row 2",
        ),
        (lambda: sk.FiniteSum(jnp.dot, (A, B[:7])), r"data\[1\] has 7 rows"),
        (lambda: sk.LinearModel(A, B, L.Squared()).value(jnp.ones(4)), "shape"),
        (lambda: sk.solve(sk.Objective(jnp.sum), sk.SGD(1.0), steps=1), "x0 is needed"),
        (lambda: sk.Objective(jnp.abs).value(jnp.ones(2)), "fun must return one number"),
    ],
)
def test_bad_data_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_weighted_multiclass_value_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    labels, weights = rng.choice(["b", "c", "a"], 40), rng.random(40)
    problem = sk.LinearModel(A, labels, L.Softmax(), True, weights)
    x = sk.Coefficients(rng.normal(size=(5, 3)), rng.normal(size=3))
    scores = A @ x.coef + x.intercept
    chances = scipy.special.softmax(scores, axis=1)
    close(problem.value(x), log_loss(labels, chances, sample_weight=weights))
    same(problem.predict(x, A), np.array(["a", "b", "c"])[scores.argmax(1)])


@pytest.mark.slow
def test_the_five_kinds_agree_on_one_problem():
    A, b = map(jnp.asarray, toy(3000))
    x, loss = jnp.linspace(-1, 1, 5), lambda x, row: (row[0] @ x - row[1]) ** 2 / 2

    def draw(key):
        return jax.tree.map(lambda rows: rows[jax.random.randint(key, (), 0, 3000)], (A, b))

    exact = np.asarray(A.T @ (A @ x - b) / 3000)
    for problem in (
        sk.LinearModel(A, b, L.Squared()),
        sk.FiniteSum(loss, (A, b)),
        sk.Objective(lambda x, A, b: loss(x, (A, b)).mean(), (A, b)),
        sk.Expectation(loss, draw),
        sk.Oracle(lambda x, key: jax.grad(loss)(x, draw(key))),
    ):
        mean = jax.jit(lambda p: p.grad(x, p.sample(jax.random.key(0), 200_000)))(problem)
        close(mean, exact, 0.02)
        if problem.has_exact_gradient:
            close(jax.jit(lambda p: p.grad(x))(problem), exact)


def test_dtypes_follow_the_input(x64):
    def dtypes(A, x0=None):
        problem = sk.LinearModel(
            A, B.astype(float), L.Squared(), penalty=sk.penalties.L1(np.float64(0.1))
        )
        result = jax.eval_shape(lambda: sk.solve(problem, sk.SGD(np.float64(0.1)), x0=x0, steps=2))
        return {result.x.dtype, result.value.dtype, result.gap.dtype}

    assert dtypes(A, np.zeros(5)) == {np.dtype("float32")}
    assert dtypes(A.astype(float)) == dtypes(A.astype(int), (0,) * 5) == {np.dtype("float64")}


def test_labels_under_jit():
    value = jax.jit(lambda b: sk.LinearModel(A, b, L.Logistic()).value(jnp.ones(5)))
    close(value(np.where(B > 0, 7, 3)), np.logaddexp(0, -B * A.sum(1)).mean())
    assert np.isnan(value(np.arange(40) % 3))


MASKED = np.ma.masked_array([1.0, 2.0], [False, True])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sk.solve_stream(jnp.multiply, MASKED, sk.SGD(0.1), x0=0.0),
            "data is masked in row 1",
        ),
        (lambda: sk.sets.Box(0.0, MASKED), "upper is masked in row 1"),
        (lambda: sk.penalties.L1(1.0, weights=MASKED), "weights is masked in row 1"),
        (lambda: sk.programming.linear_program([1, 1], MASKED[None], [1]), "is masked in row 0"),
        (lambda: sweep_argument(MASKED), "is masked in row 1"),
        (lambda: sweep_argument([1, 2**40]), "has 1099511627776 in row 1"),
    ],
)
def test_no_stream_grid_or_bound_drops_a_mask_or_wraps_an_integer(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def sweep_argument(values):
    problem = sk.Objective(jnp.multiply, 1)
    return sk.sweep(problem, sk.SGD(0.1), {"problem.args.0": values}, x0=0.0, steps=1)


def test_a_row_of_weight_0_may_overflow_in_a_finite_sum():
    problem = sk.FiniteSum(
        lambda x, a: jnp.exp(a * x) - 2 * x, np.array([1, 1e6]), np.array([1, 0])
    )
    np.testing.assert_allclose(problem.value(1.0), np.e - 2, 1e-6)
    slopes = [problem.grad(1.0, np.array(rows)) for rows in ([0, 1], [1])]
    np.testing.assert_allclose(slopes, [np.e - 2, 0], 1e-6)


@pytest.mark.slow
def test_a_row_of_weight_0_may_have_a_fill_value_as_its_target():
    targets, weights = np.array([1, 3, 9.97e36]), np.array([1, 1, 0])
    solution = sk.solve(
        sk.LinearModel(np.ones((3, 1)), targets, sk.losses.Squared(), False, weights)
    )
    assert solution.status == sk.Status.CONVERGED
    np.testing.assert_allclose([solution.x[0], solution.value], [2, 0.5], 1e-4)


def test_a_sweep_over_the_loss_warns_that_its_values_cannot_be_compared():
    problem = sk.LinearModel(np.ones(2), np.ones(2), sk.losses.Huber())
    with pytest.warns(UserWarning, match="cannot be compared"):
        sk.sweep(problem, sk.SGD(0.1), {"problem.loss.delta": [1.0, 2.0]}, steps=1)
