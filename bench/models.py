"""An MLP in plain JAX, for the counts of a GPU's memory."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import optax


class Model(NamedTuple):
    init: Callable
    apply: Callable
    batch_size: int
    steps: int

    def loss(self, params, batch):
        scores = self.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()


def weights(key, *shapes):
    keys = jax.random.split(key, len(shapes))
    scaled = jax.nn.initializers.lecun_normal()
    return [scaled(key, shape) for key, shape in zip(keys, shapes, strict=True)]


def mlp(params, images):
    return jax.nn.relu(jax.nn.relu(images @ params[0]) @ params[1]) @ params[2]


def model(apply, shapes, batch_size, steps):
    return Model(lambda key: weights(key, *shapes), apply, batch_size, steps)


def adam_loop(model):
    """A user's own `init` and `step`."""

    def init(key, hp):
        params = model.init(key)
        return params, optax.adam(hp["rate"]).init(params)

    def step(carry, batch, key, hp):
        value, slopes = jax.value_and_grad(model.loss)(carry[0], batch)
        updates, state = optax.adam(hp["rate"]).update(slopes, carry[1])
        return (optax.apply_updates(carry[0], updates), state), {"train": value}

    return init, step
