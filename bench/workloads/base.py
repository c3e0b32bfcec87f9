"""What a workload consists of."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits


class Workload(NamedTuple):
    """`init`, `step` and `metric` are as `sweep_loop` takes them. The only setting is `"rate"`."""

    init: Callable
    step: Callable
    steps: int
    data: Any = None
    batch_size: int | None = None
    metric: Callable | None = None
    rates: int = 4
    seeds: int = 2
    target: float = 1
    as_training: tuple | None = None  # its parameters, loss and held-out loss, for `sweep`

    @property
    def grid(self):
        return np.geomspace(3e-4, 3e-3, self.rates).astype(np.float32)


def supervised(make, loss, data, batch_size, steps, held_out=None, **sizes):
    """Adam on `loss(params, batch, key)`, from the parameters `make(key)`."""

    def init(key, hp):
        return TrainState.create(apply_fn=None, params=make(key), tx=optax.adam(hp["rate"]))

    def step(state, batch, key, hp):
        value, slopes = jax.value_and_grad(loss)(state.params, batch, key)
        return state.apply_gradients(grads=slopes), {"loss": value}

    def test(params):
        return loss(params, held_out, jax.random.key(0))

    metric = held_out and (lambda state, hp: test(state.params))
    training = make, loss, held_out and test
    return Workload(init, step, steps, data, batch_size, metric, as_training=training, **sizes)


def classifier(model, data, *args, **options):
    def loss(params, batch, key):
        scores = model.apply(params, batch[0], rngs={"dropout": key}).astype(jnp.float32)
        return optax.softmax_cross_entropy_with_integer_labels(scores, batch[1]).mean()

    example = np.asarray(data[0][:1])
    return supervised(lambda key: model.init(key, example), loss, data, *args, **options)


@functools.cache
def digits(side=28):
    """scikit-learn's handwritten digits, enlarged: 1,541 to train on, and 256 held out."""
    images, labels = load_digits(return_X_y=True)
    blend = np.maximum(1 - np.abs(np.linspace(0, 7, side)[:, None] - np.arange(8)), 0)
    images = np.float32(blend @ images.reshape(-1, 8, 8) @ blend.T / 16)[..., None]
    labels = np.int32(labels)
    return jax.device_put(((images[256:], labels[256:]), (images[:256], labels[:256])))
