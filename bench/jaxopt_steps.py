"""The time of a step, beside JAXopt's."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import sgdkit as sk
from bench import data
from bench.timing import Row, agree, race, versus


def lasso(jaxopt, steps=200):
    A, b = map(jnp.asarray, data.mnist_binary())
    problem = sk.LinearModel(A, b, sk.losses.Squared(), penalty=sk.penalties.L1(0.01))
    step = float(1 / problem.constants.smoothness)
    solver = jaxopt.ProximalGradient(
        lambda x, A, b: jnp.mean((A @ x - b) ** 2) / 2,
        jaxopt.prox.prox_lasso,
        stepsize=step,
        maxiter=steps,
        tol=0,
    )
    peer = jax.jit(lambda A, b: solver.run(jnp.zeros(784), 0.01, A, b).params)
    times = race(
        {
            "ours": lambda: sk.solve(problem, sk.FISTA(step), steps=steps).x,
            "peer": lambda: peer(A, b),
        }
    )
    agree(*(problem.value(timing.result) for timing in times.values()), 1e-3)
    return versus("FISTA lasso, MNIST", times["ours"], "JAXopt", times["peer"], 1, per=steps)


def exponentiated(jaxopt, steps=500):
    rng, rates = np.random.default_rng(0), jnp.geomspace(0.01, 1, 16)
    A = jnp.asarray(rng.normal(size=(20, 3000)))
    b = (A[:, 0] + A[:, 1]) / 2 + rng.normal(0, 0.1, 20)
    problem = sk.LinearModel(A, b, sk.losses.Absolute(), constraint=sk.sets.Simplex())
    method, grid = (
        sk.ExponentiatedGradient(sk.schedules.InverseSqrt(), "full"),
        {"step_size.initial": rates},
    )
    move = jaxopt.MirrorDescent.make_projection_grad(lambda y, _: jax.nn.softmax(y), jnp.log)

    def one(rate, A, b):
        solver = jaxopt.MirrorDescent(
            lambda x: jnp.abs(A @ x - b).mean(), move, lambda k: rate / jnp.sqrt(k + 1), steps, 0
        )
        return jnp.abs(A @ solver.run(jnp.ones(3000) / 3000, None).params - b).mean()

    peer = jax.jit(jax.vmap(one, (0, None, None)))
    times = race(
        {
            "ours": lambda: sk.sweep(problem, method, grid, steps=steps, output="last").value[:, 0],
            "peer": lambda: peer(rates, A, b),
        }
    )
    agree(times["ours"].result, times["peer"].result, 0.02, 0.01)
    return versus(
        "exponentiated gradient, 16 step sizes",
        times["ours"],
        "JAXopt",
        times["peer"],
        1,
        per=steps,
    )


def rows():
    try:
        with warnings.catch_warnings(action="ignore"):
            import jaxopt
    except ImportError:
        return [Row("JAXopt is not installed", "", "missing", None, None)]
    return [lasso(jaxopt), exponentiated(jaxopt)]
