"""A small network in its own jitted loop, with a norm bound on one layer and ℓ1 on the other."""

import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import sgdkit as sk
from examples.common import size

images, labels = map(jnp.asarray, load_digits(return_X_y=True))
first, second, stream = jax.random.split(jax.random.key(0), 3)
params = {
    "hidden": jax.random.normal(first, (64, 32)) / 8,
    "output": jax.random.normal(second, (32, 10)) / 6,
    "bias": jnp.zeros(32),
}
allowed = sk.sets.Product(
    {"hidden": sk.sets.L2Ball(1.5, axis=0), "output": sk.sets.L1Ball(8.0, axis=0), "bias": None}
)
optimizer = optax.chain(optax.adam(1e-2), sk.transforms.project(allowed))


def logits(params, images):
    return jax.nn.relu(images / 16 @ params["hidden"] + params["bias"]) @ params["output"]


def loss(params, rows):
    scores = logits(params, images[rows])
    return optax.softmax_cross_entropy_with_integer_labels(scores, labels[rows]).mean()


@jax.jit
def train(params, batches):
    def step(carry, rows):
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, rows), state, params)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]


params = train(params, jax.random.randint(stream, (size(2000), 64), 0, 1400))
accuracy = jnp.mean(logits(params, images[1400:]).argmax(1) == labels[1400:])
print(f"held-out accuracy {accuracy:.1%}; feasible: {allowed.contains(params)}")
print(f"{jnp.mean(params['output'] == 0):.0%} of the output weights are exactly zero")
