"""Adam on three networks, over 8 rates × 2 seeds with ten held-out losses, beside loops by hand."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgdkit as sk
from bench import data
from bench.models import MODELS, adam_loop
from bench.timing import Row, agree, duration, in_child, once, race, versus

RATES = np.geomspace(1e-4, 1e-2, 8).astype(np.float32)
SEEDS, RECORDS = 2, 10


@functools.cache
def digits():
    images, labels = map(jnp.asarray, data.mnist())
    return (images[:4000], labels[:4000]), (images[4000:4256], labels[4000:4256])


def one_run(model, train, test, rate, seed):
    key, optimizer = jax.random.key(seed), optax.adam(rate)

    def step(carry, rows):
        params, state = carry
        slopes = jax.grad(model.loss)(params, (train[0][rows], train[1][rows]))
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(params, updates), state), None

    def record(carry, rows):
        carry = jax.lax.scan(step, carry, rows)[0]
        return carry, model.loss(carry[0], test)

    shape = RECORDS, model.steps // RECORDS, model.batch_size
    rows, params = jax.random.randint(key, shape, 0, len(train[1])), model.init(key)
    (params, _), losses = jax.lax.scan(record, (params, optimizer.init(params)), rows)
    return params, losses


def under_vmap(model):
    """The rates share each seed's batches."""
    run = functools.partial(one_run, model)
    nested = jax.jit(jax.vmap(jax.vmap(run, (None, None, None, 0)), (None, None, 0, None)))
    return lambda: nested(*digits(), RATES, np.arange(SEEDS))[1][..., -1]


def in_threads(model):
    """One run at a time on each core."""
    run = jax.jit(functools.partial(one_run, model))
    compiled = functools.cache(lambda: run.lower(*digits(), RATES[0], 0).compile())

    def call():
        program, settings = compiled(), [(rate, seed) for rate in RATES for seed in range(SEEDS)]
        with ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:
            losses = pool.map(lambda own: np.asarray(program(*digits(), *own)[1])[-1], settings)
            return np.reshape(list(losses), (len(RATES), SEEDS))

    return call


def by_sweep(model, rates=RATES, **options):
    train, test = digits()
    problem = sk.Training(lambda params, _, batch, key: (model.loss(params, batch), None), train)
    return lambda: (
        sk.sweep(
            problem,
            sk.Optax(optax.adam, model.batch_size),
            {"learning_rate": rates},
            init=lambda key: (model.init(key), None),
            seeds=SEEDS,
            steps=model.steps,
            metrics={"loss": lambda pair: model.loss(pair[0], test)},
            score="loss",
            **options,
        ).score
    )


def by_sweep_loop(model, **data):
    train, test = digits()
    return lambda: (
        sk.sweep_loop(
            *adam_loop(model),
            {"rate": RATES},
            seeds=SEEDS,
            steps=model.steps,
            metrics={"loss": lambda carry, hp: model.loss(carry[0], test)},
            score="loss",
            **data or {"data": train, "batch_size": model.batch_size},
        ).score
    )


def from_loader(model):
    """Its batches are ready, so it is never late."""
    images, labels = map(np.asarray, digits()[0])
    rows = np.random.default_rng(0).integers(len(labels), size=(model.steps, model.batch_size))
    batches = [(images[own], labels[own]) for own in rows]
    return by_sweep_loop(model, data=lambda first: batches[first:])


OURS = {"sweep": by_sweep, "sweep_loop": by_sweep_loop}
BY_HAND = {"vmap": under_vmap, "threads": in_threads}


def first_call(name, who):
    jax.block_until_ready(jax.jit(lambda x: x + 1)(digits()[0][1]))  # This starts the compiler.
    return once((OURS | BY_HAND)[who](MODELS[name]))[0]


def first_calls(function, *args, contenders):
    """Each in a fresh process. They take seconds, so one turn must do."""
    return {who: in_child(f"networks.{function}", *args, who) for who in contenders}


def first_row(work, ours, name, theirs, target):
    return Row(work, duration(ours), f"{name} {duration(theirs)}", theirs / ours, target)


def rows():
    for name, model in MODELS.items():
        times = race({who: make(model) for who, make in (OURS | BY_HAND).items()}, 3)
        firsts = first_calls("first_call", name, contenders=[*OURS, *BY_HAND])
        for who in OURS:
            for peer in BY_HAND:
                # The batches differ, so compare at the rates that are small enough to be steady.
                agree(*(np.mean(times[own].result, 1)[:3] for own in (who, peer)), 0.1)
                yield versus(f"{name}, `{who}`, warm", times[who], peer, times[peer], 1)
            for peer in BY_HAND:
                yield first_row(f"{name}, `{who}`, first", firsts[who], peer, firsts[peer], 1)


def many_leaves(who):
    """A first call on 150 tiny layers, which have 300 leaves."""
    keys = np.random.default_rng(0)
    params = [
        (np.float32(keys.normal(size=(8, 8)) / 30), np.zeros(8, np.float32)) for _ in range(150)
    ]
    params, inputs = jax.device_put((params, np.float32(keys.normal(size=(256, 8)))))
    jax.block_until_ready(jax.jit(lambda x: x + 1)(inputs))

    def loss(params, _, rows, key):
        for weights, bias in params:
            rows += jnp.tanh(rows @ weights + bias)
        return jnp.mean(rows**2), None

    @jax.jit
    def bare(params, inputs):
        def step(carry, rows):
            slopes, _ = jax.grad(loss, has_aux=True)(carry[0], None, inputs[rows], None)
            updates, state = optimizer.update(slopes, carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        optimizer, rows = optax.adam(1e-3), jax.random.randint(jax.random.key(0), (20, 16), 0, 256)
        return jax.lax.scan(step, (params, optimizer.init(params)), rows)[0][0]

    if who == "optax":
        return once(lambda: bare(params, inputs))[0]
    method = sk.Optax(optax.adam, 16, learning_rate=1e-3)
    return once(lambda: sk.solve(sk.Training(loss, inputs), method, x0=(params, None), steps=20).x)[
        0
    ]


def other_rows():
    model, rates = MODELS["MLP"]._replace(steps=270), np.geomspace(1e-5, 0.1, 27)
    times = race(
        {"all": by_sweep(model, rates), "halving": by_sweep(model, rates, prune=sk.Halving())}
    )
    agree(*(np.mean(timing.result, 1).min() for timing in times.values()), 0.25)
    yield versus(
        "MLP, halving over 27 rates", times["halving"], "itself without", times["all"], 3.5
    )
    times = race({"loader": from_loader(MODELS["MLP"]), "arrays": by_sweep_loop(MODELS["MLP"])})
    agree(*(np.mean(timing.result, 1)[:3] for timing in times.values()), 0.1)
    yield versus("MLP, from a loader", times["loader"], "from arrays", times["arrays"], 0.8)
    firsts = first_calls("many_leaves", contenders=["ours", "optax"])
    yield first_row("A first call with 300 leaves", firsts["ours"], "optax", firsts["optax"], 0.5)
