"""The checkpoints, saved results and pickles that are kept from commit 30dacd7.

With that commit first on the path, `python stored_format_2.py ARCHIVE` writes them.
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

import sgdkit as sk

A = np.float32(np.round(np.sin(np.arange(60.0) ** 2).reshape(20, 3) * 16) / 16)
B = np.float32(np.arange(20) % 2)
RATES = [0.4, 0.001, 0.03, 0.2, 0.01, 1e30]


def init(key, hp):
    return {"w": jnp.round(jax.random.normal(key, (3, hp["width"])) * 4) / 4, "steps": 0}


def error(w, batch=(A, B)):
    return jnp.mean((batch[0] @ w.mean(1) - batch[1]) ** 2)


def step(state, batch, key, hp):
    loss, slope = jax.value_and_grad(error)(state["w"], batch)
    new = {"w": state["w"] - hp["rate"] * slope, "steps": state["steps"] + 1}
    return new, {"loss": loss, "size": jnp.abs(slope).sum()}


def loop(widths=(1, 2), **options):
    options = {"data": (A, B), "batch_size": 4, "seeds": 2, "steps": 100, "records": 7} | options
    metrics = {"error": lambda state, hp: error(state["w"])}
    grid = {"rate": RATES, "width": widths}
    return sk.sweep_loop(init, step, grid, static=["width"], metrics=metrics, **options)


def batches(first):
    for count in itertools.count(first):
        rows = (3 * count + np.arange(4)) % 20
        yield A[rows], B[rows]


def linear():
    return sk.LinearModel(A, B, sk.losses.Squared(), penalty=sk.penalties.SquaredL2(0.125))


def network(**options):
    problem = sk.Training(lambda w, seen, batch, key: (error(w, batch), seen + 1), (A, B))
    options |= {"x0": (np.ones((3, 2)), 0), "seeds": 2, "steps": 90, "prune": sk.Halving(2)}
    return sk.sweep(problem, sk.SGD(batch_size=4), {"step_size": RATES}, keep="best", **options)


def comparison(**options):
    methods = {
        "SGD": (sk.SGD(batch_size=2), {"step_size": RATES[:3]}),
        "AdaGrad": (sk.AdaGrad(0.5, 2), None),
    }
    return sk.compare(linear(), methods, steps=60, seeds=2, test_seeds=3, optimum=False, **options)


one_width = functools.partial(loop, [2])

# Each run, and the number of checkpoints that it had written when it was interrupted.
RUNS = {
    "loop": (loop, 5),
    "loader": (functools.partial(one_width, data=batches, batch_size=None), 4),
    "pruned": (functools.partial(loop, score="error", prune=sk.Halving(2)), 3),
    "patience": (functools.partial(one_width, prune=sk.Patience(4), records=20), 3),
    "best": (functools.partial(one_width, score="error", keep="best", records=20), 6),
    "network": (network, 4),
    "tolerance": (functools.partial(sk.solve, linear(), sk.SAGA(0.01), steps=2000, tol=1e-4), 2),
    "tune": (functools.partial(sk.tune, linear(), sk.SGD(batch_size=2), steps=50), 14),
    "compare": (comparison, 14),
}
SAVED = "pruned", "network", "compare"


def write(archive):
    from sgdkit.engine.saving.folder import Folder

    root, save = Path(tempfile.mkdtemp()), Folder.write

    def interrupted(*args):
        save(*args)
        if next(left) == 1:
            raise KeyboardInterrupt

    def store(name, result):
        def on_host(leaf):
            return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf

        (root / f"{name}.pickle").write_bytes(pickle.dumps(jax.tree.map(on_host, result), 4))

    for name, (run, last) in RUNS.items():
        left = itertools.count(last, -1)
        with (
            mock.patch.object(Folder, "write", interrupted),
            contextlib.suppress(KeyboardInterrupt),
        ):
            run(checkpoint=root / name)
        result = run()
        if name in SAVED:
            result.save(root / f"{name}.npz")
            (root / f"{name}.txt").write_text(str(result))
        store(name, sk.load(root / "compare.npz") if name == "compare" else result)
        print(name, [str(path.relative_to(root)) for path in root.glob(f"{name}/**/step_*")])
    store("state", loop(steps=40).state)
    store("rules", [sk.Halving(2, 5), sk.Patience(3)])
    shutil.make_archive(archive.removesuffix(".tar.xz"), "xztar", root)


if __name__ == "__main__":
    write(sys.argv[1])
