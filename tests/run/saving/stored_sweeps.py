"""The interrupted sweeps and networks that are kept from commit d3a8669.

With that commit first on the path, `python tests/run/saving/stored_sweeps.py ARCHIVE` writes them.
"""

import contextlib
import functools
import itertools
import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgdkit as sk

A = np.float32(np.round(np.sin(np.arange(60.0) ** 2).reshape(20, 3) * 16) / 16)
B = np.float32(np.arange(20) % 2)
RATES = [0.5, 0.001, 0.03, 0.25, 0.002, 0.125, 0.004, 0.06, 1e38]


def linear():
    return sk.LinearModel(A, B, sk.losses.Squared(), penalty=sk.penalties.SquaredL2(0.125))


def error(x):
    return jnp.mean((A @ x - B) ** 2)


def loss(params, seen, batch, key):
    return jnp.mean((batch[0] @ params["w"] + params["b"] - batch[1]) ** 2), seen + 1


def init(key):
    return {"w": jnp.round(jax.random.normal(key, (3,)) * 4) / 4, "b": jnp.zeros(())}, 0


def swept(grid=None, **options):
    grid = {"step_size": RATES, **(grid or {})}
    return sk.sweep(linear(), sk.SGD(batch_size=2), grid, seeds=2, steps=90, **options)


def pruned(**options):
    return swept(metrics={"error": error}, score="error", prune=sk.Halving(), **options)


def pruned_programs(**options):
    return swept({"batch_size": [2, 4]}, score=error, prune=sk.Halving(), **options)


def network(**options):
    method = sk.Optax(optax.adam, 4, learning_rate=0.03)
    return sk.solve(sk.Training(loss, (A, B)), method, init=init, steps=40, seed=1, **options)


def networks(**options):
    method = sk.Optax(optax.adam, 4, learning_rate=sk.schedules.WarmupCosine(0.1, 20, 90))
    return sk.sweep(
        sk.Training(loss, (A, B)),
        method,
        [{"learning_rate.peak": peak} for peak in (0.001, 0.1, 0.01)],
        init=init,
        seeds=[5, 2],
        steps=90,
        metrics={"error": lambda model: error(model[0]["w"])},
        prune=sk.Halving(),
        **options,
    )


def expectation(**options):
    problem = sk.Expectation(lambda x, y: (x - 3 - y) ** 2, jax.random.normal)
    return sk.solve(problem, x0=0.0, steps=400, **options)


def continued(state, **options):
    return swept({"step_size": RATES[:3]}, state=state, **options)


# Each run, and the number of checkpoints that it had written when it was interrupted.
RUNS = {
    "pruned-first-stage": (pruned, 4),
    "pruned-at-a-cut": (pruned, 10),
    "pruned-last-stage": (pruned, 24),
    "pruned-finished": (pruned, None),
    "pruned-between-programs": (pruned_programs, 24),
    "programs": (functools.partial(swept, {"batch_size": [2, 4]}, tile_size=4), 13),
    "network": (network, 4),
    "networks": (networks, 14),
    "expectation": (expectation, 3),
    "two-devices": (functools.partial(swept, tile_size=4), 5),
}


def write(archive):
    from sgdkit.run.saving.checkpoint import Saver

    jax.config.update("jax_num_cpu_devices", 2)
    root, save = Path(tempfile.mkdtemp()), Saver._write
    with jax.default_device(jax.devices()[0]):
        start = jax.device_get(swept({"step_size": RATES[:3]}).state)
    (root / "start.pickle").write_bytes(pickle.dumps(start, 4))

    def interrupted(saver, tiles, done):
        save(saver, tiles, done)
        if next(left) == 1:
            raise KeyboardInterrupt

    for name, (run, last) in {**RUNS, "state": (functools.partial(continued, start), 3)}.items():
        left = itertools.count(last or 0, -1)
        with jax.default_device(None if name == "two-devices" else jax.devices()[0]):
            with mock.patch.object(Saver, "_write", interrupted):  # noqa: SIM117
                with contextlib.suppress(KeyboardInterrupt):
                    run(checkpoint=root / name)
            result = run()
        # A method from optax holds functions, which pickle cannot store.
        result = jax.device_get(result._replace(method=None) if "network" in name else result)
        (root / f"{name}.pickle").write_bytes(pickle.dumps(result, 4))
        print(name, [str(path.relative_to(root)) for path in root.glob(f"{name}/**/step_*")])
    shutil.make_archive(archive.removesuffix(".tar.xz"), "xztar", root)


if __name__ == "__main__":
    write(sys.argv[1])
