import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.accelerators.imitation import branches_of
from tests.helpers import close, same

S, inf, nan = sk.sets, np.inf, np.nan
BALLS = [S.L1Ball, S.L2Ball, S.LinfBall]


@pytest.mark.parametrize(
    ("subject", "x", "expected"),
    [
        (S.Simplex(), [1.4e8, 1.6e8], [0, 1]),
        (S.Simplex(), [1e8, 1e8, 0], [0.5, 0.5, 0]),
        (S.Simplex(), [1, -inf], [1, 0]),
        (S.Simplex(), [-inf, -inf], [nan, nan]),
        (S.Simplex(), [1, nan], [nan, nan]),
        (S.Simplex(), [0.4, 0.3, -0.4, 0.5], [1 / 3, 7 / 30, 0, 13 / 30]),
        (S.CappedSimplex(0.6), [3e8, 1e8, 1e8], [0.6, 0.2, 0.2]),
        (S.L2Ball(), [3e20, 4e20], [0.6, 0.8]),
        (S.L2Ball(1e-25), [3e-24, 4e-24], [6e-26, 8e-26]),
        *[(kind(0.0), [3, -4], [0, 0]) for kind in [*BALLS, S.Simplex]],
        (S.Affine([[1, 1], [1, 1]], [2, 2]), [0, 0], [1, 1]),
    ],
    ids=repr,
)
def test_known_answers(subject, x, expected):
    x = jnp.asarray(x, jnp.float32)
    np.testing.assert_allclose(jax.jit(subject.project)(x), expected, 1e-6)
    np.testing.assert_allclose(jax.jit(jax.vmap(subject.project))(x[None])[0], expected, 1e-6)


@pytest.mark.parametrize("kind", [*BALLS, S.NuclearBall, S.SpectralBall])
def test_a_point_inside_is_unchanged_and_the_jacobian_is_the_identity(kind):
    both = jax.jit(lambda x: (kind(2.0).project(x), jax.jacobian(kind(2.0).project)(x)))
    for x in np.float32([[0.1, -0.3], [1e-20, 0.7]]), np.zeros((2, 2), np.float32):
        same(both(x), (x, np.eye(4).reshape(2, 2, 2, 2)))


@pytest.mark.parametrize("size", [1000, 3000, 100_003])
@pytest.mark.parametrize("kind", [S.Simplex, S.L1Ball])
def test_long_vectors_agree_with_sorting(kind, size):
    project, rng = jax.jit(lambda x, r: kind(r).project(x)), np.random.default_rng(0)
    for x in rng.normal(size=size), rng.random(size) / size, 0.5 ** rng.integers(60, size=size):
        for radius in 0.1, 50.0:
            u = np.float32(x if kind is S.Simplex else np.abs(x)).astype(float)
            t = ((np.cumsum(np.sort(u)[::-1]) - radius) / np.arange(1, size + 1)).max()
            expected = (
                np.maximum(u - t, 0)
                if kind is S.Simplex
                else np.sign(x) * np.maximum(u - max(t, 0), 0)
            )
            assert np.abs(project(np.float32(x), radius) - expected).sum() < 1e-5 * radius


@pytest.mark.parametrize("kind", [S.Simplex, S.L1Ball])
def test_a_nan_of_either_sign_in_a_long_vector_spoils_all_of_it(kind):
    project, x = jax.jit(kind().project), -np.arange(1000, dtype=np.float32)
    for bad in nan, -nan:
        assert np.isnan(project(np.where(x == -700, np.float32(bad), x))).all()
    close(project(x - 5)[[0, -1],], np.array([1, 0] if kind is S.Simplex else [0, -1]))


@pytest.mark.parametrize("kind", [S.Simplex, S.L1Ball])
def test_a_metric_of_any_size_and_a_point_far_away(kind):
    project, rng = jax.jit(jax.vmap(kind().project)), np.random.default_rng(0)
    x = rng.normal(size=(600, 5)) * 10.0 ** rng.integers(0, 16, (600, 1))
    h = 10.0 ** (rng.integers(-14, 8, (600, 1)) + rng.uniform(-3, 3, x.shape))
    close(np.abs(project(np.float32(x), np.float32(h))).sum(1)[np.abs(x).sum(1) > 1], 1, 1e-4)


def weighted_ball_by_bisection(x, h):
    x, h = x.astype(np.longdouble), h.astype(np.longdouble)
    low, high = np.full((2, len(x), 1), [[[-300]], [[300]]], np.longdouble)
    for _ in range(74):
        middle = (low + high) / 2
        y = h * x / (h + np.exp(middle))
        outside = np.square(y).sum(1, keepdims=True) > 1
        low, high = np.where(outside, middle, low), np.where(outside, high, middle)
    return y


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("platform", ["cpu", "cuda"])
@pytest.mark.slow
def test_a_weighted_ball_is_met_to_rounding_in_any_metric(platform, dtype):
    rng, shape = np.random.default_rng(0), (1500, 4)
    x = rng.normal(size=shape) * 10.0 ** rng.uniform(0, rng.choice([0.1, 3, 10], (1500, 1)), shape)
    h = 10.0 ** rng.uniform(-rng.choice([0.1, 6, 24], (1500, 1)), 0, shape)
    # Newton's method crawls where a cheap entry must fill the room that the others leave.
    x[:500, 1:] *= 0.99 / np.linalg.norm(x[:500, 1:], axis=1, keepdims=True)
    h[:500, 1:] = 1
    x, h = x.astype(dtype), h.astype(dtype)
    with jax.enable_x64(dtype == np.float64), branches_of(platform):
        nearest = np.asarray(jax.jit(S.L2Ball(axis=1).project)(x, h))
    # Some rows are ill-conditioned, so each is allowed what a few roundings of its input do to it.
    eps = np.longdouble(np.finfo(dtype).eps)
    exact, moved = (weighted_ball_by_bisection(x.astype(eps.dtype) * s, h) for s in (1, 1 + eps))
    assert (np.abs(nearest - exact) < 4 * (eps + np.abs(moved - exact).max(1, keepdims=True))).all()


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_summed_in_float32(dtype):
    nearest = jax.jit(S.Simplex(64.0).project)(jnp.ones(4096, dtype))
    same(nearest.astype(float), np.full(4096, 1 / 64))


def test_a_tree_is_one_vector_and_scalars_reach_every_leaf():
    x = {"a": jnp.array([3.0, -1.0]), "b": jnp.array([[2.0]]), "n": 7}
    close(S.Simplex(3.0).project(x), {"a": np.array([2, 0]), "b": 1, "n": 7})
    close(S.Box(0, 1).project(x), {"a": np.array([1, 0]), "b": 1, "n": 7})
    close(sk.penalties.L1(1).prox(x, 1), {"a": np.array([2, 0]), "b": 1, "n": 7})
    product = S.Product({"a": S.NonNegative(), "b": None, "n": None})
    close(product.project(x), {"a": np.array([3, 0]), "b": 2, "n": 7})


def test_repeated_singular_values_have_a_finite_derivative(x64):
    x, dx = 2 * jnp.eye(3)[:2], jnp.arange(6.0).reshape(2, 3)
    for subject in S.NuclearBall(1.0), S.SpectralBall(1.0):
        fn = jax.jit(lambda x, subject=subject: jax.jvp(subject.project, (x,), (dx,)))
        close(fn(x)[1], (fn(x + 1e-6 * dx)[0] - fn(x - 1e-6 * dx)[0]) / 2e-6)


@pytest.mark.slow
def test_a_degenerate_polyhedron_agrees_with_the_set_that_it_describes():
    corners = np.array(np.meshgrid(*[[-1.0, 1.0]] * 4)).reshape(4, -1).T
    subject = S.Polyhedron(np.vstack([corners, corners]), np.ones(32))
    x = np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32) * 3
    close(jax.jit(jax.vmap(subject.project))(x), S.L1Ball(axis=1).project(x), 1e-4)


@pytest.mark.parametrize(
    "empty",
    [
        S.Polyhedron([[1.0], [-1.0]], [0.0, -1.0]),
        S.Intersection(S.Box(0, 1), S.Box(2, 3), max_iterations=50),
        S.Product(S.Polyhedron([[1.0], [-1.0]], [0.0, -1.0])),
    ],
    ids=["polyhedron", "intersection", "product"],
)
def test_an_iterative_projection_reports_a_miss(empty):
    with pytest.warns(RuntimeWarning, match="missed its accuracy"):
        assert np.isnan(empty.project(jnp.array([5.0]))).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: S.L1Ball(-2), "radius.*-2"),
        (lambda: S.Box(3, 1), "lower is 3.*upper is 1"),
        (lambda: S.Affine([[1, 1], [1, 1]], [1, 2]), "empty"),
        (lambda: S.CappedSimplex(0.1).project(jnp.ones(3)), "empty.*cap=0.1"),
        (lambda: S.NonNegative().linear_minimizer(jnp.ones(2)), "unbounded"),
        (lambda: S.Simplex(axis=1).project(jnp.ones(2)), "axis=1"),
        (lambda: S.NuclearBall().project(jnp.ones(2)), "matrices"),
        (lambda: S.Simplex().project(jnp.ones(2), jnp.zeros(2)), "metric"),
        (lambda: sk.SGD(nan), "step_size.*nan"),
        (lambda: sk.SGD(0.1, 0), "batch_size.*0"),
        (lambda: sk.penalties.L1(-1), "strength.*-1"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
