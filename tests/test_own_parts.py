"""Sets, penalties, losses, methods and problems that a user writes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, minimize, same, toy

A, B = toy()
SQUARED = sk.losses.Squared()


class Shifted(sk.sets.Set):
    low: float

    def project(self, x):
        return jnp.maximum(x, self.low)


class Disc(sk.sets.Set):
    def project(self, x):
        return x / jnp.maximum(jnp.linalg.norm(x) / 0.1, 1)


class FirstReleaseDisc(sk.sets.Set):
    def _project(self, x, metric):
        return Disc().project(x)

    def _contains(self, x, tol):
        return jnp.linalg.norm(x) <= 0.1 * (1 + tol)


class Cubic(sk.penalties.Penalty):
    strength: float

    def value(self, x):
        return self.strength * jnp.sum(jnp.abs(x) ** 3) / 3

    def prox(self, x, step):
        return 2 * x / (1 + jnp.sqrt(1 + 4 * step * self.strength * jnp.abs(x)))


class LogCosh(sk.losses.Loss):
    scale: float

    def __call__(self, z, b):
        return jnp.logaddexp((z - b) / self.scale, (b - z) / self.scale)


class Descent(sk.Method):
    def update(self, problem, state, batch):
        rate = self.rate(state)
        return state.replace(x=problem.prox(state.x - rate * problem.grad(state.x, batch), rate))


@pytest.mark.slow
def test_the_automatic_solve_reaches_cvxpys_optimum():
    u = cp.Variable(5)
    loss = cp.sum(cp.logistic(4 * (A @ u - B)) - 2 * (A @ u - B)) / 40
    cases = [
        ({"penalty": Cubic(0.6)}, minimize(loss + 0.2 * cp.sum(cp.abs(u) ** 3))),
        ({"constraint": Shifted(0.1)}, minimize(loss, [u >= 0.1])),
    ]
    for geometry, best in cases:
        solution = sk.solve(sk.LinearModel(A, B, LogCosh(0.5), **geometry))
        assert solution.status == sk.Status.CONVERGED
        close(solution.value, best, 1e-4)


@pytest.mark.parametrize("disc", [Disc(), FirstReleaseDisc()])
@pytest.mark.slow
def test_a_set_that_ignores_the_metric_is_not_trusted_with_one(disc):
    scaled, u = A * np.float32([0.3, 1, 3, 10, 1]), cp.Variable(5)
    best = minimize(cp.sum_squares(scaled @ u - B) / 80, [cp.norm(u) <= 0.1])
    close(sk.solve(sk.LinearModel(scaled, B, SQUARED, constraint=disc)).value, best, 1e-4)


@pytest.mark.slow
def test_parts_are_swept_and_saved(tmp_path):
    def run(strength, **options):
        problem = sk.LinearModel(A, B, LogCosh(1.0), penalty=Cubic(strength))
        return problem, sk.solve(problem, Descent(0.3), steps=10, **options)

    problem, whole = run(2.0)
    runs = sk.sweep(problem, Descent(0.3), {"problem.penalty.strength": [0.0, 2.0]}, steps=10)
    close(runs[1, 0].x, whole.x)
    for _ in range(2):
        same(run(2.0, checkpoint=tmp_path)[1].x, whole.x)
    with pytest.raises(ValueError, match="another problem"):
        run(1.0, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_solution_has_derivatives_in_a_parts_numbers():
    def minimiser(strength):  # x − 2 + strength · x² = 0
        return sk.solve(sk.Objective(lambda x: (x - 2) ** 2 / 2, penalty=Cubic(strength)), x0=0.5).x

    close(jax.jit(jax.grad(minimiser))(1.0), -1 / 3, 1e-3)


def test_parts_work_in_optax_chains():
    x, T = jnp.array([1.0, -3.0]), sk.transforms
    for last, expected in (T.project(Shifted(0.5)), [0.5, 0.5]), (T.prox(Cubic(1.0), 1.0), [0, -2]):
        optimizer = optax.chain(optax.sgd(1.0), last)
        updates, _ = optimizer.update(jnp.array([1.0, 3.0]), optimizer.init(x), x)
        close(x + updates, np.array(expected))


@pytest.mark.slow
def test_an_override_is_run_and_loses_the_certificate():
    class Doubled(sk.penalties.L1):
        def value(self, x):
            return 2 * super().value(x)

        def prox(self, x, step):
            return super().prox(x, 2 * step)

    ours, plain = (
        sk.solve(sk.LinearModel(A, B, SQUARED, penalty=penalty))
        for penalty in (Doubled(0.05), sk.penalties.L1(0.1))
    )
    close(ours.x, plain.x, 1e-3)
    assert ours.gap == np.inf


def test_an_override_that_the_solver_cannot_run_is_refused():
    class Frozen(sk.SGD):
        def step(self, problem, state, batch=None):
            return state

    class OnlyValue(sk.penalties.L1):
        def value(self, x):
            return 0.0

    with pytest.raises(TypeError, match=r"overrides step.*Define update"):
        sk.solve(sk.Objective(jnp.square), Frozen(0.1), x0=1.0, steps=1)
    with pytest.raises(TypeError, match="Define prox"):
        sk.Objective(jnp.square, penalty=OnlyValue(1.0))


@pytest.mark.parametrize(
    ("base", "hook", "use"),
    [
        (
            sk.sets.Set,
            "project",
            lambda kind: (sk.Objective(jnp.sum, constraint=kind()), sk.SGD(1)),
        ),
        (
            sk.penalties.Penalty,
            "value",
            lambda kind: (sk.Objective(jnp.sum, penalty=kind()), sk.SGD(1)),
        ),
        (sk.losses.Loss, "__call__", lambda kind: (sk.LinearModel(A, B, kind()), sk.SGD(1))),
        (sk.Method, "update", lambda kind: (sk.Objective(jnp.sum), kind(1.0))),
        (sk.Problem, "(sample|batch_loss)", lambda kind: (kind(), sk.SGD(1))),
    ],
)
def test_a_missing_hook_is_named(base, hook, use):
    with pytest.raises(NotImplementedError, match=f"Empty must define {hook}"):
        sk.solve(*use(type("Empty", (base,), {})), x0=jnp.ones(5), steps=1)
