"""A 784–128–10 network with BatchNorm and dropout on MNIST, over 27 learning rates × 2 seeds."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgdkit as sk
from bench import data
from bench.timing import agree, race, versus

RATES = np.geomspace(1e-5, 0.1, 27).astype(np.float32)
SEEDS, BATCH, RECORDS, LENGTH = 2, 64, 10, 27


def init(key):
    first, second = jax.random.split(key)
    params = jax.random.normal(first, (784, 128)) / 28, jax.random.normal(second, (128, 10)) / 11
    return params, (jnp.zeros(128), jnp.ones(128))


def loss(params, statistics, batch, key):
    hidden = batch[0] @ params[0]
    now = hidden.mean(0), hidden.var(0)
    hidden = jax.nn.relu((hidden - now[0]) * jax.lax.rsqrt(now[1] + 1e-5))
    scores = (hidden * jax.random.bernoulli(key, 0.8, hidden.shape) / 0.8) @ params[1]
    value = optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()
    return value, optax.incremental_update(now, statistics, 0.1)


def accuracy(model, images, labels):
    params, (mean, variance) = model
    hidden = jax.nn.relu((images @ params[0] - mean) * jax.lax.rsqrt(variance + 1e-5))
    return jnp.mean((hidden @ params[1]).argmax(1) == labels)


@jax.jit
def by_hand(train, test):
    """A scan under nested vmap, with the rates sharing each seed's batches and keys."""

    def run(rate, key):
        optimizer, (params, statistics) = optax.adam(rate), init(key)

        def step(carry, key):
            params, statistics, state = carry
            pick, noise = jax.random.split(key)
            rows = jax.random.randint(pick, (BATCH,), 0, len(train[1]))
            batch = train[0][rows], train[1][rows]
            g, statistics = jax.grad(loss, has_aux=True)(params, statistics, batch, noise)
            updates, state = optimizer.update(g, state)
            return (optax.apply_updates(params, updates), statistics, state), None

        def record(carry, keys):
            carry = jax.lax.scan(step, carry, keys)[0]
            return carry, accuracy(carry[:2], *test)

        keys = jax.random.split(key, (RECORDS, LENGTH))
        return jax.lax.scan(record, (params, statistics, optimizer.init(params)), keys)[1]

    keys = jax.vmap(jax.random.key)(jnp.arange(SEEDS))
    return jax.vmap(jax.vmap(run, (0, None)), (None, 0), 1)(RATES, keys)


def rows():
    images, labels = map(jnp.asarray, data.mnist())
    train, test = (images[:4000], labels[:4000]), (images[4000:], labels[4000:])
    metrics = {"accuracy": lambda model: accuracy(model, *test)}
    ours = functools.partial(
        sk.sweep,
        sk.Training(loss, train),
        sk.Optax(optax.adam, BATCH),
        {"learning_rate": RATES},
        init=init,
        seeds=SEEDS,
        steps=RECORDS * LENGTH,
        metrics=metrics,
        score="accuracy",
        maximize=True,
    )
    times = race(
        {
            "ours": lambda: ours().score,
            "by hand": lambda: by_hand(train, test)[..., -1],
            "halving": lambda: ours(prune=sk.Halving()).score,
        }
    )
    means = {name: np.mean(timing.result, 1) for name, timing in times.items()}
    # The batches differ, so compare at the rates that are small enough to be steady.
    agree(means["ours"][:20], means["by hand"][:20], 0, 0.02)
    agree(means["halving"].max(), means["ours"].max(), 0, 0.01)
    work = "Network, 54 runs of 270 steps, 10 accuracies"
    yield versus(work, times["ours"], "vmap of scan", times["by hand"], 1)
    yield versus("The same with halving", times["halving"], "itself without", times["ours"], 3)
