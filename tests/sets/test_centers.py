import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, cvxpy_losses, minimize, same, toy

S, P = sk.sets, sk.penalties
C = np.float32([0.5, -1, 2, 0.25, 0])
HELD = np.float32([0.1, 0.2, 0.3, 0.4, 0])
GEOMETRIES = {
    "l1 ball": (None, S.L1Ball(1.0, center=C), lambda u: (0, [cp.norm1(u - C) <= 1])),
    "l2 ball": (None, S.L2Ball(1.0, center=C), lambda u: (0, [cp.norm(u - C) <= 1])),
    "l1 in a box": (
        P.L1(0.05),
        S.LinfBall(0.6, center=C),
        lambda u: (0.05 * cp.norm1(u), [cp.abs(u - C) <= 0.6]),
    ),
    "l1": (P.L1(0.05, center=C), None, lambda u: (0.05 * cp.norm1(u - C), [])),
    "l1, non-negative": (
        P.L1(0.05, center=C),
        S.NonNegative(),
        lambda u: (0.05 * cp.norm1(u - C), [u >= 0]),
    ),
    "ridge": (P.SquaredL2(0.2, center=C), None, lambda u: (0.1 * cp.sum_squares(u - C), [])),
    "turnover": (
        P.L1(0.05, center=HELD),
        S.Simplex(),
        lambda u: (0.05 * cp.norm1(u - HELD), [u >= 0, cp.sum(u) == 1]),
    ),
}


@pytest.mark.parametrize(
    ("name", "loss"),
    [(name, sk.losses.Logistic()) for name in GEOMETRIES]
    + [(name, sk.losses.Hinge()) for name in ("l1", "ridge")],
    ids=str,
)
@pytest.mark.slow
@pytest.mark.sampled(4)
def test_certificates_hold_at_the_answer_and_far_from_it(name, loss):
    (A, b), (penalty, subject, by_cvxpy), u = toy(), GEOMETRIES[name], cp.Variable(5)
    problem, (cost, constraints) = (
        sk.LinearModel(A, b, loss, penalty=penalty, constraint=subject),
        by_cvxpy(u),
    )
    best = minimize(cp.mean(cvxpy_losses(loss, A @ u, b)) + cost, constraints)
    solution = sk.solve(problem)
    assert solution.status == sk.Status.CONVERGED
    assert -1e-6 < solution.value - best <= solution.gap <= 1e-4 * best
    early = sk.sweep(problem, sk.SGD(), {"step_size": [0.01, 0.1, 1]}, seeds=5, steps=30)
    assert (early.value - best <= early.gap).all()


def test_a_batch_of_centers():
    images = np.random.default_rng(0).random((6, 4, 4)).astype(np.float32)
    noise = np.float32(
        np.random.default_rng(1).normal(size=images.shape)
        * np.geomspace(0.001, 1, 6)[:, None, None]
    )
    ball, moved = S.L2Ball(0.1, axis=(1, 2), center=images), images + noise
    nearest, sizes = ball.project(moved), np.linalg.norm(noise, axis=(1, 2), keepdims=True)
    close(nearest, images + noise * np.minimum(0.1 / sizes, 1), 1e-6)
    same(nearest[:2], moved[:2])
    close(jax.vmap(lambda c, x: S.L2Ball(0.1, center=c).project(x))(images, moved), nearest, 1e-6)


def test_a_far_center_a_pytree_and_a_tuple():
    ball = S.L1Ball(1e-3, center=np.full(50, 1000, np.float32))
    assert ball.contains(ball.project(jnp.linspace(0, 2000, 50)))
    assert not ball.contains(jnp.full(50, 1000.01))
    x = {"w": jnp.zeros(2), "n": jnp.int32(3)}
    close(
        S.LinfBall(1.0, center={"w": jnp.array([3.0, 0.5]), "n": 3}).project(x),
        {"w": np.array([2, 0]), "n": 3},
    )
    close(P.L1(1.0, center=(1.0, 2.0)).value((jnp.zeros(2), jnp.zeros(2))), 6)


@pytest.mark.slow
def test_a_solution_has_derivatives_in_the_center():
    def fitted(center):
        ridge = sk.Objective(lambda x: x @ x / 2, penalty=P.SquaredL2(3.0, center=center))
        ball = sk.Objective(lambda x: x @ x / 2, constraint=S.L2Ball(1.0, center=center))
        return jnp.stack([sk.solve(own, x0=jnp.zeros(2)).x for own in (ridge, ball)])

    expected = jax.jacobian(lambda c: jnp.stack([0.75 * c, c - c / jnp.linalg.norm(c)]))
    close(jax.jit(jax.jacobian(fitted))(jnp.array([3.0, 4])), expected(jnp.array([3.0, 4])), 1e-3)


@pytest.mark.slow
def test_a_path_begins_at_the_center():
    path = sk.path(
        sk.LinearModel(*toy(), sk.losses.Squared(), penalty=P.L1(1.0, center=C)), values=10
    )
    close(path.x[0], C, 1e-4)
    assert np.abs(path.x[1] - C).max() > 0.01


def test_a_subclass_keeps_a_center_of_its_own():
    class Moved(S.L2Ball):
        center: float = 0.0

        def project(self, x, metric=None):
            return self.center + super().project(x - self.center, metric)

    close(Moved(1.0, None, 5.0).project(jnp.zeros(1)), 4)


def test_what_assumes_the_origin_is_refused():
    with pytest.raises(ValueError, match="no exact joint prox"):
        sk.Objective(jnp.sum, penalty=P.L1(1.0), constraint=S.L2Ball(center=C))
    with pytest.raises(ValueError, match="no exact joint prox"):
        sk.Objective(jnp.sum, penalty=P.L1(1.0, center=C), constraint=S.L2Ball())
    with pytest.raises(ValueError, match="SDCA needs"):
        sk.solve(
            sk.LinearModel(*toy(), sk.losses.Hinge(), penalty=P.SquaredL2(1.0, center=C)), sk.SDCA()
        )
    with pytest.raises(TypeError, match="complex"):
        S.L2Ball(center=1.0).project(jnp.ones(2, complex))
    with pytest.raises(ValueError, match="center must be finite"):
        S.L2Ball(center=np.nan)


@pytest.mark.slow
def test_the_value_has_a_derivative_where_its_gradient_is_normal_to_the_face():
    rng, center = np.random.default_rng(0), np.float32([-2, -4, 3, 1, 1, 4])
    A, u = rng.normal(size=(1000, 6)), cp.Variable(7)
    b = A @ np.arange(1, 7) + rng.normal(size=1000)
    radii = np.linspace(4, 9, 12)
    inside = [cp.norm1(u[:6] - center) <= radius for radius in radii]
    for one in inside:
        minimize(cp.sum_squares(A @ u[:6] + u[6] - b) / 2000, [one])

    def value(radius):
        ball = S.L1Ball(radius, center=sk.Coefficients(center, 0.0))
        return sk.solve(sk.LinearModel(A, b, sk.losses.Squared(), True, constraint=ball)).value

    close(
        jax.jit(jax.vmap(jax.grad(value)))(radii),
        -np.hstack([one.dual_value for one in inside]),
        1e-3,
    )
