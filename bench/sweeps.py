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


def contenders(radius, batch_size, steps, *rows):
    A, b = rows or map(jnp.asarray, data.mnist_binary())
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
    for radius in 5.0, 40.0, 200.0:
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


def machine_limits():
    """A large matrix product, and one pass over an array far larger than the cache."""
    square, long = jnp.ones((2048, 2048)), jnp.ones((2**14, 2**12))
    product, column = jax.jit(jnp.matmul), jnp.ones(2**12)
    return {"product": lambda: product(square, square), "pass": lambda: product(long, column)}


def shares(times, batch_size, steps):
    """Of each limit. A step must read each seed's batch from memory; the iterates stay in cache."""
    runs, d, seconds = len(RATES) * SEEDS, 784, times["ours"].seconds
    flops = 4 * batch_size * d * runs * steps / seconds, 2 * 2048**3 / times["product"].seconds
    moved = 4 * d * SEEDS * batch_size * steps / seconds, 2**28 / times["pass"].seconds
    binding = max(flops, moved, key=lambda pair: pair[0] / pair[1])
    for name, unit, pair in ("matrix-product peak", "GFLOP/s", flops), ("bandwidth", "GB/s", moved):
        cells = (f"{rate / 1e9:.3g} {unit}" for rate in pair)
        yield Row(
            f"… share of the {name}", *cells, pair[0] / pair[1], 0.5 if pair is binding else None
        )


def unconstrained():
    for batch_size, steps in (1, 5000), (32, 2000):
        calls = {**contenders(None, batch_size, steps), **machine_limits()}
        if batch_size == 1:
            calls["SGDClassifier"] = lambda: scikit_learn_sweep(1)
        times, work = race(calls), f"batch {batch_size}, {steps:,} steps"
        for name, target in ("optax", 1.3), ("SGDClassifier", 10):
            if name in times:
                check(times["ours"], times[name])
                yield versus(work, times["ours"], name, times[name], target)
        yield from shares(times, batch_size, steps)
