"""Runs that the first release got wrong, and whose checkpoints must open all the same.

With that release first on the path, `python -m tests.run.saving.corrected_runs FILE` stores them.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import sgdkit as sk
from tests.run.saving.stored_runs import features

ORDERED = pd.Series(pd.Categorical(["low", "high", "high", "low"] * 5, ["low", "high"], True))


def one_step_rounds(**options):
    problem = sk.FiniteSum(lambda x, row: (x - row) ** 2 / 2, np.float32([1, 2, 6]))
    method = sk.SVRG(0.5, inner_steps=1, anchor="mean")
    return sk.solve(problem, method, x0=0.0, steps=40, **options)


def labelled(labels=ORDERED, **options):
    problem = sk.LinearModel(features(20, 3), labels, sk.losses.Logistic())
    return sk.solve(problem, sk.SGD(0.1), steps=40, **options)


if __name__ == "__main__":
    from sgdkit.run import checkpoint

    checkpoint._KEPT, root = 100, Path(tempfile.mkdtemp())
    for run in one_step_rounds, labelled:
        run(checkpoint=root / run.__name__)
        for later in {*(root / run.__name__).iterdir()} - {root / run.__name__ / "step_4"}:
            shutil.rmtree(later)
    shutil.make_archive(sys.argv[1].removesuffix(".tar.xz"), "xztar", root)
