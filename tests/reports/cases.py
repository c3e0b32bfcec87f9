"""Results of every shape that a report or a plot must cope with."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import loguniform, uniform

import sgdkit as sk

HOSTILE = "</td></svg><img src=x onerror=alert(1)><script>alert(2)</script>&amp;\"'$\\x$"


def init(key, hp):
    return 1 + jax.random.normal(key, (4,)) / 4


def step(x, batch, key, hp):
    slope = jnp.arange(1.0, 5) * x * hp.get("width", 1) + jax.random.normal(key, (4,)) / 4
    x -= hp.get("rate", 0.1) * (jnp.sign(slope) if hp.get("rule") == "sign" else slope)
    return x, {"loss": x @ x + hp.get("decay", 0.0) / 100, "largest": abs(x).max()}


def sweep(grid, **options):
    return sk.sweep_loop(init, step, grid, **{"steps": 90} | options)


RATES = np.geomspace(1e-4, 10, 11)
SPACE = {"rate": loguniform(1e-4, 10), "decay": uniform(), "rule": ["plain", "sign"]}
CASES = {
    "grid": lambda: sweep({"rate": RATES, "width": [1.0, 4, 16], "rule": SPACE["rule"]}, seeds=4),
    "search": lambda: sweep(sk.Search(SPACE, 64)),
    "pruned": lambda: sweep({"rate": RATES, "decay": [0.0, 1]}, prune=sk.Halving(), seeds=2),
    "one run": lambda: sweep(None, steps=1),
    "all diverged": lambda: sweep({"rate": [1e3, 1e4]}),
    "ten thousand": lambda: sweep(sk.random_grid(SPACE, 10_000), steps=20),
    "hostile": lambda: sweep(
        {HOSTILE: [HOSTILE, "w" * 300], "rate": [0.01, 0.1]},
        metrics={HOSTILE: lambda x, hp: -x @ x},
        score=HOSTILE,
        maximize=True,
    ),
    "comparison": lambda: sk.compare_loops(
        {
            "tuned": (init, step, "rate"),
            HOSTILE: (init, step, {"rate": RATES, "rule": ["sign"]}),
            "wild": (init, step, {"rate": [1e3]}),
        },
        steps=90,
        aggregate="iqm",
    ),
}


@functools.cache
def case(name):
    return CASES[name]()
