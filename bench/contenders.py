"""The ways to sweep a workload: sgdkit's two, and three that users write by hand.

Each returns a function that runs the whole sweep, and gives every log and metric by rate, seed and
record. The hand-written ones are compiled by then. They get sgdkit's own rows and keys ready-made,
so their results can be compared and they spend no time on drawing.
"""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgdkit as sk
from bench.timing import agree
from sgdkit.core import random
from sgdkit.core.count import Count

RECORDS = 10


def by_sweep_loop(work, **options):
    options = {
        "data": work.data,
        "batch_size": work.batch_size,
        "metrics": work.metric and {"held out": work.metric},
        "seeds": work.seeds,
        "steps": work.steps,
    } | options
    return lambda: sk.sweep_loop(work.init, work.step, {"rate": work.grid}, **options).metrics


def by_sweep(work, **options):
    make, loss, test = work.as_training
    problem = sk.Training(lambda params, _, batch, key: (loss(params, batch, key), None), work.data)

    def call():
        runs = sk.sweep(
            problem,
            sk.Optax(optax.adam, work.batch_size),
            {"learning_rate": work.grid},
            init=lambda key: (make(key), None),
            seeds=work.seeds,
            steps=work.steps,
            metrics=test and {"held out": lambda pair: test(pair[0])},
            **options,
        )
        return {"loss": runs.history.value, **runs.metrics}

    return call


@functools.cache
def draws(seeds, steps, rows, batch_size):
    """Each step's rows and key, by seed, record and step."""

    def draw(seed, count):
        key = random.step_key(random.seed_bits(seed), count)
        return batch_size and random.indices(key, rows, batch_size), jax.random.key_data(key)

    counts = Count.of(np.arange(steps).reshape(RECORDS, -1))
    by_count = jax.vmap(jax.vmap(draw, (None, 0)), (None, 0))
    return jax.device_get(jax.jit(jax.vmap(by_count, (0, None)))(np.arange(seeds), counts))


def draws_for(work):
    rows = work.batch_size and len(jax.tree.leaves(work.data)[0])
    return draws(work.seeds, work.steps, rows, work.batch_size)


def take_step(work, data, rate, state, drawn):
    batch = jax.tree.map(lambda leaf: leaf[drawn[0]], data)
    return work.step(state, batch, jax.random.wrap_key_data(drawn[1]), {"rate": rate})


def whole_run(work, data, rate, seed, drawn):
    def record(state, drawn):
        state, logs = jax.lax.scan(functools.partial(take_step, work, data, rate), state, drawn)
        metrics = {"held out": work.metric(state, {"rate": rate})} if work.metric else {}
        return state, jax.tree.map(jnp.mean, logs) | metrics

    state, logs = jax.lax.scan(record, work.init(jax.random.key(seed), {"rate": rate}), drawn)
    return jax.tree.leaves(state), logs


def on_threads(work, run):
    """`run(rate, seed, drawn)` for every run, with a thread for each of a CPU's cores."""
    drawn = draws_for(work)
    workers = len(os.sched_getaffinity(0)) if jax.default_backend() == "cpu" else 1

    def one(index):
        rate, seed = work.grid[index[0]], np.int32(index[1])
        return jax.device_get(run(rate, seed, jax.tree.map(lambda leaf: leaf[seed], drawn)))

    def call():
        with ThreadPoolExecutor(workers) as pool:
            logs = list(pool.map(one, np.ndindex(work.rates, work.seeds)))
        return jax.tree.map(lambda *own: np.reshape(own, (work.rates, work.seeds, -1)), *logs)

    return call


def python_loop(work):
    """A loop over the jitted step. The state travels as its arrays, so that all rates share it."""

    def start(rate, seed):
        return jax.tree.leaves(work.init(jax.random.key(seed), {"rate": rate}))

    def built(rate, leaves):
        return jax.tree.structure(work.init(jax.random.key(0), {"rate": rate})).unflatten(leaves)

    def step(data, rate, leaves, drawn):
        state, logs = take_step(work, data, rate, built(rate, leaves), drawn)
        return jax.tree.leaves(state), logs

    def metric(rate, leaves):
        return {"held out": work.metric(built(rate, leaves), {"rate": rate})} if work.metric else {}

    rate, drawn = work.grid[0], jax.tree.map(lambda leaf: leaf[0, 0, 0], draws_for(work))
    start = jax.jit(start).lower(rate, np.int32(0))
    step = jax.jit(step, donate_argnums=2).lower(work.data, rate, start.out_info, drawn)
    metric = jax.jit(metric).lower(rate, start.out_info)
    start, step, metric = start.compile(), step.compile(), metric.compile()

    def run(rate, seed, drawn):
        state, rate, logs, metrics = start(rate, seed), jax.device_put(rate), [], []
        for record in range(RECORDS):
            for index in range(work.steps // RECORDS):
                own = None if drawn[0] is None else drawn[0][record, index], drawn[1][record, index]
                state, log = step(work.data, rate, state, own)
                logs.append(log)
            metrics.append(metric(rate, state))
        found = {name: [own[name] for own in rows] for rows in (logs, metrics) for name in rows[0]}
        return {name: np.reshape(own, (RECORDS, -1)).mean(1) for name, own in found.items()}

    return on_threads(work, run)


def scan(work):
    first = work.grid[0], np.int32(0), jax.tree.map(lambda leaf: leaf[0], draws_for(work))
    run = jax.jit(functools.partial(whole_run, work)).lower(work.data, *first).compile()
    return on_threads(work, lambda *own: run(work.data, *own)[1])


def vmap(work):
    """The rates share each seed's batches and random numbers."""
    by_seed = jax.vmap(functools.partial(whole_run, work), (None, None, 0, 0))
    args = jax.device_put((work.data, work.grid, np.arange(work.seeds), draws_for(work)))
    compiled = jax.jit(jax.vmap(by_seed, (None, 0, None, None))).lower(*args).compile()
    return lambda: jax.device_get(compiled(*args)[1])


OURS = {"sweep_loop": by_sweep_loop, "sweep": by_sweep}
BY_HAND = {"loop": python_loop, "scan": scan, "vmap": vmap}


def assert_agree(ours, theirs):
    """Rounding grows in a long run, so this compares the first record, over all the runs."""
    for name, table in theirs.items():
        agree(ours[name][..., 0].mean(), table[..., 0].mean(), 0.05)
