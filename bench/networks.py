"""What records, pruning, a loader and many leaves cost in a sweep of a small network."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgdkit as sk
from bench.contenders import by_sweep_loop
from bench.timing import Row, agree, duration, in_child, once, race, versus
from bench.workloads import images
from bench.workloads.base import classifier, digits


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


def records():
    """A step takes about 50 µs. The step is traced in each call, so that time is taken off."""
    work = classifier(images.mlp(96, 96), digits(8)[0], 32, 2000, rates=8)
    calls = {n: by_sweep_loop(work, records=n) for n in (10, 1000)}
    times = race(calls | {"fixed": by_sweep_loop(work._replace(steps=1))})
    few, many = (times[n].seconds - times["fixed"].seconds for n in (10, 1000))
    agree(times[1000].result["loss"].mean(-1), times[10].result["loss"].mean(-1), 1e-3)
    return Row(
        "1,000 records in 2,000 steps",
        duration(many),
        f"10 records {duration(few)}",
        few / many,
        1 / 1.2,
    )


def rows():
    yield records()
    work = images.small_mlp()
    many, options = work._replace(rates=27, steps=810), {"score": "held out"}
    times = race(
        {rule: by_sweep_loop(many, prune=rule, **options) for rule in (None, sk.Halving())}, 3
    )
    whole, pruned = (own.result["held out"][..., -1] for own in times.values())
    agree(pruned[(survived := ~np.isnan(pruned))].mean(), whole[survived].mean(), 0.1)
    yield versus("Halving over 27 rates", times[sk.Halving()], "itself without", times[None], 3.5)

    pixels, labels = map(np.asarray, work.data)
    chosen = np.random.default_rng(0).integers(len(labels), size=(work.steps, work.batch_size))
    batches = [(pixels[own], labels[own]) for own in chosen]  # They are ready, so never late.
    loaded = by_sweep_loop(work._replace(data=lambda first: batches[first:], batch_size=None))
    times = race({"loader": loaded, "arrays": by_sweep_loop(work)})
    agree(*(own.result["loss"][..., 0].mean() for own in times.values()), 0.1)
    yield versus("From a loader", times["loader"], "from arrays", times["arrays"], 0.8)

    ours, theirs = (in_child("networks.many_leaves", who) for who in ("ours", "optax"))
    yield Row(
        "A first call with 300 leaves",
        duration(ours),
        f"optax {duration(theirs)}",
        theirs / ours,
        0.5,
    )
