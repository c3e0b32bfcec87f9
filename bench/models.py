"""Three small networks on MNIST, in plain JAX: an MLP, a CNN and a transformer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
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


def cnn(params, images):
    hidden = images.reshape(-1, 28, 28, 1)
    for kernel in params[:2]:
        layout = "NHWC", "HWIO", "NHWC"
        hidden = jax.nn.relu(
            jax.lax.conv_general_dilated(hidden, kernel, (2, 2), "SAME", None, None, layout)
        )
    return hidden.reshape(len(images), -1) @ params[2]


WIDTH, HEADS = 32, 4
BLOCK = (WIDTH, 3 * WIDTH), (WIDTH, WIDTH), (WIDTH, 2 * WIDTH), (2 * WIDTH, WIDTH)


def transformer(params, images):
    """Two blocks, with an image's rows as its tokens."""
    embedding, positions, output, *blocks = params
    hidden = images.reshape(-1, 28, 28) @ embedding + positions
    for first in range(0, len(blocks), len(BLOCK)):
        attend, mix, up, down = blocks[first : first + len(BLOCK)]
        heads = (jax.nn.standardize(hidden) @ attend).reshape(-1, 28, 3 * HEADS, WIDTH // HEADS)
        hidden += jax.nn.dot_product_attention(*jnp.split(heads, 3, 2)).reshape(hidden.shape) @ mix
        hidden += jax.nn.gelu(jax.nn.standardize(hidden) @ up) @ down
    return hidden.mean(1) @ output


def model(apply, shapes, batch_size, steps):
    return Model(lambda key: weights(key, *shapes), apply, batch_size, steps)


MODELS = {
    "MLP": model(mlp, [(784, 64), (64, 64), (64, 10)], 32, 600),
    "CNN": model(cnn, [(3, 3, 1, 8), (3, 3, 8, 16), (784, 10)], 16, 200),
    "transformer": model(transformer, [(28, WIDTH), (28, WIDTH), (WIDTH, 10), *BLOCK * 2], 8, 150),
}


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
