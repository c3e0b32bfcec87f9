import runpy
import sys

import jax
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.util.tensor_util import make_ndarray

from tests.helpers import close, same


@pytest.mark.slow
@jax.numpy_dtype_promotion("standard")
@jax.numpy_rank_promotion("allow")
def test_the_transformers_event_files_hold_each_runs_curve(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["example", "--small"])
    runs = runpy.run_module("examples.tune_transformer")["runs"]
    assert len(list(tmp_path.glob("out/tensorboard/*"))) == runs.value.size
    files = EventAccumulator("out/tensorboard/rate=0.01,width=48", {"tensors": 0}).Reload()
    events, run = files.Tensors("gradient_norm"), runs[2, 1, 0]
    same(np.array([event.step for event in events]), run.history.steps)
    close(np.array([make_ndarray(e.tensor_proto) for e in events]), run.metrics["gradient_norm"])
