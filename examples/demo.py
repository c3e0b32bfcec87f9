"""Searches six settings of a small network on handwritten digits, and writes a report."""

import jax
import jax.numpy as jnp
import optax
from scipy.stats import loguniform, uniform
from sklearn.datasets import load_digits

import sgdkit as sk
from examples.common import size

images, labels = load_digits(return_X_y=True)
train, held_out = (images[:1400] / 16, labels[:1400]), (images[1400:] / 16, labels[1400:])


def optimiser(hp):
    rate = optax.cosine_decay_schedule(hp["rate"], size(1000))
    return optax.adamw(rate, b1=hp["momentum"], weight_decay=hp["decay"])


def init(key, hp):
    first, second = jax.random.split(key)
    layers = jax.random.normal(first, (64, 64)), jax.random.normal(second, (64, 10))
    params = [(hp["scale"] * weights / 8, jnp.zeros(weights.shape[1])) for weights in layers]
    return params, optimiser(hp).init(params)


def evaluate(params, batch, hp):
    (first, bias), (second, offset) = params
    scores = getattr(jax.nn, hp["activation"])(batch[0] @ first + bias) @ second + offset
    loss = optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()
    return loss, (scores.argmax(1) == batch[1]).mean()


def step(state, batch, key, hp):
    params, memory = state
    noisy = batch[0] + hp["noise"] * jax.random.normal(key, batch[0].shape), batch[1]
    (loss, _), slopes = jax.value_and_grad(evaluate, has_aux=True)(params, noisy, hp)
    updates, memory = optimiser(hp).update(slopes, memory, params)
    return (optax.apply_updates(params, updates), memory), {"loss": loss}


def metrics(state, hp):
    return dict(zip(["held-out loss", "accuracy"], evaluate(state[0], held_out, hp), strict=True))


space = {
    "rate": loguniform(1e-4, 1),
    "decay": loguniform(1e-4, 10),
    "momentum": uniform(0, 0.99),
    "scale": loguniform(0.03, 10),
    "noise": uniform(0, 0.6),
    "activation": ["relu", "tanh"],
}
runs = sk.sweep_loop(
    init,
    step,
    sk.Search(space, trials=size(128)),
    data=train,
    batch_size=32,
    steps=size(1000),
    metrics=metrics,
    score="held-out loss",
    records=20,
)
print(runs)
print(f"The winner is right on {runs.best.metrics['accuracy'][-1]:.1%} of the held-out digits.")
runs.report("out/demo.html")
print("saved out/demo.html")
