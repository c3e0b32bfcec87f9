import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from tests.helpers import close, optimum, real, toy

L, P, S = sk.losses, sk.penalties, sk.sets
GEOMETRIES = {
    "ball": {"constraint": S.L1Ball(0.6)},
    "elastic": {"penalty": P.ElasticNet(0.1)},
    "both": {"penalty": P.L1(0.05), "constraint": S.Box(-0.05, 0.2)},
    "simplex": {"constraint": S.Simplex()},
    "plane": {"penalty": P.L1(0.05), "constraint": S.Hyperplane(np.ones(10), 0.3)},
    "ridge": {"penalty": P.SquaredL2(0.1)},
}
PROX = "ball", "elastic", "both"
EXACT, NOISY = (3000, 2e-5), (40_000, 4e-3)
ROOT = sk.schedules.InverseSqrt(0.3)
CASES = [
    (sk.GradientDescent(), [*PROX, "plane"], EXACT),
    (sk.GradientDescent(9.0, backtracking=True), ["both"], EXACT),
    (sk.FISTA(), PROX, EXACT),
    (sk.FISTA(restart=True, precondition=True), ["simplex"], EXACT),
    (sk.Newton(), ["simplex", "plane"], (10, 2e-5)),
    (sk.FrankWolfe(), ["ball", "simplex"], (20_000, 2e-4)),
    (sk.SVRG(batch_size=4), PROX, (20_000, 2e-5)),
    (sk.SAGA(batch_size=4), PROX, (20_000, 2e-5)),
    (sk.VariableMetric(0.2, np.eye(10) + 0.1, batch_size="full"), ["both"], (500, 2e-5)),
    (sk.SGD(batch_size=16), PROX, NOISY),
    (sk.AcceleratedSGD(batch_size=16), PROX, NOISY),
    (sk.DualAveraging(ROOT, 16), PROX, NOISY),
    (sk.AdaGrad(0.3, 16), PROX, NOISY),
    (sk.AdaGradNorm(batch_size=16), PROX, NOISY),
    (sk.AdaGradNorm(batch_size=16, mirror=sk.mirrors.Entropy()), ["simplex"], NOISY),
    (sk.MirrorDescent(ROOT, sk.mirrors.PNorm(), batch_size=16), ["ball", "simplex"], NOISY),
    (sk.ExponentiatedGradient(batch_size=16), ["simplex"], (200_000, 4e-3)),
    (
        sk.Optax(optax.adam, 16, learning_rate=optax.linear_schedule(0.01, 0, 40_000)),
        ["both"],
        NOISY,
    ),
    (sk.SDCA(), ["elastic"], (40_000, 2e-5)),
    (sk.PrimalDual(), ["ball", "both"], EXACT),
    (sk.LBFGS(), ["ridge"], (30, 2e-5)),
    (sk.WorkingSet(size=4), ["elastic"], (40, 2e-5)),
]


@pytest.mark.parametrize(
    ("method", "geometry", "budget"),
    [
        pytest.param(m, g, b, id=f"{type(m).__name__}-{g}")
        for m, geometries, b in CASES
        for g in geometries
    ],
)
@pytest.mark.slow
@pytest.mark.sampled(4)
def test_reaches_the_optimum_of_cvxpy_on_real_data(method, geometry, budget):
    A, b = real(L.Squared(), scaled=True)
    problem = sk.LinearModel(A, b - b.mean(), L.Huber(), **GEOMETRIES[geometry])
    solution, best = sk.solve(problem, method, steps=budget[0]), optimum(problem)
    assert -1e-6 <= solution.value - best <= min(budget[1] * best, solution.gap)
    assert problem.constraint is None or problem.constraint.contains(solution.x)


@pytest.mark.slow
def test_variance_reduction_is_linear_where_sgd_levels_off(x64):
    A, b = toy(200, dtype=float)
    problem = sk.LinearModel(A, b, L.Logistic(), penalty=P.SquaredL2(0.01))

    def gaps(method):
        return np.array(
            [sk.solve(problem, method, steps=k, output="last").gap for k in (800, 1600, 3200)]
        )

    assert gaps(sk.SGD(0.05)).min() > 1e-3
    for method in sk.SVRG(0.05), sk.SAGA(0.05):
        first, second, third = np.log(gaps(method))
        assert second < first - 2
        assert third - second < 1.3 * (second - first)


@pytest.mark.slow
def test_steps_grow_like_kappa_and_its_root(x64):
    def fun(x, curvatures):
        return 1 + curvatures @ x**2 / 2

    def steps(method, kappa):
        constants = sk.Constants(smoothness=1.0, strong_convexity=1 / kappa)
        problem = sk.Objective(fun, (np.geomspace(1 / kappa, 1, 20),), constants=constants)
        solution = sk.solve(problem, method, x0=np.full(20, kappa**0.5), tol=1e-8, steps=10**6)
        assert solution.status == sk.Status.CONVERGED
        return solution.steps

    for method, power in (
        (sk.GradientDescent(), 1),
        (sk.FISTA(), 0.5),
        (sk.FISTA(restart=True), 0.5),
    ):
        assert abs(np.log(steps(method, 1e4) / steps(method, 1e2)) / np.log(100) - power) < 0.12


@pytest.mark.parametrize(
    "method",
    [sk.SGD(), sk.GradientDescent(), sk.SAGA(), sk.SVRG(), None],
    ids=lambda method: type(method).__name__,
)
def test_default_steps_take_weights_into_account(method):
    problem = sk.LinearModel([[1], [1]], [0, 1], L.Squared(), weights=[1, 1000])
    close(
        sk.solve(problem, method, steps=200_000 if isinstance(method, sk.SGD) else 200).x,
        1000 / 1001,
        1e-4,
    )


@pytest.mark.slow
def test_the_elastic_net_does_not_stop_at_zero():
    problem = sk.LinearModel(
        [[-1], [0], [1]], [-1, 0, 1], L.Squared(), penalty=P.ElasticNet(0.5, 0.3)
    )
    for method in sk.SAGA(), sk.SVRG(), None:
        for seed in range(12):
            close(sk.solve(problem, method, seed=seed, tol=1e-5).x, 0.50820, 2e-3)


def test_a_long_step_shrinks_by_the_prox():
    problem = sk.Objective(lambda x: 0 * x, penalty=P.SquaredL2(3))
    assert sk.solve(problem, sk.SGD(1), x0=1, steps=1, output="last").x == 0.25


def test_an_entropy_weight_that_underflows_comes_back():
    method, g = sk.ExponentiatedGradient(1.0), jnp.array([5, -3e5, -4])
    there, back = (sk.Objective(jnp.dot, (v,), constraint=S.Simplex()) for v in (g, -g))
    state = method.step(there, method.init(there, jnp.ones(3)))
    close(state.x, np.array([0, 1, 0]))
    close(method.step(back, state).x, np.full(3, 1 / 3))
    with pytest.raises(ValueError, match="could never recover"):
        sk.solve(there, method, x0=(0.5, 0.5, 0), steps=1)


def test_a_mirror_of_the_users_own():
    class Scaled(sk.mirrors.Mirror):
        def to_dual(self, x):
            return 4 * x

        def to_primal(self, theta, constraint=None):
            return theta / 4

    method = sk.MirrorDescent(1.0, Scaled())
    assert sk.solve(sk.Objective(lambda x: x**2), method, x0=1.0, steps=2, output="last").x == 0.25


@pytest.mark.parametrize(
    ("problem", "method", "message"),
    [
        (sk.Objective(jnp.sum), sk.ExponentiatedGradient(1.0), "needs constraint=sk.sets.Simplex"),
        (sk.Objective(jnp.sum), sk.FrankWolfe(), "bounded constraint"),
        (sk.Objective(jnp.sum), sk.SVRG(), "FiniteSum or a LinearModel"),
        (sk.Objective(jnp.sum), sk.SDCA(), "needs a LinearModel"),
        (sk.Objective(jnp.sum, penalty=P.TotalVariation(1.0)), sk.AdaGrad(), "not separable"),
        (sk.Oracle(lambda x, key: x), sk.FISTA(), "exact gradients"),
        (sk.LinearModel(*toy(), L.Hinge()), sk.FISTA(), "kink"),
    ],
)
def test_an_invalid_combination_is_refused_with_the_reason(problem, method, message):
    with pytest.raises(ValueError, match=message):
        sk.solve(problem, method, x0=jnp.ones(5), steps=1)
