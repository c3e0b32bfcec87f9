"""Each public check notices the faults that it is there for."""

import jax
import jax.numpy as jnp
import pytest

import sgdkit as sk
from tests.test_own_parts import Cubic, Descent, Disc, LogCosh, Shifted

X, T = jnp.zeros(4), sk.testing


def changed(part, **hooks):
    return type("Faulty", (type(part),), hooks)(**vars(part))


@pytest.mark.slow
def test_right_parts_pass():
    T.check_set(Shifted(0.5), X)
    T.check_penalty(Cubic(0.5), X)
    T.check_loss(LogCosh(0.5))
    T.check_method(Descent(0.1), sk.Objective(jnp.square, constraint=Shifted(1.0)), 3.0)


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"project": lambda _, x: x / jnp.maximum(jnp.abs(x).sum(), 1)}, "nearest point"),
        ({"project": lambda _, x, metric=None: Disc().project(x)}, "takes a metric"),
        ({"project": lambda _, x: x if x.sum() > 0 else 0 * x}, "under jit"),
        ({"project": lambda _, x: jax.lax.stop_gradient(jnp.maximum(x, 0))}, "finite differences"),
        ({"contains": lambda _, x, tol=None: jnp.bool(True)}, "contains accepts"),
        ({"linear_minimizer": lambda _, g: 0 * g}, "misses the minimum"),
        ({"diameter": lambda _, x: 0.1}, "beyond the diameter"),
    ],
)
def test_a_faulty_set(hooks, message):
    with pytest.raises(AssertionError, match=f"Faulty: .*{message}"):
        T.check_set(changed(Disc(), **hooks), X)


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"prox": lambda _, x, step: x / (1 + step)}, "prox does not minimise"),
        ({"dual_norm": lambda _, v: 1e-3 * jnp.abs(v).max()}, "dual_norm is too small"),
    ],
)
def test_a_faulty_penalty(hooks, message):
    with pytest.raises(AssertionError, match=message):
        T.check_penalty(changed(Cubic(1.0), **hooks), X)


@pytest.mark.parametrize(
    ("hooks", "message"),
    [
        ({"grad": lambda _, z, b: z - b}, "not its subgradient"),
        ({"__call__": lambda _, z, b: jnp.abs(z - b)}, "declare has_kinks"),
        ({"max_slope": lambda *_: 0.5}, "exceeds max_slope"),
        ({"max_curvature": lambda *_: 0.5}, "exceeds max_curvature"),
        ({"conjugate": lambda _, theta, b: theta * b}, "conjugate"),
    ],
)
def test_a_faulty_loss(hooks, message):
    with pytest.raises(AssertionError, match=message):
        T.check_loss(changed(LogCosh(1.0), **hooks))


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda _, problem, state, batch: state, "do not lower"),
        (lambda _, problem, state, batch: state.replace(x=state.x / 2), "leaves the set"),
        (lambda _, problem, state, batch: state.replace(memory=state.x), "changes the state"),
    ],
)
def test_a_faulty_method(update, message):
    problem = sk.Objective(jnp.square, constraint=Shifted(1.0))
    with pytest.raises(AssertionError, match=message):
        T.check_method(changed(Descent(0.1), update=update), problem, 3.0)
