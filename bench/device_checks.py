"""Calls whose answers on an accelerator must be the CPU's. Each returns arrays to compare."""

import functools
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from sklearn import datasets, preprocessing

import sgdkit as sk
from bench.contenders import by_sweep_loop
from bench.workloads import images
from bench.workloads.base import classifier, digits

RATES = {"step_size": np.geomspace(0.003, 0.3, 9)}


def projections():
    rng, S = np.random.default_rng(0), sk.sets
    short, long = (np.float32(rng.normal(size=(8, n))) for n in (40, 3000))
    by_row = [kind(3.0, axis=-1) for kind in (S.Simplex, S.L1Ball)]
    whole = S.L2Ball(2.0), S.CappedSimplex(5.0), S.NuclearBall(3.0)
    pairs = [(own, x) for own in by_row for x in (short, long)] + [(own, short) for own in whole]
    return [jax.jit(own.project)(x) for own, x in pairs]


def cancer(loss, **options):
    A, b = datasets.load_breast_cancer(return_X_y=True)
    return sk.LinearModel(preprocessing.scale(A), b, loss, **options)


def certificate(loss, penalty):
    solution = sk.solve(cancer(loss, penalty=penalty))
    return solution.value, solution.status == sk.Status.CONVERGED, solution.gap < 1e-3


def linear(steps=300, **options):
    problem = cancer(sk.losses.Logistic(), constraint=sk.sets.L1Ball(5.0))
    return sk.sweep(problem, sk.SGD(batch_size=16), RATES, seeds=2, steps=steps, **options)


def outcome(runs):
    return runs.x, runs.value, runs.status, runs.steps, runs.metrics


def size(x):
    return jnp.abs(x - 0.1).sum()


def cnn():
    body = [*images.pooled(nn.max_pool, 8, 3), nn.Conv(8, (3, 3), feature_group_count=8)]
    model = nn.Sequential([*body, images.flatten, nn.Dense(10)])
    train, held_out = digits(8)
    return by_sweep_loop(classifier(model, train, 16, 20, held_out, rates=2))()


def resumed():
    """One is stopped by its callback and goes on from a checkpoint, and one from its state."""

    def stop(rows):
        if rows[0]["steps"] > 100:
            raise InterruptedError

    with tempfile.TemporaryDirectory() as folder:
        try:
            linear(checkpoint=folder, on_record=stop)
        except InterruptedError:
            again = linear(checkpoint=folder, on_record=len)
    return outcome(again), linear(200, state=linear(100).state).x


CHECKS = {
    "Projections": projections,
    "A certificate for ℓ2 logistic regression": functools.partial(
        certificate, sk.losses.Logistic(), sk.penalties.SquaredL2(0.01)
    ),
    "A certificate for a support vector machine": functools.partial(
        certificate, sk.losses.Hinge(), sk.penalties.SquaredL2(0.01)
    ),
    "A sweep in an ℓ1 ball": lambda: outcome(linear()),
    "… with 100 records": lambda: outcome(linear(metrics={"size": size}, records=100)),
    "… with `Halving`": lambda: outcome(linear(prune=sk.Halving())),
    "… with `Patience`": lambda: outcome(linear(score=size, prune=sk.Patience(2), keep="best")),
    "… resumed": resumed,
    "A sweep of a Flax CNN": cnn,
}
