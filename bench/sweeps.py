"""Logistic regression on 5,000 MNIST digits, over 32 step sizes × 8 seeds."""

import functools
import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from joblib import Parallel, delayed
from sklearn.linear_model import SGDClassifier

import sgdkit as sk
from bench import data
from bench.timing import Row, agree, race, versus

RATES = np.geomspace(1e-3, 0.1, 32).astype(np.float32)
SEEDS = 8


def loss(x, rows, labels):
    return jax.nn.softplus(-labels * (rows @ x)).mean()


@functools.partial(jax.jit, static_argnames=("batch_size", "steps"))
def optax_sweep(A, b, rates, keys, radius, batch_size, steps):
    """A scan under nested vmap, with the step sizes sharing each seed's batches."""

    def run(rate, batches):
        optimizer = optax.sgd(rate)

        def step(carry, batch):
            x, state = carry
            updates, state = optimizer.update(jax.grad(loss)(x, A[batch], b[batch]), state)
            x = optax.apply_updates(x, updates)
            return (
                x if radius is None else optax.projections.projection_l1_ball(x, radius),
                state,
            ), None

        x = jnp.zeros(A.shape[1])
        x = jax.lax.scan(step, (x, optimizer.init(x)), batches)[0][0]
        return loss(x, A, b)

    def for_seed(key):
        batches = jax.random.randint(key, (steps, batch_size), 0, len(b))
        return jax.vmap(run, (0, None))(rates, batches)

    return jax.vmap(for_seed, out_axes=1)(keys)


def contenders(radius, batch_size, steps):
    A, b = map(jnp.asarray, data.mnist_binary())
    constraint = None if radius is None else sk.sets.L1Ball(radius)
    problem = sk.LinearModel(A, b, sk.losses.Logistic(), constraint=constraint)
    method, grid = sk.SGD(batch_size=batch_size), {"step_size": RATES}
    keys = jax.random.split(jax.random.key(0), SEEDS)
    return {
        "ours": lambda: (
            sk.sweep(problem, method, grid, seeds=SEEDS, steps=steps, output="last").value
        ),
        "optax": lambda: optax_sweep(A, b, RATES, keys, radius, batch_size, steps),
    }


def check(ours, theirs):
    """The batches differ, so compare means over seeds, at the steps small enough to be steady."""
    agree(np.mean(ours.result, 1)[:12], np.mean(theirs.result, 1)[:12], 0.05)


def constrained():
    for radius in 5.0, 50.0:
        times = race(contenders(radius, 32, 300))
        check(times["ours"], times["optax"])
        yield versus(
            f"ℓ1 ball of radius {radius:g}, batch 32, 300 steps",
            times["ours"],
            "optax",
            times["optax"],
            20,
        )


def scikit_learn_sweep(epochs):
    A, b = data.mnist_binary()

    def fit(rate, seed):
        options = {
            "learning_rate": "constant",
            "eta0": float(rate),
            "max_iter": epochs,
            "tol": None,
        }
        model = SGDClassifier(
            "log_loss", penalty=None, fit_intercept=False, random_state=seed, **options
        )
        return np.logaddexp(0, -b * (A @ model.fit(A, b).coef_[0])).mean()

    with warnings.catch_warnings(action="ignore"):
        jobs = (delayed(fit)(rate, seed) for rate in RATES for seed in range(SEEDS))
        return np.reshape(Parallel(os.cpu_count())(jobs), (len(RATES), SEEDS))


def unconstrained():
    times = race({**contenders(None, 1, 5000), "sklearn": lambda: scikit_learn_sweep(1)})
    for name, key, target in ("optax", "optax", 1.3), ("SGDClassifier", "sklearn", 10):
        check(times["ours"], times[key])
        yield versus("batch 1, 5,000 steps", times["ours"], name, times[key], target)

    square = jnp.ones((2048, 2048))
    peak = jax.jit(lambda a: a @ a)
    times = race({**contenders(None, 32, 2000), "peak": lambda: peak(square)})
    check(times["ours"], times["optax"])
    yield versus("batch 32, 2,000 steps", times["ours"], "optax", times["optax"], 1.3)
    ours = 4 * 32 * 784 * len(RATES) * SEEDS * 2000 / times["ours"].seconds / 1e9
    best = 2 * 2048**3 / times["peak"].seconds / 1e9
    cells = f"{ours:.0f} GFLOP/s", f"2,048³ product {best:.0f} GFLOP/s"
    yield Row("batch 32, share of the matrix-product peak", *cells, ours / best, 0.5)
