"""Stochastic problems whose optimum is known, for the tables on step sizes."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn import datasets

import sgdkit as sk
from bench import data

L, S, P = sk.losses, sk.sets, sk.penalties


def standardised(A):
    return ((A - A.mean(0)) / np.maximum(A.std(0), 1e-9)).astype(np.float32)


def real():
    cancer, ill = datasets.load_breast_cancer(return_X_y=True)
    diabetes, course = datasets.load_diabetes(return_X_y=True)
    wine, grower = datasets.load_wine(return_X_y=True)
    digits, digit = datasets.load_digits(return_X_y=True)
    cancer, diabetes, wine, digits = *map(standardised, (cancer, diabetes, wine)), digits / 16
    mnist, high = (part[:2000] for part in data.mnist_binary())
    ridge, lasso = {"penalty": P.SquaredL2(1e-2)}, {"penalty": P.L1(1e-2)}
    return {
        "Cancer, logistic, ℓ2 penalty": (cancer, ill, L.Logistic(), ridge),
        "Cancer, logistic, ℓ1 penalty": (cancer, ill, L.Logistic(), lasso),
        "Cancer, hinge, ℓ2 ball": (cancer, ill, L.Hinge(), {"constraint": S.L2Ball(2.0)}),
        "Diabetes, squares": (diabetes, course, L.Squared(), {"intercept": True}),
        "Diabetes, absolute": (diabetes, course, L.Absolute(), {"intercept": True}),
        "Diabetes, Poisson": (diabetes, course / 50, L.Poisson(), {"intercept": True}),
        "Wine, softmax, ℓ2 penalty": (wine, grower, L.Softmax(), ridge),
        "Digits, softmax, ℓ2 ball": (digits, digit, L.Softmax(), {"constraint": S.L2Ball(10.0)}),
        "Digits, odd or even, hinge": (digits, digit % 2, L.Hinge(), ridge),
        "MNIST, logistic, ℓ2 penalty": (mnist, high, L.Logistic(), ridge),
    }


def synthetic():
    rng = np.random.default_rng(0)
    A, u, noise = rng.normal(size=(2000, 20)), rng.normal(size=20), rng.normal(size=2000)
    b, uneven = A @ u + noise, A * np.geomspace(0.1, 10, 20)
    rare = rng.choice([-1.0, 1.0], (2000, 100)) * (rng.random((2000, 100)) < 1 / np.arange(1, 101))
    signs = rare @ rng.choice([-1.0, 1.0], 100) + noise / 2 > 0
    return {
        "Gaussian, squares": (A, b, L.Squared(), {}),
        "Gaussian, squares, far minimiser": (A / 1000, b, L.Squared(), {}),
        "Gaussian, squares, uneven columns": (uneven, uneven @ u + noise, L.Squared(), {}),
        "Gaussian, Huber, heavy tails": (A, A @ u + noise**3, L.Huber(), {}),
        "Gaussian, 0.9 quantile": (A, b, L.Quantile(0.9), {"intercept": True}),
        "Gaussian, absolute, ℓ1 ball": (A, b, L.Absolute(), {"constraint": S.L1Ball(8.0)}),
        "Gaussian, squares, simplex": (A, b / 10, L.Squared(), {"constraint": S.Simplex()}),
        "Rare features, hinge, box": (rare, signs, L.Hinge(), {"constraint": S.LinfBall(1.0)}),
    }


def newsvendor():
    def cost(order):
        z = (order - 1000) / 200
        unsold = 200 * (z * jax.scipy.stats.norm.cdf(z) + jax.scipy.stats.norm.pdf(z))
        return 4 * unsold - 3 * order + 3000

    problem = sk.Expectation(
        lambda order, demand: order - 4 * jnp.minimum(order, demand) + 3000,
        lambda key: 1000 + 200 * jax.random.normal(key),
        constraint=S.NonNegative(),
        value=cost,
    )
    return problem, 0.0, float(cost(1000 + 200 * jax.scipy.stats.norm.ppf(0.75)))


def streaming():
    scales, truth = jnp.geomspace(0.1, 10, 10), jnp.ones(10)

    def draw(key):
        z = jax.random.normal(key, (11,))
        return scales * z[1:], scales * z[1:] @ truth + z[0] / 2

    problem = sk.Expectation(
        lambda x, row: (row[0] @ x - row[1]) ** 2 / 2,
        draw,
        value=lambda x: jnp.sum((scales * (x - truth)) ** 2) / 2,
    )
    return problem, jnp.zeros(10), 0.0


def every_problem():
    """The name, the problem, its start and its optimum."""
    for name, (A, b, loss, options) in (real() | synthetic()).items():
        with jax.enable_x64():
            optimum = sk.solve(sk.LinearModel(np.float64(A), b, loss, **options), tol=1e-8).value
        yield name, sk.LinearModel(np.float32(A), b, loss, **options), None, float(optimum)
    yield "Newsvendor, fresh samples", *newsvendor()
    yield "Squares, fresh samples, uneven columns", *streaming()
