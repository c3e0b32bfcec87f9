"""A sharded step and a near-full device, for `python -m bench device`."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import sgdkit as sk
from bench.timing import agree, duration, once
from bench.workloads.base import digits
from sgdkit.engine.machine import Machine, amount

LEFT, LEFT_ON_A_CPU = 4 * 10**9, 4 * 10**7  # bytes
RUNS = 64


def _two_layers(mesh):
    def split(x, *spec):
        return x if mesh is None else jax.lax.with_sharding_constraint(x, jax.P(*spec))

    def init(key, hp):
        first = split(jax.random.normal(key, (64, 256)) / 8, None, "model")
        return first, split(jnp.zeros((256, 10)), "model", None)

    def loss(layers, images, labels):
        scores = jnp.tanh(images.reshape(-1, 64) @ layers[0]) @ layers[1]
        return jnp.mean((scores - jax.nn.one_hot(labels, 10)) ** 2)

    def step(layers, batch, key, hp):
        value, slopes = jax.value_and_grad(loss)(layers, *batch)
        return jax.tree.map(lambda w, g: w - hp["rate"] * g, layers, slopes), {"loss": value}

    options = {"data": digits(8)[0], "batch_size": 32, "seeds": 2, "steps": 90}
    options |= {"prune": sk.Halving(), "mesh": mesh, "run_axis": mesh and "runs"}
    runs = sk.sweep_loop(init, step, {"rate": np.geomspace(0.001, 0.1, 9)}, **options)
    return runs.value, runs.steps, *runs.best.x


def sharded():
    """Each run spans two devices, if there are so many."""
    count, kinds = jax.device_count(), (jax.sharding.AxisType.Auto,) * 2
    shape = (count, 1) if count % 2 else (count // 2, 2)
    with jax.default_matmul_precision("highest"):
        with jax.default_device(jax.devices("cpu")[0]):
            expected = _two_layers(None)
        found = _two_layers(jax.make_mesh(shape, ("runs", "model"), kinds))
    for pair in zip(found, expected, strict=True):
        agree(*(np.asarray(own, float) for own in pair), 1e-3, 1e-4)
    return [f"agrees with the CPU on a mesh of {shape[0]} × {shape[1]}"]


@contextlib.contextmanager
def _leaving_little():
    """Fill the device with other arrays, and yield what is left. A CPU is only told of a limit."""
    if Machine.of().is_cpu:
        with mock.patch.object(Machine, "of", lambda *_: Machine(False, LEFT_ON_A_CPU, 1)):
            yield LEFT_ON_A_CPU
        return
    others = []
    while (free := Machine.of().memory) > LEFT:
        others.append(jnp.zeros(LEFT // 16, jnp.float32).block_until_ready())
    yield free


def filling(share, free):
    """Sweep states that take this share of so many bytes, and check them against a closed form."""
    size, rates = int(share * free / RUNS / 4), np.linspace(0.01, 0.1, RUNS)
    runs = sk.sweep_loop(
        lambda key, hp: jnp.full(size, hp["rate"]),
        lambda x, batch, key, hp: (x - hp["rate"] * x, {"loss": x[-1]}),
        {"rate": rates},
        steps=8,
        prune=sk.Halving(2, 4),
        mesh=jax.sharding.Mesh(jax.devices()[:1], "runs") if jax.device_count() > 1 else None,
    )
    agree(runs.x[:, 0, -1], rates * (1 - rates) ** np.asarray(runs.steps)[:, 0], 1e-4)


def near_full(share):
    with _leaving_little() as free:
        seconds, _ = once(lambda: filling(share, free))
    return [duration(seconds), "", "", "", f"right, with {amount(free)} free"]
