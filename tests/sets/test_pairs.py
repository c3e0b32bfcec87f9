"""The exact projections on a ball's intersection with a box or a simplex, and flattened kernels."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, minimize

S, SIZE = sk.sets, 12
BALLS = {"l1": (S.L1Ball, 1, 1.2), "l2": (S.L2Ball, 2, 0.4), "linf": (S.LinfBall, "inf", 0.2)}
every_pair = pytest.mark.parametrize(
    ("base", "ball"), [(base, ball) for base in ("box", "simplex") for ball in BALLS]
)


def pair(base, ball, center, axis=-1):
    kind, _, radius = BALLS[ball]
    other = S.Box(0.0, 1.0) if base == "box" else S.Simplex(axis=axis)
    return S.Intersection(kind(radius, axis=axis, center=center), other)


def rows(count=8):
    rng = np.random.default_rng(0)
    # Some entries of a center lie outside the other set.
    center = rng.dirichlet(np.ones(SIZE), count) + rng.normal(0, 0.03, (count, SIZE))
    x = center + rng.normal(size=center.shape) * np.geomspace(0.01, 30, count)[:, None]
    return map(np.float32, (x, center, np.exp(rng.normal(size=x.shape))))


@every_pair
@pytest.mark.slow
def test_each_row_agrees_with_cvxpy_in_a_metric_too(base, ball):
    x, center, metric = rows()
    _, norm, radius = BALLS[ball]
    for h in None, metric:
        nearest = jax.jit(pair(base, ball, center).project)(x, h)
        for i in range(len(x)):
            u, weights = cp.Variable(SIZE, nonneg=True), 1 if h is None else h[i]
            limits = [u <= 1 if base == "box" else cp.sum(u) == 1]
            limits.append(cp.norm(u - center[i], norm) <= radius)
            minimize(cp.sum(cp.multiply(weights, cp.square(u) - 2 * cp.multiply(x[i], u))), limits)
            close(nearest[i], u.value, 2e-4)


@every_pair
@pytest.mark.slow
def test_a_far_point_is_projected_as_in_double_precision(base, ball):
    x, center, _ = rows()
    nearest = jax.jit(pair(base, ball, center).project)(1e4 * x)
    with jax.enable_x64():
        exact = jax.jit(pair(base, ball, np.float64(center)).project)(np.float64(1e4 * x))
    close(nearest, exact, 1e-5)


@every_pair
def test_sets_that_do_not_meet_give_nan_and_a_warning(base, ball):
    with pytest.warns(RuntimeWarning, match="Intersection"):
        nearest = pair(base, ball, np.full(3, 5.0), None).project(jnp.zeros(3))
    assert np.isnan(nearest).all()


@pytest.mark.parametrize("kind", [S.SpectralBall, S.NuclearBall])
@pytest.mark.slow
def test_a_flattened_kernel_is_one_matrix(kind):
    kernel = np.random.default_rng(0).normal(size=(3, 3, 4, 8)).astype(np.float32)
    flat, plain, matrix = kind(1.0, flatten=True), kind(1.0), kernel.reshape(36, 8)
    close(flat.project(kernel).reshape(36, 8), plain.project(matrix))
    close(flat.linear_minimizer(kernel).reshape(36, 8), plain.linear_minimizer(matrix))
    close(flat.diameter(kernel), plain.diameter(matrix))
    assert flat.contains(flat.project(kernel))
    assert not flat.contains(plain.project(kernel))
