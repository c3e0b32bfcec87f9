import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, toy

A, B = toy(dtype=float)
L, P = sk.losses, sk.penalties


@pytest.mark.slow
def test_ridge_and_lasso_meet_their_closed_forms(x64):
    def fit(kind):
        def answer(strength, b):
            solution = sk.solve(sk.LinearModel(A, b, L.Squared(), penalty=kind(strength)))
            return (solution.x, solution.value), solution.x

        return jax.jit(jax.jacrev(answer, (0, 1), has_aux=True))(0.1, B)

    ((by_strength, by_b), (value_slope, _)), x = fit(P.SquaredL2)
    inverse = np.linalg.inv(A.T @ A / 40 + 0.1 * np.eye(5))
    close((by_strength, by_b, value_slope), (-inverse @ x, inverse @ A.T / 40, x @ x / 2))

    ((by_strength, _), _), x = fit(P.L1)
    used, expected = np.asarray(x) != 0, np.zeros(5)
    expected[used] = -np.linalg.solve(A[:, used].T @ A[:, used] / 40, np.sign(x)[used])
    assert 0 < used.sum() < 5
    close(by_strength, expected)


@pytest.mark.slow
def test_radius_data_and_weights_agree_with_finite_differences(x64):
    def answer(radius, A, weights):
        problem = sk.LinearModel(
            A, np.arange(40) % 3, L.Softmax(), True, weights, constraint=sk.sets.L2Ball(radius)
        )
        return sk.solve(problem, tol=1e-13).x.coef

    point, rng = (0.3, A, np.ones(40)), np.random.default_rng(0)
    change = 1.0, rng.normal(size=A.shape), rng.normal(size=40)
    fn = jax.jit(lambda point: jax.jvp(answer, point, change))
    ahead, behind = (
        fn(jax.tree.map(lambda p, d, h=h: p + h * d, point, change))[0] for h in (1e-4, -1e-4)
    )
    close(fn(point)[1], (ahead - behind) / 2e-4, 1e-4)


def centre(c, steps):
    problem = sk.Objective(lambda x, c: 1 + ((x["a"] - c**2) ** 2).sum(), (c,))
    return (
        sk.solve(
            problem,
            sk.GradientDescent(0.01),
            x0={"a": jnp.zeros(2), "n": jnp.int32(3)},
            steps=steps,
        )
        .x["a"]
        .sum()
    )


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    few, many = (
        jax.jit(jax.grad(centre), static_argnums=1).lower(3.0, k).compile() for k in (10**3, 10**7)
    )
    assert (
        many.memory_analysis().temp_size_in_bytes <= few.memory_analysis().temp_size_in_bytes + 256
    )
    close(few(3.0), 12)


@pytest.mark.slow
def test_a_derivative_that_would_be_wrong_is_refused():
    with pytest.raises(ValueError, match="far from a minimiser"):
        jax.grad(centre)(3.0, 2)
    assert np.isnan(jax.jit(jax.grad(centre), static_argnums=1)(3.0, 2))

    def hinge(strength):
        return sk.solve(sk.LinearModel(A, B, L.Hinge(), penalty=P.SquaredL2(strength))).x[0]

    with pytest.raises(ValueError, match="only if its loss is smooth"):
        jax.eval_shape(jax.grad(hinge), 0.1)

    def closed_over(c):
        return sk.solve(sk.Objective(lambda x: (x - c) ** 2), sk.SGD(0.5), x0=0.0, steps=9).x

    with pytest.raises(ValueError, match="closes over"):
        jax.eval_shape(lambda c: jax.jvp(closed_over, (c,), (c,)), 0.1)
