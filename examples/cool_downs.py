"""Train once at a constant rate, and branch into cool-downs of several lengths."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import sgdkit as sk
from examples.common import panels, save, size

images, labels = load_digits(return_X_y=True)
train, held_out = (images[:1400] / 16, labels[:1400]), (images[1400:] / 16, labels[1400:])
CONSTANT, LENGTHS = size(2000), [size(50), size(200), size(400)]


def loss(layers, batch):
    scores = jax.nn.relu(batch[0] @ layers[0]) @ layers[1]
    return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()


def init(key, hp):
    first, second = jax.random.split(key)
    return (jax.random.normal(first, (64, 32)) / 8, jax.random.normal(second, (32, 10)) / 8), 0


def step(state, batch, key, hp):
    layers, count = state
    value, slopes = jax.value_and_grad(loss)(layers, batch)
    rate = hp["rate"] * jnp.clip(1 - (count - CONSTANT) / hp["cool_down"], 0, 1)
    layers = jax.tree.map(lambda w, g: w - rate * (g + 1e-3 * w), layers, slopes)
    return (layers, count + 1), {"loss": value}


def evaluate(state, hp):
    return {"training loss": loss(state[0], train), "held-out loss": loss(state[0], held_out)}


shared = {"base": {"rate": 0.4, "cool_down": 1}, "data": train, "batch_size": 16}
shared |= {"reshuffle": True, "metrics": evaluate, "score": "held-out loss", "records": 16}
trunk = sk.sweep_loop(init, step, seeds=16, steps=CONSTANT, **shared)
runs = sk.sweep_loop(init, step, {"cool_down": LENGTHS}, state=trunk, steps=max(LENGTHS), **shared)
print(runs)

branched = CONSTANT + len(LENGTHS) * max(LENGTHS)
separate = sum(CONSTANT + length for length in LENGTHS)
print(f"Each seed took {branched:,} steps, where separate runs would take {separate:,}.")
for ax, metric in zip(panels(2), ["training loss", "held-out loss"], strict=True):
    late = runs.metrics[metric].mean(1)[:, runs.history.steps >= CONSTANT // 2]
    sk.plot.convergence(runs, ax, metric=metric).set(
        xlim=(CONSTANT // 2, runs.steps.max()), ylim=(0.9 * late.min(), 1.1 * late.max())
    )
save("cool_downs")
