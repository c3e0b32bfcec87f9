"""Each bound against its published formula, on numbers for which every term matters."""

from math import exp, log, sqrt

import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close

T, C, S, P, Q = sk.theory, sk.Constants, sk.sets, sk.penalties, sk.schedules
L, MU, M, SIGMA, R, K, GAP = 4.0, 0.5, 3.0, 0.7, 1.5, 6, 2.0
D, X0, k = 2 * 1.25, np.float32([1, 0]), np.arange(1, K + 1)
ROOT, FALLING = Q.InverseSqrt(0.2), 0.2 / np.sqrt(k)
BALL, PAID = {"constraint": S.L2Ball(D / 2)}, {"penalty": P.L1(0.3)}
LIPSCHITZ, SMOOTH = {"lipschitz": M, "distance": R}, {"smoothness": L, "distance": R}
STRONG, NOISY = {**SMOOTH, "strong_convexity": MU}, {**SMOOTH, "noise": SIGMA}
BOTH, CURVED = {**STRONG, **NOISY}, {**LIPSCHITZ, "strong_convexity": MU}
DISTANCE, GRADIENT = {"quantity": "squared distance"}, {"quantity": "squared gradient norm"}
LAST = {"output": "last"}


def exact(constants, **geometry):
    """A function that is GAP above its optimum, 0, at the start."""
    return sk.Objective(lambda x: GAP * x[0], constants=C(**constants), **geometry)


def sampled(constants, **geometry):
    return sk.FiniteSum(lambda x, _: GAP * x[0], np.zeros(9), constants=C(**constants), **geometry)


def recursion(start, rates, variance, mu=MU):
    for rate in rates:
        start = (1 - mu * rate) * start + rate**2 * variance
    return start


WEIGHTS, KAPPA = 0.2 * (k + 1) / 2, L / MU
STREAM = T.StreamingLeastSquares([1.0, MU], [1.0, R], SIGMA)  # ρ² = 3.5, tr Σ = 1.5
NOISE, SIMPLEX = 1.5 * SIGMA**2, sampled({"lipschitz": M}, constraint=S.Simplex())
UNIFORM, RIDGE = {"x0": np.ones(2)}, sampled({"lipschitz": M}, penalty=P.SquaredL2(MU))
EXAMPLES = sampled({**STRONG, "example_smoothness": 5.0})
HARMONIC, ROOTED = (
    M**2 * (1 + log(K)) / (2 * MU * K),
    D**2 / (2 * K * FALLING[-1]) + M**2 * FALLING.mean() / 2,
)

ROWS = {
    "descent": (exact(SMOOTH), sk.GradientDescent(), {}, L * R**2 / (2 * K)),
    "quadratic": (exact(SMOOTH), sk.GradientDescent(), {"quadratic": True}, L * R**2 / (8 * K)),
    "linear rate": (
        exact(STRONG, constraint=S.Box(-100.0, np.inf)),
        sk.GradientDescent(),
        {"steps": 40},
        (1 - 1 / KAPPA) ** 40 * GAP,
    ),
    "squared rate": (
        exact(STRONG),
        sk.GradientDescent(),
        {"steps": 40, "quadratic": True},
        (1 - 1 / KAPPA) ** 80 * GAP,
    ),
    "Polyak–Łojasiewicz": (
        exact({"smoothness": L, "polyak_lojasiewicz": MU}),
        sk.GradientDescent(),
        {"convex": False},
        (1 - 1 / KAPPA) ** K * GAP,
    ),
    "contraction": (
        exact(STRONG),
        sk.GradientDescent(2 / (MU + L)),
        DISTANCE,
        ((KAPPA - 1) / (KAPPA + 1)) ** (2 * K) * R**2,
    ),
    "least gradient": (exact(SMOOTH), sk.GradientDescent(), GRADIENT, 2 * L * GAP / K),
    "FISTA": (exact(SMOOTH), sk.FISTA(), {}, 2 * L * R**2 / (K + 1) ** 2),
    "FISTA, strongly convex": (
        exact(STRONG),
        sk.FISTA(),
        {},
        (MU + L) / 2 * R**2 * exp(-K / sqrt(KAPPA)),
    ),
    "FISTA, composite": (
        exact(STRONG, constraint=S.Box(-100.0, np.inf)),
        sk.FISTA(),
        {},
        (1 - KAPPA**-0.5) ** K * (GAP + MU * R**2 / 2),
    ),
    "Frank–Wolfe": (exact(SMOOTH, **BALL), sk.FrankWolfe(), {}, 2 * L * D**2 / (K + 2)),
    "any steps": (
        sampled(LIPSCHITZ),
        sk.SGD(ROOT),
        {"output": "step_weighted"},
        (R**2 + M**2 * FALLING @ FALLING) / (2 * FALLING.sum()),
    ),
    "the start's penalty": (sampled(LIPSCHITZ, **PAID), sk.SGD(), {}, R * M / sqrt(K) + 0.3 / K),
    "minibatch": (
        sampled({"mean_lipschitz": 1.0, "noise": M, "distance": R}),
        sk.SGD(batch_size=4),
        {},
        R * sqrt((1 + M**2 / 4) / K),
    ),
    "falling steps": (sampled(LIPSCHITZ, **BALL), sk.SGD(ROOT), {}, ROOTED),
    "high probability": (
        sampled({"max_gradient": M}, **BALL),
        sk.SGD(ROOT),
        {"delta": 0.1},
        ROOTED + D * M * sqrt(2 * log(10) / K),
    ),
    "Polyak's step": (exact(LIPSCHITZ), sk.SGD(Q.Polyak(), "full"), {}, R * M / sqrt(K)),
    "1/(μk)": (sampled(CURVED), sk.SGD(Q.InverseTime(1 / MU)), {}, HARMONIC),
    "1/(μk), ridge": (RIDGE, sk.SGD(Q.InverseTime(1 / MU)), {"x0": 0 * X0}, 4 * HARMONIC),
    "1/(μk), penalty": (
        sampled(CURVED, **PAID),
        sk.SGD(Q.InverseTime(1 / MU)),
        {},
        HARMONIC + MU * R**2 / (2 * K) + 0.3 / K,
    ),
    "linear weights": (sampled(CURVED), sk.SGD(), {}, 2 * M**2 / (MU * (K + 1))),
    "linear weights, ridge": (RIDGE, sk.SGD(), {"x0": 0 * X0}, 8 * M**2 / (MU * (K + 1))),
    "smooth": (sampled(NOISY), sk.SGD(0.1, 2), {}, R**2 / (0.1 * K) + 0.1 * SIGMA**2 / 2),
    "smooth, bounded": (
        sampled(NOISY, **BALL),
        sk.SGD(ROOT),
        {"output": "shifted_mean"},
        (D**2 / FALLING[-1] + SIGMA**2 * (1 / (1 / FALLING - L)).sum()) / (2 * K),
    ),
    "geometric": (
        sampled(BOTH),
        sk.SGD(0.1),
        {"output": "geometric"},
        (1 - MU * 0.1) ** K * R**2 / 0.1 + 0.1 * SIGMA**2,
    ),
    "last": (sampled(BOTH), sk.SGD(0.1), LAST, (1 - MU * 0.1) ** K * R**2 + 0.1 * SIGMA**2 / MU),
    "last, any steps": (
        sampled(BOTH),
        sk.SGD(Q.InverseSqrt(0.1)),
        LAST,
        recursion(R**2, FALLING / 2, SIGMA**2),
    ),
    "last, 1/k": (
        sampled(BOTH),
        sk.SGD(Q.InverseTime(1 / (2 * L), 1 / (4 * KAPPA))),
        LAST,
        L / 2 * 4 * KAPPA * R**2 / (K + 4 * KAPPA),
    ),
    "last, 1/k, noisy": (
        sampled({**BOTH, "noise": 9.0}),
        sk.SGD(Q.InverseTime(1 / (2 * L), 1 / (4 * KAPPA))),
        LAST,
        L / 2 * 4 * 81 / MU**2 / (K + 4 * KAPPA),
    ),
    "not convex": (
        sampled(NOISY),
        sk.SGD(ROOT),
        {"output": "random"},
        (2 * GAP + L * SIGMA**2 * FALLING @ FALLING) / FALLING.sum(),
    ),
    "accelerated": (
        sampled(NOISY),
        sk.AcceleratedSGD(0.2),
        {},
        (R**2 / 2 + SIGMA**2 * WEIGHTS @ WEIGHTS) / WEIGHTS.sum(),
    ),
    "least squares, last": (
        STREAM,
        sk.SGD(0.2),
        LAST,
        (1 - MU * 0.2) ** K * R**2 + 0.2 * NOISE / MU,
    ),
    "least squares, 1/k": (
        STREAM,
        sk.SGD(Q.InverseTime(1 / 3.5, MU / 7)),
        LAST,
        max(14 * R**2, 4 * NOISE / MU**2) / (K + 14),
    ),
    "least squares, any steps": (STREAM, sk.SGD(ROOT), LAST, recursion(R**2, FALLING, NOISE)),
    "least squares, mean": (STREAM, sk.SGD(), {}, 2 * (SIGMA * sqrt(2) + sqrt(3.5) * R) ** 2 / K),
    "least squares, batches": (
        STREAM,
        sk.SGD(batch_size=5),
        {},
        2 * (SIGMA * sqrt(2 / 5) + sqrt(3.5 / 5 + 0.8) * R) ** 2 / K,
    ),
    "entropy": (SIMPLEX, sk.ExponentiatedGradient(), UNIFORM, M * sqrt(2 * log(2) / K)),
    "p-norm": (
        SIMPLEX,
        sk.MirrorDescent(ROOT, sk.mirrors.PNorm(1.5)),
        UNIFORM,
        4 / (K * FALLING[-1]) + 2 ** (2 / 3) * M**2 * FALLING.mean() / 2,
    ),
    "dual averaging": (
        sampled(LIPSCHITZ),
        sk.DualAveraging(ROOT),
        {},
        R**2 / (2 * K * FALLING[-1]) + M**2 * (0.2 + FALLING[:-1].sum()) / (2 * K),
    ),
    "adaptive step": (
        sampled(LIPSCHITZ, **BALL),
        sk.AdaGradNorm(),
        {},
        2 * sqrt(D**2 / 2) * M / sqrt(K),
    ),
    "AdaGrad": (
        sampled(LIPSCHITZ, constraint=S.LinfBall(1.0)),
        sk.AdaGrad(epsilon=0.1),
        {},
        1.5 * 2 * sqrt(2) * M / sqrt(K) + 2 * 0.1 / K,
    ),
    "AdaGrad, full matrix": (  # Its metric has a floor, of √ε times the gradients' size.
        sampled(LIPSCHITZ, **BALL),
        sk.AdaGrad(0.1, epsilon=1e-12, full_matrix=True),
        {},
        ((D**2 / 0.2 + 0.1) * sqrt(2) + D**2 / 0.2 * 2 * 2**-11.5) * M / sqrt(K),
    ),
    "variable metric": (
        sampled(LIPSCHITZ),
        sk.VariableMetric(0.2, np.array([[3.0, 1], [1, 3]])),
        {},
        4 * R**2 / (0.4 * K) + 0.2 * M**2 / 4,
    ),
    "SVRG": (
        EXAMPLES,
        sk.SVRG(provable=True),
        {"steps": 400},
        ((1 / (MU * 0.02 * 200) + 0.2) / 0.8) ** 2 * GAP,
    ),
    "SAGA": (EXAMPLES, sk.SAGA(provable=True), {}, (1 - MU / 30) ** K * (1 + 4 * 9 / 36) * R**2),
}

# The prox of ℓ2 with step α is a gradient step of α/(1 + αq) on an objective that curves q more.
q, L2 = 0.25, {"penalty": P.SquaredL2(0.25)}
STEP, SMALL, MORE = 1 / (L + q), 0.01 / (1 + 0.01 * q), GAP + q / 2
RIDGED = sampled({**STRONG, "example_smoothness": 5.0}, **L2)
ROWS |= {
    "quadratic, ℓ2": (
        exact(SMOOTH, **L2),
        sk.GradientDescent(1 / L),
        {"quadratic": True, "steps": 2},
        R**2 / (16 * STEP),
    ),
    "Polyak–Łojasiewicz, ℓ2": (
        exact({"smoothness": L, "polyak_lojasiewicz": MU}, **L2),
        sk.GradientDescent(1 / L),
        {"convex": False},
        (1 - MU * STEP) ** K * MORE,
    ),
    "contraction, ℓ2": (
        exact(STRONG, **L2),
        sk.GradientDescent(1 / L),
        DISTANCE,
        (1 - MU * STEP) ** (2 * K) * R**2,
    ),
    "least gradient, ℓ2": (
        exact(SMOOTH, **L2),
        sk.GradientDescent(1 / L),
        GRADIENT,
        2 * MORE / (STEP * K),
    ),
    "Frank–Wolfe, ℓ2": (
        exact(SMOOTH, **BALL, **L2),
        sk.FrankWolfe(),
        {},
        2 * (L + q) * D**2 / (K + 2),
    ),
    "last, any steps, ℓ2": (
        sampled(BOTH, **L2),
        sk.SGD(Q.InverseSqrt(0.1)),
        LAST,
        recursion(R**2, 1 / (2 / FALLING + q), SIGMA**2),
    ),
    "last, 1/k, ℓ2": (
        sampled(BOTH, **L2),
        sk.SGD(Q.InverseTime(0.1, MU / 20)),
        LAST,
        (L + q) / 2 * (40 + 2 * q / MU) * R**2 / (K + 40 + 2 * q / MU),
    ),
    "SVRG, ℓ2": (
        RIDGED,
        sk.SVRG(0.01, inner_steps=800, anchor="mean"),
        {"steps": 800},
        (1 / (MU * SMALL * 800) + 10.5 * SMALL) / (1 - 10.5 * SMALL) * MORE,
    ),
    "SAGA, ℓ2": (
        RIDGED,
        sk.SAGA(0.01),
        {},
        (1 - MU * SMALL) ** K * (1 + 36 * (5 * SMALL) ** 2) * R**2,
    ),
}


@pytest.mark.parametrize("name", ROWS)
def test_the_bound_has_its_published_value(name):
    problem, method, options, expected = ROWS[name]
    bound = T.guarantee(problem, method, **{"steps": K, "x0": X0, "optimum": 0.0, **options})
    close(bound.value / expected, 1, 1e-4)
