"""Tunes a Flax NNX network with BatchNorm and dropout on digits, by random search and halving."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax
import scipy.stats
from flax import nnx
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import sgdkit as sk
from examples.common import save, size

images, labels = load_digits(return_X_y=True)
train, test, train_labels, test_labels = train_test_split(images / 16, labels, random_state=0)


class Network(nnx.Module):
    def __init__(self, rngs):
        self.hidden, self.output = nnx.Linear(64, 128, rngs=rngs), nnx.Linear(128, 10, rngs=rngs)
        self.norm, self.dropout = nnx.BatchNorm(128, momentum=0.9, rngs=rngs), nnx.Dropout(0.2)

    def __call__(self, images, key=None):
        hidden = nnx.relu(self.norm(self.hidden(images), use_running_average=key is None))
        return self.output(self.dropout(hidden, deterministic=key is None, rngs=key))


graph = nnx.graphdef(Network(nnx.Rngs(0)))


def init(key):
    return nnx.state(Network(nnx.Rngs(key)), nnx.Param, nnx.BatchStat)


def loss(params, statistics, batch, key):
    network = nnx.merge(graph, params, statistics, copy=True)
    losses = optax.softmax_cross_entropy_with_integer_labels(network(batch[0], key), batch[1])
    return losses.mean(), nnx.state(network, nnx.BatchStat)


def accuracy(model):
    return jnp.mean(nnx.merge(graph, *model)(test).argmax(1) == test_labels)


steps = size(2000)
space = {
    "learning_rate.peak": scipy.stats.loguniform(1e-5, 1),
    "weight_decay": scipy.stats.loguniform(1e-4, 1),
    "batch_size": [32, 128],
}
runs = sk.sweep(
    sk.Training(loss, (train, train_labels)),
    sk.Optax(optax.adamw, learning_rate=sk.schedules.WarmupCosine(1e-3, steps // 50, steps)),
    sk.random_grid(space, 54),
    init=init,
    seeds=2,
    steps=steps,
    metrics={"accuracy": accuracy},
    score="accuracy",
    maximize=True,
    prune=sk.Halving(),
)
print(runs)
runs.save("out/tune_network.npz")

axes = plt.figure(figsize=(10, 7.5), layout="constrained").subplot_mosaic("aaa;bcd")
sk.plot.convergence(runs, axes["a"], metric="accuracy")
sk.plot.sensitivity(runs, ax=[axes[name] for name in "bcd"])
save("tune_network")
