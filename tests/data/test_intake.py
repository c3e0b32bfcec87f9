"""Data frames, labels, lists and seeds as users give them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse

import sgdkit as sk
from sgdkit.estimators import LinearRegressor
from tests.helpers import close, same, toy

pytestmark = pytest.mark.compatibility

L, S = sk.losses, sk.sets
A, B = toy()
LEVELS = pd.Series(pd.Categorical(np.where(B > 0, "high", "low"), ["low", "high"], ordered=True))


def test_ordered_labels_keep_their_order():
    problem = sk.LinearModel(A, LEVELS, L.Logistic())
    same(problem.b, B)
    assert list(problem.classes) == ["low", "high"]
    ends = (sk.solve_stream(L.Logistic(), (A, b), sk.SGD(0.1, 4)).x for b in (LEVELS, B))
    same(*ends)


@pytest.mark.parametrize(
    ("column", "cure"),
    [
        (pd.Categorical(np.arange(40) % 3), "get_dummies"),
        (pd.date_range("2020", periods=40), "days"),
    ],
)
def test_a_coded_column_is_named(column, cure):
    with pytest.warns(UserWarning, match=f"column 'odd'.*{cure}"):
        sk.LinearModel(pd.DataFrame({"odd": column}), B, L.Squared())


def test_labels_that_look_like_probabilities():
    with pytest.warns(UserWarning, match="look like probabilities") as caught:
        same(sk.LinearModel(A, 0.5 + 0.4 * B, L.Logistic()).b, B)
    assert caught[0].filename == __file__


def test_a_columns_name_does_not_make_a_frame_sparse():
    same(
        sk.LinearModel(pd.DataFrame(A[:, :2], columns=["nse", "tocsr"]), B, L.Squared()).A, A[:, :2]
    )


def test_a_list_or_tuple_of_numbers_is_a_vector():
    close(S.Simplex().project([3, 1.5, 2]), np.array([1, 0, 0]))
    close(S.Simplex().project((3, 1.5, 2)), (1, 0, 0))
    close(S.Hyperplane((3.0, 4.0), 5.0).project((1.0, 2.0)), (0.28, 1.04))
    close(sk.penalties.L1([0, 1]).prox((2.0, 2), 1.0), (2, 1))
    for x in ((2.0, -2.0), (0.5, 9.0)), ((jnp.full(3, 2.0), -2.0), (0.5, jnp.full(3, 9.0))):
        lower, upper = ((0, -1), (0, 0)), ((1, 1), (2, 3))
        close(
            S.Box(lower, upper).project(x),
            optax.projections.projection_box(x, *jax.tree.map(float, (lower, upper))),
        )


def test_an_integer_among_the_floats_of_a_start():
    problem = sk.Objective(lambda x: (x["a"] - 1) ** 2)
    with pytest.warns(UserWarning, match=r"x0\['b'\] is the integer 0"):
        sk.solve(problem, sk.SGD(0.1), x0={"a": 0.0, "b": 0}, steps=1)


@pytest.mark.slow
def test_a_sparse_stream_equals_a_dense_one():
    thin, method = A * (np.abs(A) > 0.7), sk.SGD(0.1, 4)
    expected = sk.solve_stream(L.Logistic(), (thin, B), method, shuffle=False).x
    rows = scipy.sparse.csr_array(thin)
    for data in (rows.tocoo(), B), [(rows[i : i + 4], B[i : i + 4]) for i in range(0, 40, 4)]:
        close(
            sk.solve_stream(L.Logistic(), data, method, shuffle=False, chunk_bytes=2000).x, expected
        )


def test_a_seed_from_another_generator():
    problem = sk.LinearModel(A, B, L.Squared())
    seeds = jax.random.PRNGKey(3, impl="rbg"), 3
    same(*(sk.solve(problem, sk.SGD(0.1), steps=5, seed=seed).x for seed in seeds))


def test_a_point_with_an_intercept_on_a_model_without():
    with pytest.raises(ValueError, match=r"Pass x\.coef"):
        sk.LinearModel(A, B, L.Squared()).value(sk.Coefficients(jnp.zeros(5), 0.0))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["Unix times", "years"])
@pytest.mark.slow
def test_columns_far_from_zero_fit_without_a_warning(kind):
    years = np.arange(1985.0, 2025)
    X = np.c_[years, years**2] if kind == "years" else 1.7e9 + 60 * years[:, None]
    y = years / 10 + A[:, 0]
    unit = np.c_[(X - X.mean(0)) / X.std(0), np.ones(40)]
    close(
        LinearRegressor(penalty=None).fit(X, y).predict(X), unit @ np.linalg.lstsq(unit, y)[0], 1e-7
    )


@pytest.mark.parametrize("name", ["b", "weights", "offset"])
def test_a_series_in_another_order_than_the_frame_gets_a_warning(name, recwarn):
    frame, column = pd.DataFrame(A), pd.Series(B + 2)
    sk.LinearModel(frame, loss=L.Squared(), **{"b": B, name: column})
    assert not recwarn
    with pytest.warns(UserWarning, match=rf"{name}\.loc\[A\.index\]"):
        sk.LinearModel(frame, loss=L.Squared(), **{"b": B, name: column[::-1]})


@pytest.mark.parametrize("params", [[1.0, 3.0], [[1.0], [3.0]]])
def test_lists_of_floats_are_trees_in_an_optax_chain_as_they_are_for_optax(params):
    optimizer = optax.chain(sk.transforms.momentum(0.1), sk.transforms.average())
    _, state = optimizer.update(params, optimizer.init(params), params)
    close(sk.transforms.get_average(state), jax.tree.map(lambda v: 0.9 * v, params))


def test_labelled_weights_and_targets_that_are_times_get_a_warning():
    with pytest.warns(UserWarning, match="by position"):
        sk.penalties.L1(1.0, weights=pd.Series({"b": 0.0, "a": 1.0}))
    with pytest.warns(UserWarning, match="b's column 'wait' holds dates or times"):
        sk.LinearModel(A, pd.Series(pd.to_timedelta(B + 2, "D"), name="wait"), L.Squared())


@pytest.mark.slow
def test_a_path_on_a_constant_target_fits_the_intercept():
    problem = sk.LinearModel(A, np.zeros(len(A)), L.Squared(), True, penalty=sk.penalties.L1(1.0))
    path = sk.path(problem, values=3)
    assert (path.status == sk.Status.CONVERGED).all()
    assert not np.any(path.x.coef)


def hidden(array):
    """With one cell of row 3 masked."""
    mask = np.zeros(array.shape, bool)
    mask[(3, 1)[: array.ndim]] = True
    return np.ma.masked_array(array, mask)


def training(data, args=()):
    return sk.Training(lambda x, state, batch, key, *args: (x, state), data, args)


def linear(A=A, b=B, loss=None, **options):
    return sk.LinearModel(A, b, loss or L.Squared(), **options)


MASKED = {
    "A": lambda: linear(hidden(A)),
    "A, by rows": lambda: linear(list(hidden(A))),
    "A, to predict": lambda: linear().predict(np.ones(5), hidden(A)),
    "b": lambda: linear(b=hidden(B)),
    "b, as labels": lambda: linear(b=hidden(B), loss=L.Logistic()),
    "weights": lambda: linear(weights=hidden(B + 2)),
    "offset": lambda: linear(offset=hidden(B)),
    "data": lambda: training({"rows": hidden(A)}),
    "args": lambda: sk.Objective(jnp.dot, (hidden(B),)),
    "batch": lambda: sk.FiniteSum(jnp.dot, A).grad(jnp.ones(5), hidden(A)),
    "stream": lambda: sk.online.play(sk.SGD(0.1), jnp.dot, hidden(A), jnp.ones(5)),
    "values": lambda: sk.path(linear(penalty=sk.penalties.L1(1.0)), values=hidden(B + 2)),
    "X": lambda: LinearRegressor().fit(hidden(A), B),
    "y": lambda: LinearRegressor().fit(A, hidden(B)),
    "sample_weight": lambda: LinearRegressor().fit(A, B, hidden(B + 2)),
    "offset, of an estimator": lambda: LinearRegressor().fit(A, B, offset=hidden(B)),
}


@pytest.mark.parametrize("name", MASKED)
def test_a_masked_cell_is_named(name):
    with pytest.raises(ValueError, match=rf"^{name.split(',')[0]}\S* is masked in row 3"):
        MASKED[name]()


def test_a_mask_that_hides_nothing_is_no_obstacle():
    same(training(np.ma.masked_invalid(A)).data, A)
    same(linear(np.ma.masked_invalid(A)).A, A)


@pytest.mark.parametrize(
    "take",
    [
        training,
        lambda ids: training(ids.tolist()),
        lambda ids: training(ids.astype(np.uint64)),
        lambda ids: training(pd.DataFrame({"id": pd.array(ids, "Int64"), "new": ids > 0})),
        lambda ids: training(A, (ids,)),
        lambda ids: sk.path(linear(penalty=sk.penalties.L1(1.0)), values=ids),
        lambda ids: sk.online.Learner(sk.SGD(0.1), jnp.dot, jnp.ones(3)).update(ids),
    ],
)
def test_an_integer_that_would_wrap_is_named(take):
    with pytest.raises(ValueError, match=r"has 4294967301 in row 2.*does not fit"):
        take(np.array([0, 2**31 - 1, 2**32 + 5]))


def test_wide_integers_are_kept_where_they_fit(x64):
    same(training(np.array([2**40])).data, 2**40)


def test_bool_and_nullable_columns_are_numbers():
    frame = pd.DataFrame({"x": [0.5, 1.5], "new": [True, False], "n": pd.array([3, 4], "Int64")})
    same(training(frame).data, np.array([[0.5, 1, 3], [1.5, 0, 4]]))
    assert training(frame[["new", "n"]]).data.dtype == np.int32
    with pytest.raises(ValueError, match="nan in row 1"):
        training(frame.assign(n=pd.array([3, None], "Int64")))
    with pytest.raises(ValueError, match="data must be a rectangular array of numbers"):
        training(frame.assign(n=["three", "four"]))


def test_ids_that_floats_would_merge_are_warned_of():
    with pytest.warns(UserWarning, match="column 'id' holds integers that float32 rounds"):
        training(pd.DataFrame({"x": [0.5, 1.5], "id": [1, 2**24 + 1]}))
