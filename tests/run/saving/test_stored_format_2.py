"""What commit 30dacd7 stored opens whole, and goes on to that commit's own results."""

import pickle
import tarfile
from pathlib import Path

import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, same, watching_rounds
from tests.run.saving.stored_format_2 import RUNS, SAVED, loop

pytestmark = pytest.mark.compatibility

QUICK = {"patience", "loader"}


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(Path(__file__).with_name("format_2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def unpickled(folder, name):
    return pickle.loads((folder / f"{name}.pickle").read_bytes())


def assert_alike(result, expected):
    if isinstance(result, sk.Comparison):
        assert result.winner == expected.winner
        for name in "SGD", "AdaGrad":
            assert_alike(result[name], expected[name])
        return
    fine = np.asarray(expected.status) != sk.Status.DIVERGED
    same((result.status, result.history.steps), (expected.status, expected.history.steps))
    same(np.asarray(result.steps)[fine], np.asarray(expected.steps)[fine])
    close(result.value, expected.value, 1e-4)
    for key, table in expected.metrics.items():
        np.testing.assert_allclose(result.metrics[key][fine], table[fine], 1e-4)
    if isinstance(result, sk.Sweep):
        assert result.best_params == expected.best_params
        close(result.score, expected.score, 1e-4)
        result, expected = result.best, expected.best
    close((result.x, result.model_state), (expected.x, expected.model_state), 1e-4)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow]) for name in RUNS]
)
@pytest.mark.sampled(1)
@pytest.mark.slow
def test_an_interrupted_run_ends_as_it_would_have(name, stored):
    with watching_rounds() as rounds:
        result = RUNS[name][0](checkpoint=stored / name)
    assert rounds[0][0] > 0
    assert_alike(result, unpickled(stored, name))


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_result_opens_and_prints_as_it_did(name, stored):
    result = sk.load(stored / f"{name}.npz")
    assert_alike(result, unpickled(stored, name))
    assert str(result) == (stored / f"{name}.txt").read_text()


@pytest.mark.slow
def test_a_pickled_state_goes_on(stored):
    result, expected = loop(steps=60, state=unpickled(stored, "state")), unpickled(stored, "loop")
    same(result.status, expected.status)
    close(result[0, 1, 1].x, expected[0, 1, 1].x, 1e-4)


def test_pickled_rules_open(stored):
    assert unpickled(stored, "rules") == [sk.Halving(2, 5), sk.Patience(3)]
