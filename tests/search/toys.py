"""Loops whose scores are known, and a search to kill: `python -m tests.search.toys folder`."""

import os
import signal
import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import loguniform, uniform

import sgdkit as sk

SPACE = {"rate": loguniform(1e-5, 1), "mix": uniform(0, 1), "kind": ["a", "b"]}


def init(key, hp):
    return jnp.zeros(())


def bowl(hp):
    """It is least, and 0, at a rate of 0.01, a mix of 0.7 and the kind b."""
    return (jnp.log10(hp["rate"]) + 2) ** 2 + 4 * (hp["mix"] - 0.7) ** 2 + int(hp["kind"] == "a")


def step(x, batch, key, hp):
    """It diverges above a rate of 0.3."""
    return jnp.where(hp["rate"] > 0.3, jnp.nan, x + 1), {"loss": bowl(hp)}


def search(trials=48, space=SPACE, step=step, settings=None, **options):
    return sk.sweep_loop(
        init, step, sk.Search(space, trials, **settings or {}), **{"steps": 9} | options
    )


def points(runs):
    return runs.to_frame()[[*runs.grid]].to_dict("records")[:: len(runs.seeds)]


def planted(table, grid=None, **options):
    """Return a sweep whose scores are the table's, by entry and seed."""
    table = np.asarray(table, np.float32)
    grid = {"row": np.arange(len(table))} if grid is None else grid
    runs = sk.sweep_loop(init, constant, grid, seeds=table.shape[-1], steps=1, **options)
    table = table.reshape(runs.score.shape)
    status = np.where(np.isfinite(table), runs.status, sk.Status.DIVERGED)
    return runs._replace(score=table, value=table, status=status)


def constant(x, batch, key, hp):
    return x, {"loss": x}


def noisy(level):
    """Return a loop whose score is its level, its setting's square and its seed's noise."""

    def step(x, batch, key, hp):
        return x, {"loss": level + hp.get("a", 0.0) ** 2 + x}

    return lambda key, hp: jax.random.normal(key), step


if __name__ == "__main__":
    rows = []

    def kill_in_the_third_round(new):
        rows.extend(new)
        if len(rows) > 2.5 * 9 * 14:
            os.kill(os.getpid(), signal.SIGKILL)

    search(64, checkpoint=sys.argv[1], on_record=kill_in_the_third_round)
