"""Steps of other kinds: adapters, embeddings, attention, an ODE, tiny layers and half precision."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen as nn

from bench.workloads.agents import forward, layers
from bench.workloads.base import classifier, digits, supervised
from bench.workloads.images import Block, flatten, mlp

cross_entropy = optax.softmax_cross_entropy_with_integer_labels


def lora(rank=8):
    """The step closes over 5 MB of frozen weights."""
    frozen = [weights for weights, _ in layers(jax.random.key(0), 784, 640, 640, 640, 10)]

    def make(key):
        pairs = zip(jax.random.split(key, len(frozen)), frozen, strict=True)
        return [
            (jax.random.normal(k, (len(w), rank)) / 25, jnp.zeros((rank, w.shape[1])))
            for k, w in pairs
        ]

    def loss(adapters, batch, key):
        x = flatten(batch[0])
        for weights, (down, up) in zip(frozen, adapters, strict=True):
            x = nn.gelu(x) @ weights + x @ down @ up
        return cross_entropy(x, batch[1]).mean()

    return supervised(make, loss, digits()[0], 16, 600)


def embeddings(users=4000, items=2000, width=32):
    """Matrix factorisation of planted ratings."""
    rng = np.random.default_rng(0)
    pairs = rng.integers([users, items], size=(100_000, 2), dtype=np.int32)
    ratings = np.float32(np.sin(pairs[:, 0]) * np.cos(pairs[:, 1]))

    class Factors(nn.Module):
        @nn.compact
        def __call__(self, pairs):
            return (nn.Embed(users, width)(pairs[:, 0]) * nn.Embed(items, width)(pairs[:, 1])).sum(
                1
            )

    def loss(params, batch, key):
        return jnp.mean((Factors().apply(params, batch[0]) - batch[1]) ** 2)

    data = jax.device_put((pairs, ratings))
    return supervised(lambda key: Factors().init(key, pairs[:1]), loss, data, 256, 1200)


def attention():
    """A causal model of an 8 × 8 image's next pixel."""
    tokens = jnp.round(16 * flatten(digits(8)[0][0])).astype(jnp.int32)
    model = nn.Sequential([nn.Embed(17, 64), Block(causal=True), nn.Dense(17)])

    def loss(params, batch, key):
        return cross_entropy(model.apply(params, batch[:, :-1]), batch[:, 1:]).mean()

    return supervised(lambda key: model.init(key, tokens[:1, :-1]), loss, tokens, 8, 200)


def ode(times=20, dt=0.1):
    """A network learns a rotation, through the steps of a Runge–Kutta solver."""
    starts = np.float32(np.random.default_rng(0).normal(size=(1000, 2)))

    def loss(params, batch, key):
        def advance(y, _):
            a = forward(params, y)
            b = forward(params, y + dt / 2 * a)
            c = forward(params, y + dt / 2 * b)
            return y + dt / 6 * (a + 2 * b + 2 * c + forward(params, y + dt * c)), None

        return jnp.mean((jax.lax.scan(advance, batch[0], length=times)[0] - batch[1]) ** 2)

    data = jax.device_put((starts, starts[:, ::-1] * np.float32([1, -1])))
    return supervised(lambda key: layers(key, 2, 32, 2), loss, data, 32, 800)


class Residual(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.Dense(8)(flatten(x))
        for _ in range(40):
            x += 0.1 * jnp.tanh(nn.Dense(8)(x))
        return nn.Dense(10)(x)


def tiny_leaves():
    return classifier(Residual(), digits(8)[0], 16, 3000, rates=8)


def bfloat16():
    return classifier(mlp(256, 256, dtype=jnp.bfloat16), digits()[0], 64, 600)
