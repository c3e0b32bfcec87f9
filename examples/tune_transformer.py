"""Tunes a character-level transformer over its learning rate and width, from a loader.

The text is the language reference that comes with Python. Each run is logged for TensorBoard:
`tensorboard --logdir out/tensorboard`.
"""

import functools
import itertools
import shutil
from pydoc_data.topics import topics

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import linen
from tensorboard.summary import Writer

import sgdkit as sk
from examples.common import panels, save, size

CONTEXT, LOGS = 32, "out/tensorboard"
words = " ".join(" ".join(dict.fromkeys(topics.values())).lower().split())
letters, text = np.unique(
    np.frombuffer(words.encode("ascii", "ignore"), np.uint8), return_inverse=True
)
train, held_out = np.split(text, [len(text) * 19 // 20])


def windows(text, count, seed):
    starts = np.random.default_rng(seed).integers(len(text) - CONTEXT, size=count)
    return text[starts[:, None] + np.arange(CONTEXT + 1)]


def loader(first_step):
    return (windows(train, 16, step) for step in itertools.count(first_step))


class Transformer(linen.Module):
    width: int

    @linen.compact
    def __call__(self, tokens):
        x = linen.Embed(len(letters), self.width)(tokens)
        x += linen.Embed(CONTEXT, self.width)(jnp.arange(CONTEXT))[None]
        attention = linen.MultiHeadAttention(2)
        x += attention(linen.LayerNorm()(x), mask=linen.make_causal_mask(tokens))
        x += linen.Dense(self.width)(linen.relu(linen.Dense(2 * self.width)(linen.LayerNorm()(x))))
        return linen.Dense(len(letters))(x)


def loss(params, batch, hp):
    scores = Transformer(hp["width"]).apply(params, batch[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(scores, batch[:, 1:]).mean()


def init(key, hp):
    params = Transformer(hp["width"]).init(key, np.zeros((1, CONTEXT), int))
    return params, optax.adam(hp["rate"]).init(params)


def step(state, batch, key, hp):
    value, slopes = jax.value_and_grad(loss)(state[0], batch, hp)
    updates, opt_state = optax.adam(hp["rate"]).update(slopes, state[1])
    logs = {"loss": value, "gradient_norm": optax.tree.norm(slopes)}
    return (optax.apply_updates(state[0], updates), opt_state), logs


@functools.cache
def writer(rate, width):
    return Writer(f"{LOGS}/rate={rate:g},width={width}")


def log(rows):
    for row in rows:
        for name in "loss", "gradient_norm", "held-out loss":
            writer(row["rate"], row["width"]).add_scalar(name, row[name], row["steps"])
        writer(row["rate"], row["width"]).flush()


shutil.rmtree(LOGS, ignore_errors=True)
runs = sk.sweep_loop(
    init,
    step,
    {"rate": [0.001, 0.003, 0.01, 0.03, 0.1], "width": [16, 48]},
    static=["width"],
    data=loader,
    steps=size(1000),
    metrics={"held-out loss": lambda state, hp: loss(state[0], windows(held_out, 128, 0), hp)},
    score="held-out loss",
    keep="best",
    prune=sk.Patience(3),
    on_record=log,
)
print(runs)

left, right = panels(2)
sk.plot.convergence(runs, left, metric="held-out loss")
sk.plot.sensitivity(runs, ax=right)
save("tune_transformer")
