"""Checkpoints and pickles from commit d3a8669 go on to that commit's own results."""

import functools
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, same, watching_rounds
from tests.run.saving.stored_sweeps import RUNS, continued

pytestmark = pytest.mark.compatibility

QUICK = {"pruned-last-stage", "network"}


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).with_name("sweeps_format_1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow])
        for name in [*RUNS, "state"]
    ],
)
@pytest.mark.sampled(1)
@pytest.mark.slow
def test_an_interrupted_run_ends_as_it_would_have(name, stored):
    start, expected = (pickle.loads((stored / f"{n}.pickle").read_bytes()) for n in ("start", name))
    run = RUNS[name][0] if name in RUNS else functools.partial(continued, start)
    with watching_rounds() as rounds:
        result = run(checkpoint=stored / name)
    # Only the first two steps are taken again, by which format 1 knew the user's functions.
    assert not any(first <= 2 < first + length for first, length, _ in rounds)
    fine = np.asarray(expected.status) != sk.Status.DIVERGED
    same((result.status, result.history.steps), (expected.status, expected.history.steps))
    same(np.asarray(result.steps)[fine], np.asarray(expected.steps)[fine])
    close(result.value, expected.value, 1e-4)
    if isinstance(result, sk.Sweep):
        assert result.best_params == expected.best_params
        for key, table in expected.metrics.items():
            np.testing.assert_allclose(result.metrics[key], table, 1e-4)
        close(result.score, expected.score, 1e-4)
        result, expected = result.best, expected.best
    close((result.x, result.model_state), (expected.x, expected.model_state), 1e-4)
    assert expected.method is None or type(result.method) is type(expected.method)
