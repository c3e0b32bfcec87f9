import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.sets.base import SetTraits
from tests.catalogue import SETS, SHAPE
from tests.helpers import close, minimize

every_set = pytest.mark.parametrize("name", SETS)
project = jax.jit(jax.vmap(lambda subject, x, h: subject.project(x, h), (None, 0, 0)))


def generated(count=60):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(count, *SHAPE))
    x[10:] *= 10.0 ** rng.integers(-3, 4, (count - 10, 1, 1))
    x[-10:] = np.round(rng.normal(size=(10, *SHAPE)))
    return x.astype(np.float32), np.exp(rng.normal(size=x.shape)).astype(np.float32)


@every_set
@pytest.mark.parametrize("weighted", [False, True])
def test_projection_agrees_with_cvxpy_and_is_optimal(name, weighted):
    (subject, constraints), (x, h) = SETS[name], generated()
    nearest = np.asarray(project(subject, x, h if weighted else None))
    h = h if weighted else np.ones_like(h)
    for i in range(3):
        u = cp.Variable(SHAPE)
        minimize(cp.sum(cp.multiply(h[i], cp.square(u - x[i]))), constraints(u))
        close(nearest[i], u.value, 2e-4)
    assert jax.jit(jax.vmap(subject.contains))(nearest).all()
    # No other point of the set makes an acute angle with x at its projection.
    normal, others = (h * (x - nearest))[:, None], nearest[None] - nearest[:, None]
    size = np.abs(h * x).sum((1, 2))[:, None] + 1
    extent = np.abs(others).sum((2, 3)) + size
    assert ((normal * others).sum((2, 3)) <= 1e-5 * size * extent).all()


@every_set
@pytest.mark.slow
@pytest.mark.sampled(3)
def test_the_public_check_passes(name):
    sk.testing.check_set(SETS[name][0], np.zeros(SHAPE, np.float32))


@every_set
@pytest.mark.slow
@pytest.mark.imitated
def test_derivative_agrees_with_finite_differences(name, x64):
    subject, (x, dx, weights) = SETS[name][0], np.random.default_rng(2).normal(size=(3, *SHAPE))
    fn = jax.jit(jax.value_and_grad(lambda x: (subject.project(x) * weights).sum()))
    slope = (fn(x + 1e-5 * dx)[0] - fn(x - 1e-5 * dx)[0]) / 2e-5
    close((fn(x)[1] * dx).sum(), slope, 1e-5)


@every_set
def test_dtypes_and_other_leaves_are_kept(name, x64):
    subject = SETS[name][0]
    if name in ("hyperplane", "halfspace"):
        subject = type(subject)(1.0, 1.0)
    for dtype in jnp.bfloat16, jnp.float16, jnp.float32:
        x = {"w": jnp.ones(SHAPE, dtype), "count": jnp.int32(3), "on": jnp.bool(True), "no": None}
        assert jax.eval_shape(subject.project, x) == jax.eval_shape(lambda x: x, x)


@pytest.mark.parametrize("name", [name for name in SETS if SETS[name][0].bounded])
def test_linear_minimizer_and_diameter(name):
    (subject, constraints), g = SETS[name], generated(2000)[0]
    corners = np.asarray(jax.jit(jax.vmap(subject.linear_minimizer))(np.concatenate([g, -g])))
    u = cp.Variable(SHAPE)
    close((corners[0] * g[0]).sum(), minimize(cp.sum(cp.multiply(g[0], u)), constraints(u)), 1e-4)
    widest = np.linalg.norm((corners[:2000] - corners[2000:]).reshape(2000, -1), axis=1).max()
    close(subject.diameter(g[0]), widest, 1e-4)
    assert not subject.contains(1.1 * corners[0] - 0.1 * corners[2000])


@every_set
@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float32", "float64"])
@pytest.mark.slow
def test_hard_inputs(name, dtype):
    subject, x = SETS[name][0], generated()[0][:4]
    sizes = [0, 1e-4, 1, 1e3] if dtype == "float16" else [0, 1e-30, 1, 1e8, 1e20]
    with jax.enable_x64(dtype == "float64"):
        once = jax.jit(lambda x: (u := subject.project(x), subject.contains(u)))
        for size in sizes:
            for point in *(size * x), np.full(SHAPE, size):
                with jax.debug_nans(size <= 1):
                    nearest, inside = once(jnp.asarray(point, dtype))
                assert nearest.dtype == dtype
                # An iterative projection may fail on a point far away, but then says so.
                assert inside or (
                    SetTraits.of(subject).iterative and np.isnan(np.float64(nearest)).all()
                ), size
        nearest, inside = once(jnp.asarray(x[0], dtype).at[1, 1].set(jnp.nan))
        assert np.isnan(np.float64(nearest)).any()
        assert not inside
