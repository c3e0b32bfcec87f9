"""A run that saves and is killed: `python -m tests.run.saving.killed kind directory moment`."""

import os
import signal
import sys

import numpy as np

import sgdkit as sk

A = np.sin(np.arange(60, dtype=np.float32) ** 2).reshape(20, 3).round(2)
PROBLEM = sk.LinearModel(A, np.arange(20) % 2, sk.losses.Logistic(), constraint=sk.sets.L2Ball(1.0))


def run(kind, directory, problem=PROBLEM, method=None, steps=3000):
    method, options = (
        method or sk.AdaGrad(0.1, 2),
        {"steps": steps, "checkpoint": directory, "records": 8},
    )
    if kind == "solve":
        return sk.solve(problem, method, **options)
    return sk.sweep(
        problem, method, {"step_size": [0.1, 0.2, 0.3]}, seeds=2, tile_size=2, **options
    )


def kill_at(moment):
    """While a checkpoint is written, before it is renamed into place, or as it is pruned."""
    when, step = moment.split(":")

    def hook(event, args):
        touched = f"step_{step}" in str(args[0]) if args else False
        if (when, event, touched) in {
            ("renaming", "os.rename", True),
            ("writing", "open", True),
            ("pruning", "shutil.rmtree", True),
        }:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


if __name__ == "__main__":
    kill_at(sys.argv[3])
    run(*sys.argv[1:3])
