"""Flax networks that classify digits."""

import jax
import jax.numpy as jnp
from flax import linen as nn

from bench.workloads.base import classifier, digits


def flatten(x):
    return x.reshape(len(x), -1)


def pooled(pool, channels, window):
    return [nn.Conv(channels, (window, window)), nn.relu, lambda x: pool(x, (2, 2), (2, 2))]


def averaging_cnn():
    body = [*pooled(nn.avg_pool, 32, 3), *pooled(nn.avg_pool, 64, 3)]
    model = nn.Sequential([*body, flatten, nn.Dense(256), nn.relu, nn.Dense(10)])
    return classifier(model, digits()[0], 32, 60, rates=2)


def max_pooling_cnn():
    body = [*pooled(nn.max_pool, 16, 5), *pooled(nn.max_pool, 32, 5)]
    model = nn.Sequential([*body, flatten, nn.Dense(10)])
    return classifier(model, digits()[0], 32, 60, rates=2, target=1.5)


class Separable(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.relu(nn.Conv(16, (3, 3), 2)(x))
        for channels, stride in (32, 1), (64, 2):
            x = nn.Conv(x.shape[-1], (3, 3), stride, feature_group_count=x.shape[-1])(x)
            x = nn.relu(nn.Conv(channels, (1, 1))(x))
        return nn.Dense(10)(x.mean((1, 2)))


def separable_cnn():
    return classifier(Separable(), digits()[0], 32, 40, rates=2, target=2)


class Normalised(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = flatten(x)
        for _ in range(2):
            x = nn.Dropout(0.1, deterministic=False)(nn.gelu(nn.LayerNorm()(nn.Dense(128)(x))))
        return nn.Dense(10)(x)


def normalised_mlp():
    return classifier(Normalised(), digits(8)[0], 64, 2000)


class Recurrent(nn.Module):
    """It reads an image row by row."""

    @nn.compact
    def __call__(self, x):
        return nn.Dense(10)(nn.RNN(nn.GRUCell(64))(x[..., 0])[:, -1])


def gru():
    return classifier(Recurrent(), digits()[0], 32, 300)


def mlp(*widths, **options):
    hidden = [layer for width in widths for layer in (nn.Dense(width, **options), nn.relu)]
    return nn.Sequential([flatten, *hidden, nn.Dense(10, **options)])


def wide_mlp():
    return classifier(mlp(1024, 1024), digits()[0], 128, 250, rates=1, seeds=1)


def small_mlp():
    train, held_out = digits()
    return classifier(mlp(64, 64), train, 32, 1600, held_out, rates=8)


class Block(nn.Module):
    heads: int = 4
    causal: bool = False

    @nn.compact
    def __call__(self, x):
        mask = nn.make_causal_mask(x[..., 0]) if self.causal else None
        x += nn.MultiHeadDotProductAttention(self.heads)(nn.LayerNorm()(x), mask=mask)
        return x + nn.Dense(x.shape[-1])(nn.gelu(nn.Dense(2 * x.shape[-1])(nn.LayerNorm()(x))))


class Transformer(nn.Module):
    """An image's rows are its tokens."""

    @nn.compact
    def __call__(self, x):
        positions = self.param("positions", jax.nn.initializers.normal(0.1), (x.shape[1], 32))
        x = Block()(Block()(nn.Dense(32)(x[..., 0]) + positions))
        return nn.Dense(10)(jnp.mean(x, 1))


def transformer():
    train, held_out = digits()
    return classifier(Transformer(), train, 8, 350, held_out)
