import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from PEPit import PEP
from PEPit.functions import ConvexIndicatorFunction, SmoothStronglyConvexFunction
from PEPit.primitive_steps import linear_optimization_step

import sgdkit as sk
from tests.helpers import close, optimum, toy
from tests.test_own_parts import Cubic

T, C, S, schedules = sk.theory, sk.Constants, sk.sets, sk.schedules
K = 400


def coin(x, key):
    return jnp.sign(x) / 8 + 0.99 * jax.random.rademacher(key, x.shape, x.dtype) / len(x) ** 0.5


def kink(x):
    return jnp.abs(x).sum() / 8


def noisy(x, key):
    return x + jax.random.normal(key, x.shape, x.dtype)


def bowl(x):
    return x @ x / 2


def experts(x, key):
    return (
        jax.random.rademacher(key, x.shape, x.dtype)
        .at[0]
        .min(jnp.where(jax.random.bernoulli(jax.random.fold_in(key, 1), 0.2), -1.0, 1.0))
    )


# Each is hard enough that the measured mean is within a small factor of the bound.
LIPSCHITZ = (
    sk.Oracle(coin, kink, constraint=S.Box(-0.01, 1.0), constants=C(lipschitz=1.0, distance=1.0)),
    jnp.ones(1),
)
SMOOTH = (
    sk.Oracle(noisy, bowl, constants=C(smoothness=1, strong_convexity=1, noise=1, distance=1)),
    jnp.ones(1),
)
FLAT = (
    sk.Oracle(
        lambda x, key: noisy(x / 20, key),
        lambda x: bowl(x) / 20,
        constants=C(smoothness=0.05, noise=1, distance=1),
    ),
    jnp.ones(1),
)
WALLED = (
    sk.Oracle(
        lambda x, key: noisy(0 * x + 0.1, key),
        lambda x: x.sum() / 10,
        constraint=S.Box(0, 1),
        constants=C(smoothness=0.1, noise=1),
    ),
    jnp.ones(1),
)
STRONG = (
    sk.Oracle(
        noisy, bowl, constraint=S.LinfBall(0.4), constants=C(lipschitz=1.08, strong_convexity=1)
    ),
    jnp.full(1, 0.4),
)
RIDGE = (
    sk.Oracle(
        lambda x, key: noisy(0 * x, key),
        lambda x: 0 * x[0],
        penalty=sk.penalties.SquaredL2(1.0),
        constants=C(lipschitz=1.0),
    ),
    jnp.zeros(1),
)
EXPERTS = (
    sk.Oracle(
        experts, lambda x: 0.2 * (1 - x[0]), constraint=S.Simplex(), constants=C(lipschitz=1.0)
    ),
    jnp.ones(16) / 16,
)
STREAM = T.StreamingLeastSquares(jnp.ones(8), jnp.zeros(8), 1.0), jnp.full(8, 0.1)
ROOT = schedules.InverseSqrt(1.0)
ROWS = {
    "any steps": (LIPSCHITZ, sk.SGD(ROOT), "step_weighted", "(R² + M²Σα²)", 5),
    "known horizon": (LIPSCHITZ, sk.SGD(), None, "(R² + M²Σα²)", 4),
    "falling steps": (LIPSCHITZ, sk.SGD(ROOT), None, "D²/(2Kα_K)", 6),
    "1/(μk)": (STRONG, sk.SGD(schedules.InverseTime(1.0)), None, "(1 + log K)", 8),
    "linear weights": (STRONG, sk.SGD(), None, "2M²/(μ(K+1))", 4),
    "ridge": (RIDGE, sk.SGD(schedules.InverseTime(1.0)), None, "2M²(1 + log K)", 20),
    "ridge, linear weights": (RIDGE, sk.SGD(), None, "2(2M)²", 16),
    "smooth": (FLAT, sk.SGD(), None, "R²/(αK) + ασ²", 8),
    "smooth, bounded": (WALLED, sk.SGD(), None, "σ²Σ(1/α − L)", 4),
    "geometric": (SMOOTH, sk.SGD(), None, "(1 − μα)ᴷR²/α", 12),
    "last": (SMOOTH, sk.SGD(0.1), "last", "ασ²/μ", 2.5),
    "step decay": (SMOOTH, sk.SGD(schedules.StepDecay(0.5, 2, second_length=6)), None, "d ←", 3.5),
    "last, 1/k": (SMOOTH, sk.SGD(schedules.InverseTime(0.5, 0.25)), "last", "L/2 · max(k₀", 4),
    "variable metric": (LIPSCHITZ, sk.VariableMetric(0.1, 2.0), None, "λmax", 4),
    "least squares, batches": (STREAM, sk.SGD(batch_size=4), None, "s√d + ρR", 9),
    "not convex": (SMOOTH, sk.SGD(0.5), "random", "2 gap₀", 2),
    "least squares, last": (STREAM, sk.SGD(0.05), "last", "α s² tr Σ/μ", 2),
    "least squares, 1/k": (STREAM, sk.SGD(schedules.InverseTime(0.1, 0.05)), "last", "k₀", 4),
    "least squares, mean": (STREAM, sk.SGD(), None, "s√d + ρR", 9),
    "accelerated": (FLAT, sk.AcceleratedSGD(), None, "Σa", 9),
    "dual averaging": (EXPERTS, sk.DualAveraging(mirror=sk.mirrors.Entropy()), None, "α_{k−1}", 3),
    "entropy": (EXPERTS, sk.ExponentiatedGradient(), None, "B/(Kα) +", 2),
    "p-norm": (EXPERTS, sk.MirrorDescent(mirror=sk.mirrors.PNorm()), None, "B/(Kα_K)", 15),
    "adaptive step": (LIPSCHITZ, sk.AdaGradNorm(), None, "(B/α + α)", 5),
    "adagrad": (LIPSCHITZ, sk.AdaGrad(), None, "D∞²", 6),
}


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.slow
def test_the_measured_mean_is_under_the_bound_and_not_far_under(name):
    (problem, x0), method, output, formula, slack = ROWS[name]
    bound = T.guarantee(problem, method, K, x0, output=output)
    runs = sk.sweep(problem, method, seeds=400, x0=x0, steps=K, output=output)
    measured = np.mean(runs.value) if bound.quantity == "gap" else np.square(runs.x).sum(1).mean()
    assert formula in bound.formula
    assert bound.value / slack < measured < bound.value


def test_the_high_probability_bound():
    problem, x0 = (
        sk.Oracle(
            lambda x, key: jnp.where(jax.random.bernoulli(key, 0.55), 1.0, -1.0) + 0 * x,
            lambda x: x[0] / 10,
            constraint=S.Box(0, 1),
            constants=C(max_gradient=1.0),
        ),
        jnp.ones(1),
    )
    bound = T.guarantee(problem, sk.SGD(ROOT), K, x0, delta=0.05).value
    close(bound - T.guarantee(problem, sk.SGD(ROOT), K, x0).value, np.sqrt(2 * np.log(20) / K))
    assert (
        bound / 6
        < np.quantile(sk.sweep(problem, sk.SGD(ROOT), seeds=400, x0=x0, steps=K).value, 0.95)
        < bound
    )


@pytest.mark.slow
def test_variance_reduction(x64):
    problem = sk.LinearModel(
        *toy(dtype=float), sk.losses.Logistic(), penalty=sk.penalties.SquaredL2(0.5)
    )
    method, best = sk.SVRG(provable=True), sk.solve(problem, tol=1e-14)
    steps = T.steps_needed(problem, method, 0.1)
    gap = np.mean(sk.sweep(problem, method, seeds=50, steps=steps).value) - optimum(problem)
    assert 0 < gap < T.guarantee(problem, method, steps).value <= 0.1
    method = sk.SAGA(provable=True)
    distance = (
        np.square(sk.sweep(problem, method, seeds=50, steps=200).x - best.x[None]).sum(1).mean()
    )
    assert 0 < distance < T.guarantee(problem, method, 200).value


def worst_case(kind, steps, mu, step=1.0):
    """The exact worst case for L = R = 1, by a semidefinite program."""
    pep = PEP()
    f = pep.declare_function(SmoothStronglyConvexFunction, L=1, mu=mu)
    walls = pep.declare_function(ConvexIndicatorFunction, D=1) if kind == "frank-wolfe" else None
    best = (f if walls is None else f + walls).stationary_point()
    x = y = pep.set_initial_point()
    pep.set_initial_condition((x - best) ** 2 <= 1)
    for k in range(steps):
        if walls is not None:
            walls(x)
            x = x + 2 / (k + 2) * (linear_optimization_step(f.gradient(x), walls)[0] - x)
            continue
        momentum = (1 - mu**0.5) / (1 + mu**0.5) if mu else k / (k + 3)
        new = y - step * f.gradient(y)
        x, y = new, new + momentum * (kind == "fista") * (new - x)
    pep.set_performance_metric((x - best) ** 2 if kind == "distance" else f(x) - f(best))
    return pep.solve(verbose=0, solver="CLARABEL")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("kind", "method", "mu", "slack"),
    [
        ("descent", sk.GradientDescent(), 0, 2.5),
        ("descent", sk.GradientDescent(), 0.5, 65),
        ("distance", sk.GradientDescent(2 / 1.1), 0.1, 1.001),
        ("fista", sk.FISTA(), 0, 2.5),
        ("fista", sk.FISTA(), 0.1, 12),
        ("frank-wolfe", sk.FrankWolfe(), 0, 4),
    ],
)
def test_deterministic_bounds_are_at_least_the_worst_case(kind, method, mu, slack):
    constants = C(smoothness=1, strong_convexity=mu or None, distance=1)
    problem = sk.Objective(
        bowl, constraint=S.L2Ball(0.5) if kind == "frank-wolfe" else None, constants=constants
    )
    bound = T.guarantee(problem, method, 5, jnp.ones(1)).value
    worst = worst_case(kind, 5, mu, method.step_size or 1.0)
    assert worst * (1 - 1e-4) <= bound <= slack * worst


@pytest.mark.slow
def test_the_remaining_deterministic_rows():
    instance = T.nesterov_max(30)
    problem, x0, method = (
        instance.problem,
        instance.x0,
        sk.SGD(schedules.Polyak(instance.optimum), "full"),
    )
    assert (
        instance.lower_bound * 0.999
        < instance.risk(method)
        < T.guarantee(problem, method, 30, x0).value
    )

    def wavy(x):
        return x**2 + 3 * jnp.sin(x) ** 2

    problem = sk.Objective(wavy, constants=C(smoothness=8, strong_convexity=1 / 32))
    options, x = (
        {"convex": False, "optimum": 0.0},
        sk.solve(problem, sk.GradientDescent(), x0=3.0, steps=2).x,
    )
    bound = T.guarantee(problem, sk.GradientDescent(), 2, 3.0, **options)
    close(bound.value, (1 - 1 / 256) ** 2 * wavy(3.0))
    assert wavy(x) < bound.value
    bound = T.guarantee(
        problem, sk.GradientDescent(), 3, 3.0, quantity="squared gradient norm", **options
    )
    close(bound.value, 16 * wavy(3.0) / 3)
    assert jax.grad(wavy)(x) ** 2 < bound.value


def test_halving_meets_its_promise_at_each_stages_end():
    problem, x0 = SMOOTH[0], SMOOTH[1]
    schedule = T.halving_schedule(problem, 0.1, x0)
    for stage in range(4):
        end = int(schedule.length + schedule.second_length * (2**stage - 1))
        assert T.guarantee(problem, sk.SGD(schedule), end, x0).value <= 2 * 0.1 / 2**stage


def test_steps_needed_is_the_first_to_reach_the_target():
    problem, x0 = LIPSCHITZ
    steps = T.steps_needed(problem, sk.SGD(ROOT), 0.03, x0)
    assert T.guarantee(problem, sk.SGD(ROOT), steps, x0).value <= 0.03
    assert T.guarantee(problem, sk.SGD(ROOT), steps - 1, x0).value > 0.03
    close(T.steps_needed(problem, sk.SGD(), 1e-6, x0) / 1e12, 1, 1e-4)
    with pytest.raises(T.NoGuarantee, match=r"levels off at 0\.05"):
        T.steps_needed(problem, sk.SGD(0.1), 0.01, x0)


@pytest.mark.parametrize(
    ("case", "method", "output", "message"),
    [
        (FLAT, sk.SGD(11.0), None, r"a step of at most 1/\(2L\), but the step is 11"),
        (LIPSCHITZ, sk.SGD(), "last", 'but it is "last"'),
        (EXPERTS, sk.ExponentiatedGradient(ROOT), None, "the entropy has none"),
        ((sk.Objective(bowl), jnp.ones(1)), sk.GradientDescent(), None, "a proven smoothness"),
        (
            (sk.LinearModel(*toy(), sk.losses.Hinge()), None),
            sk.SGD(reshuffle=True),
            None,
            "with replacement",
        ),
    ],
)
def test_a_broken_assumption_is_named(case, method, output, message):
    with pytest.raises(T.NoGuarantee, match=message):
        T.guarantee(case[0], method, K, case[1], output=output)


@pytest.mark.parametrize(
    ("instance", "method"),
    [
        (T.le_cam(200, 2.0, 3.0), sk.SGD()),
        (T.assouad(200, 8), sk.SGD()),
        (T.noisy_quadratic(200, 0.5, 2.0), sk.SGD()),
        (T.sparse_gradients(200, 1 / np.arange(1, 9) ** 2), sk.AdaGrad()),
        (T.nesterov_quadratic(20, 2.0, 3.0), sk.FISTA()),
        (T.nesterov_quadratic(20, strong_convexity=0.01), sk.FISTA()),
        (T.nesterov_quadratic(20), sk.GradientDescent()),
        (T.nesterov_max(20), sk.SGD()),
    ],
    ids=lambda value: getattr(value, "formula", ""),
)
@pytest.mark.slow
def test_the_risk_lies_between_the_bounds(instance, method):
    upper = T.guarantee(instance.problem, method, instance.steps, instance.x0).value
    assert instance.lower_bound < instance.risk(method) < upper


@pytest.mark.slow
def test_no_tuning_of_adam_beats_the_lower_bound():
    instance = T.assouad(200, 8)
    risks = instance.risk(sk.Optax(optax.adam), {"learning_rate": np.geomspace(1e-3, 10, 9)})
    assert instance.lower_bound < risks.min() < 4 * instance.lower_bound


def test_the_plot_draws_the_bound():
    problem, x0 = LIPSCHITZ
    bound = T.guarantee(problem, sk.SGD(), K, x0)
    runs = sk.sweep(problem, sk.SGD(), seeds=400, x0=x0, steps=K, records=5)
    measured, drawn = sk.plot.convergence(runs, optimum=0.0, bound=bound).lines
    close(drawn.get_ydata()[-1], bound.value)
    assert (measured.get_ydata() < drawn.get_ydata()).all()


@pytest.mark.parametrize("kind", [sk.SAGA, sk.SVRG])
@pytest.mark.slow
def test_the_mean_losss_smoothness_does_not_stand_in_for_an_examples(kind):
    A, b = toy(500, 100)
    spectrum = np.linalg.eigvalsh(A.T @ A / 500)
    constants = C(smoothness=spectrum[-1], strong_convexity=spectrum[0], distance=10.0)
    problem = sk.FiniteSum(
        lambda x, row: (row[0] @ x - row[1]) ** 2 / 2, (A, b), constants=constants
    )
    with pytest.raises(T.NoGuarantee, match="example_smoothness"):
        T.guarantee(problem, kind(provable=True), 1000, jnp.zeros(100))
    assert sk.solve(problem, kind(provable=True), x0=jnp.zeros(100), steps=5000).value < 0.25


def test_a_root_mean_square_is_no_bound_for_high_probability():
    A = np.float32(np.r_[[[31.6]], np.zeros((999, 1))])
    geometry = {"constraint": S.L2Ball(1.0), "constants": C(lipschitz=1.0)}
    linear = sk.LinearModel(A, np.ones(1000), sk.losses.Absolute(), **geometry)
    assert "‖g‖ ≤ 31.6 always" in T.guarantee(linear, sk.SGD(ROOT), K, delta=0.1).assumptions
    with pytest.raises(T.NoGuarantee, match="max_gradient"):
        T.guarantee(sk.FiniteSum(jnp.dot, A, **geometry), sk.SGD(ROOT), K, jnp.zeros(1), delta=0.1)


def test_a_penalty_that_may_be_negative_is_not_assumed_positive():
    problem = sk.Oracle(noisy, penalty=Cubic(1.0), constants=C(lipschitz=1.0, distance=1.0))
    with pytest.raises(T.NoGuarantee, match="penalty known to be"):
        T.guarantee(problem, sk.SGD(), K, jnp.ones(1))


@pytest.mark.parametrize(
    "instance",
    [T.assouad(200, 128), T.sparse_gradients(30, np.full(64, 0.05))],
    ids=["Assouad", "sparse"],
)
@pytest.mark.slow
def test_knowing_a_few_members_does_not_beat_a_lower_bound(instance):
    (members,) = instance.family.values()
    known = np.float32(members.T @ members / 8 + 1e-3 * np.eye(members.shape[1]))

    class Informed(sk.Stochastic):
        def update(self, problem, state, batch):
            move = self.rate(state) * (known @ problem.grad(state.x, batch))
            return state.replace(x=problem.project(state.x - move))

    method = Informed(1.0)
    assert instance.risk(method, {"step_size": [0.1, 1.0]}, seeds=2).min() > instance.lower_bound


@pytest.mark.slow
def test_halving_on_least_squares_starts_at_a_safe_step():
    problem, x0 = (
        T.StreamingLeastSquares(jnp.linspace(0.1, 1, 50), jnp.ones(50), 0.5),
        jnp.zeros(50),
    )
    schedule = T.halving_schedule(problem, x0=x0)
    close(schedule.initial, 1 / 29.5)
    end = int(schedule.length + 3 * schedule.second_length)
    distance = (
        np.square(sk.sweep(problem, sk.SGD(schedule), seeds=8, x0=x0, steps=end).x - 1)
        .sum(1)
        .mean()
    )
    assert (
        distance
        < T.guarantee(problem, sk.SGD(schedule), end, x0).value
        < 2 * schedule.initial / 4 * 6.875 / 0.1
    )
    with pytest.warns(UserWarning, match="estimated (noise|example_smoothness)"):
        T.halving_schedule(sk.Oracle(noisy, constants=C(strong_convexity=1, distance=1)), x0=x0)


@pytest.mark.parametrize("d", [4, 1000])
def test_the_p_norms_default_step_is_as_documented(d):
    problem = sk.Oracle(noisy, constraint=S.L1Ball(3.0), constants=C(lipschitz=2.0))
    state = sk.MirrorDescent(mirror=sk.mirrors.PNorm()).init(problem, jnp.zeros(d))
    close(state.schedule(0), 3 * np.sqrt(np.log(2 * d)) / (np.e * 2))
