"""Complex parameters are trained as optax trains them, or refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk

P, S = sk.penalties, sk.sets
TARGET = np.complex64([3 + 4j, -1j])
START = {"z": np.zeros(2, np.complex64), "r": np.float32(0)}


def distance(x):
    error = x["z"] - TARGET
    return jnp.sum(error.real**2 + error.imag**2) + (x["r"] - 1) ** 2


def updated(transformation, z):
    return transformation.update(z, transformation.init(z), z)


def test_a_gradient_step_moves_both_parts():
    x = sk.solve(sk.Objective(distance), sk.GradientDescent(0.25), x0=START, steps=1).x
    np.testing.assert_allclose(x["z"], TARGET / 2)
    assert (x["z"].dtype, x["r"]) == (np.complex64, 0.5)


@pytest.mark.slow
def test_a_ridge_on_complex_data_and_a_sweep():
    rng = np.random.default_rng(0)
    A, b = (np.complex64(rng.normal(size=(*shape, 2)) @ [1, 1j]) for shape in [(9, 3), (9,)])
    problem = sk.FiniteSum(
        lambda z, row: jnp.abs(row[0] @ z - row[1]) ** 2 / 2, (A, b), penalty=P.SquaredL2(0.1)
    )
    best = np.linalg.solve(A.conj().T @ A / 9 + 0.1 * np.eye(3), A.conj().T @ b / 9)
    x0 = np.zeros(3, np.complex64)
    np.testing.assert_allclose(sk.solve(problem, x0=x0).x, best, atol=1e-4)
    runs = sk.sweep(problem, sk.GradientDescent(0.1), {"step_size": [0, 0.2]}, x0=x0, steps=300)
    np.testing.assert_allclose(runs.x[1, 0], best, atol=1e-4)


@jax.numpy_dtype_promotion("standard")
@pytest.mark.slow
def test_an_optax_optimiser_sees_complex_numbers():
    optimizer = optax.adam(0.1)

    def step(carry, _):
        g = jax.tree.map(jnp.conj, jax.grad(distance)(carry[0]))
        updates, state = optimizer.update(g, carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    expected = jax.lax.scan(step, (START, optimizer.init(START)), length=3)[0][0]
    x = sk.solve(sk.Objective(distance), sk.Optax(optimizer), x0=START, steps=3).x
    np.testing.assert_allclose(x["z"], expected["z"], 1e-5)


def test_the_l2_norm_takes_them():
    z = jnp.array([3 + 4j])
    np.testing.assert_allclose(S.L2Ball(1.0).project(z), [0.6 + 0.8j], 1e-6)
    assert P.SquaredL2(2.0).value(z) == 25
    chain = optax.chain(sk.transforms.project(S.Product([S.L2Ball(5.0)])), sk.transforms.average())
    updates, state = jax.jit(chain.update)([z], chain.init([z]), [z])
    np.testing.assert_allclose(updates, [[0]], atol=1e-6)
    np.testing.assert_allclose(sk.transforms.get_average(state), [z], 1e-6)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("L1", lambda z: P.L1(1.0).prox(3 + 4j, 1.0)),
        ("L1", lambda z: P.Separable([P.L1(1.0)]).value([z])),
        ("Box", lambda z: P.SquaredL2(1.0).prox(z, 1.0, S.Box(0, 1))),
        ("L2Ball", lambda z: S.L2Ball(axis=0).contains(z)),
        ("Simplex", lambda z: updated(sk.transforms.project(S.Simplex()), z)),
        ("Simplex", lambda z: updated(sk.transforms.frank_wolfe(0.1, S.Simplex()), z)),
        ("Simplex", lambda z: updated(sk.transforms.exponentiated_gradient(0.1), z)),
        ("Oracle", lambda z: sk.solve(sk.Oracle(lambda x, _: x), sk.SGD(1), x0=z, steps=1)),
        ("LinearModel", lambda z: sk.LinearModel([[1.0]], [1.0], sk.losses.Squared()).value(z)),
        ("fun", lambda z: sk.Objective(jnp.sum).value(z)),
    ],
)
def test_the_rest_refuse_them(name, call):
    with pytest.raises(TypeError, match=f"^{name} (does not take complex|must return a real)"):
        call(np.complex64([3 + 4j]))
