"""Each rule, written out plainly and fed the batches that `solve` draws."""

import cvxpy as cp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import sgdkit as sk
from tests.catalogue import METHODS
from tests.helpers import batches, close, minimize, toy

A, B = (array.astype(float) for array in toy())
K, STEP = 21, 0.2


def grad(x, rows=slice(None)):
    return A[rows].T @ (-B[rows] * expit(-B[rows] * (A[rows] @ x))) / len(B[rows])


def ball(v, h=1.0):
    if v @ v <= 1:
        return v
    return h * v / (h + brentq(lambda m: np.linalg.norm(h * v / (h + m)) - 1, 0, 1e6, xtol=1e-14))


def descent(x, draws):
    for _ in draws:
        yield (x := ball(x - STEP * grad(x)))


def fista(x, draws):
    y = x
    for k, _ in enumerate(draws):
        new = ball(y - STEP * grad(y))
        x, y = new, new + k / (k + 3) * (new - x)
        yield x


def frank_wolfe(x, draws):
    for _ in draws:
        yield (x := x + STEP * (-grad(x) / np.linalg.norm(grad(x)) - x))


def sgd(x, draws):
    for rows in draws:
        yield (x := ball(x - STEP * grad(x, rows)))


def accelerated(x, draws):
    y, v, pulled, total = x, x, x, 0
    for k, rows in enumerate(draws):
        a = 0.02 * (k + 2) / 2
        pulled = pulled - a * grad((total * y + a * v) / (total + a), rows)
        v = ball(pulled)
        y, total = (total * y + a * v) / (total + a), total + a
        yield y


def dual_averaging(x, draws):
    total = 0
    for rows in draws:
        total = total + grad(x, rows)
        yield (x := ball(-STEP * total))


def p_norm(x, draws, p=1.5, q=3):
    def link(v, p):
        return np.linalg.norm(v, p) ** (2 - p) * np.sign(v) * np.abs(v) ** (p - 1)

    for rows in draws:
        u = link(x, p) - STEP * (p - 1) * grad(x, rows)
        t = brentq(lambda t, u=u: link(np.maximum(u + t, 0), q).sum() - 1, 1e-9 - u.max(), 9)
        yield (x := link(np.maximum(u + t, 0), q))


def exponentiated(x, draws):
    for rows in draws:
        x = x * np.exp(-STEP * grad(x, rows))
        yield (x := x / x.sum())


def adagrad(x, draws):
    squares = 0
    for rows in draws:
        squares = squares + grad(x, rows) ** 2
        yield (x := ball(x - STEP * grad(x, rows) / np.sqrt(squares), np.sqrt(squares)))


def adagrad_norm(x, draws):
    squares = 0
    for rows in draws:
        squares += grad(x, rows) @ grad(x, rows)
        yield (x := ball(x - STEP * grad(x, rows) / np.sqrt(squares)))


def variable_metric(x, draws, h=METHODS["VariableMetric"][0].metric):
    for rows in draws:
        yield (x := ball(x - STEP * grad(x, rows) / h, h))


def svrg(x, draws, mean=False):
    for k, rows in enumerate(draws):
        if k % 7 == 0:
            anchor, seen = x, []
        seen.append(x)
        x = ball(x - STEP * (grad(x, rows) - grad(anchor, rows) + grad(anchor)))
        yield (x := np.mean(seen, 0) if mean and k % 7 == 6 else x)


def saga(x, draws):
    table = np.stack([grad(x, [i]) for i in range(len(B))])
    for rows in draws:
        g = grad(x, rows) - table[rows].mean(0) + table.mean(0)
        table[rows] = [grad(x, [i]) for i in rows]
        yield (x := ball(x - STEP * g))


def adam(x, draws):
    m = v = 0
    for k, rows in enumerate(draws, 1):
        m, v = 0.9 * m + 0.1 * grad(x, rows), 0.999 * v + 0.001 * grad(x, rows) ** 2
        move = STEP * m / (1 - 0.9**k) / (np.sqrt(v / (1 - 0.999**k)) + 1e-8)
        yield (x := np.clip(x - move, -0.5, 0.5))


def in_metric(x, g, H):
    u = cp.Variable(5)
    minimize(g @ u + cp.quad_form(u - x, (H + H.T) / 2) / 2, [cp.norm(u) <= 1])
    return u.value


def newton(x, draws):
    for _ in draws:
        H = A.T * (expit(A @ x) * expit(-A @ x)) @ A / len(B)
        yield (x := x + 0.9 * (in_metric(x, grad(x), H) - x))


def full_adagrad(x, draws):
    products = 0
    for rows in draws:
        products = products + np.outer(grad(x, rows), grad(x, rows))
        values, vectors = np.linalg.eigh(products)
        yield (
            x := in_metric(
                x, grad(x, rows), vectors * (np.sqrt(abs(values)) + 0.1) @ vectors.T / STEP
            )
        )


RULES = {
    "GradientDescent": descent,
    "FISTA": fista,
    "FrankWolfe": frank_wolfe,
    "SGD": sgd,
    "AcceleratedSGD": accelerated,
    "DualAveraging": dual_averaging,
    "MirrorDescent": p_norm,
    "ExponentiatedGradient": exponentiated,
    "AdaGrad": adagrad,
    "AdaGradNorm": adagrad_norm,
    "VariableMetric": variable_metric,
    "SVRG": svrg,
    "SAGA": saga,
    "Optax": adam,
}


def compare(method, arguments, rule, steps=K, tol=2e-5):
    problem = sk.LinearModel(*toy(), **arguments)
    draws = range(steps) if method.batch_size == "full" else batches(problem, method, steps)
    *_, last = rule(np.asarray(problem.x0, float), draws)
    close(sk.solve(problem, method, steps=steps).state.x, last, tol)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.sampled(1)
@pytest.mark.slow
def test_iterates(name):
    compare(*METHODS[name], RULES[name])


@pytest.mark.slow
def test_variants():
    arguments = METHODS["SGD"][1]
    compare(sk.Newton(0.9), arguments, newton, steps=2, tol=1e-4)
    compare(sk.MirrorDescent(STEP, batch_size=3), arguments, sgd)
    compare(sk.Optax(optax.sgd(STEP), 3), arguments, sgd)
    compare(sk.SVRG(STEP, 3, inner_steps=7, anchor="mean"), arguments, lambda *a: svrg(*a, True))
    compare(sk.AdaGrad(STEP, 3, epsilon=0.1, full_matrix=True), arguments, full_adagrad, tol=2e-3)


def test_a_random_anchor_is_uniform_over_the_round():
    problem = sk.FiniteSum(lambda x, _: -x, np.zeros(2))
    method = sk.SVRG(1.0, inner_steps=4, anchor="random")
    ends = np.asarray(sk.sweep(problem, method, seeds=2000, x0=0.0, steps=4).x)
    close(np.bincount(ends.astype(int)) / 2000, np.full(4, 0.25), 0.03)


@pytest.mark.parametrize(
    "output",
    ["last", "mean", "step_weighted", "linear", "geometric", "shifted_mean", "suffix", "best"],
)
@pytest.mark.sampled(1)
@pytest.mark.slow
def test_outputs(output):
    schedule, mu, steps = sk.schedules.InverseSqrt(0.5), 0.3, 100
    problem = sk.LinearModel(
        *toy(), sk.losses.Logistic(), constants=sk.Constants(strong_convexity=mu)
    )
    rates, x = 0.5 / np.sqrt(np.arange(1, steps + 1)), [np.zeros(5)]
    for rate, rows in zip(rates, batches(problem, sk.SGD(), steps), strict=True):
        x.append(x[-1] - rate * grad(x[-1], rows))
    k, values = np.arange(1, steps + 2), np.logaddexp(0, -B * (x @ A.T)).mean(1)
    weights = {
        "last": k > steps,
        "mean": k <= steps,
        "step_weighted": np.r_[rates, 0],
        "linear": k * (k <= steps),
        "geometric": np.r_[1 / np.cumprod(1 - mu * rates), 0],
        "shifted_mean": k > 1,
        "suffix": (k > 32) & (k <= steps),
        "best": values == values.min(),
    }[output]
    first = sk.solve(problem, sk.SGD(schedule), steps=37, output=output)
    solution = sk.solve(problem, sk.SGD(schedule), steps=63, state=first.state)
    close(solution.x, np.average(x, 0, weights))


def test_the_random_output_has_chances_in_proportion_to_the_steps():
    method = sk.SGD(sk.schedules.InverseTime(1.0))
    runs = sk.sweep(
        sk.Objective(lambda x: -x), method, seeds=4000, x0=0.0, steps=3, output="random"
    )
    close(np.unique(runs.x, return_counts=True)[1] / 4000, np.array([6, 3, 2]) / 11, 0.02)
