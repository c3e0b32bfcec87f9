"""Checkpoints and pickled states from commit 99188bd go on to that commit's own results."""

import functools
import pickle
import tarfile
from pathlib import Path

import pytest

import sgdkit as sk
from tests.helpers import close, unwritten_checkpoints, watching_rounds
from tests.run.saving import corrected_runs
from tests.run.saving.stored_runs import NAMED, RUNS, from_state

pytestmark = pytest.mark.compatibility

QUICK = {"automatic-Newton", "sweep", "state"}
WITH_FUNCTIONS = {"Optax", "second-choice", "finite-sum", "oracle"}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    directory = tmp_path_factory.mktemp("stored")
    for file in Path(__file__).parent.glob("format_1*.tar.xz"):
        with tarfile.open(file) as archive:
            archive.extractall(directory, filter="data")
    return directory


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in [*RUNS, "state"]
    ],
)
@pytest.mark.sampled(2)
@pytest.mark.slow
def test_a_stored_run_goes_on_from_its_step(name, stored):
    start = pickle.loads((stored / "start.pickle").read_bytes())
    x, value, state, method = pickle.loads((stored / name / "result.pickle").read_bytes())
    with unwritten_checkpoints(), watching_rounds() as rounds:
        result = RUNS.get(name, functools.partial(from_state, start))(checkpoint=stored / name)
    # Format 1 knew a user's function by the first two steps, which are taken again to check it.
    firsts = [first for first, length, _ in rounds if length]
    if name in WITH_FUNCTIONS:
        assert firsts.count(0) <= 2
        assert 2 not in firsts
    else:  # A later round may begin at 0, where an automatic solve goes on in float64.
        assert firsts[:1] != [0]
    assert method is None or type(result.method) is type(method)
    if name == "WorkingSet":  # Its support outgrows its size, so it now also takes prox steps.
        assert value - 1e-3 < result.value <= value
        return
    close(result.value, value, 1e-4)
    # A run that stops on a tolerance, or at a kink, fixes its value more sharply than its point.
    sharp = not name.startswith(("automatic", "second", "Bundle"))
    close(result.x, x, 1e-4 if sharp else 2e-2)
    if name in NAMED:
        problem, method = NAMED[name]
        ends = (sk.solve(problem(), method, steps=40, state=s) for s in (state, result.state))
        close(next(ends).value, next(ends).value, 1e-4)


@pytest.mark.slow
def test_svrg_that_was_stuck_at_its_start_goes_on_to_the_minimiser(stored):
    result = corrected_runs.one_step_rounds(checkpoint=stored / "one_step_rounds")
    close(result.x, 3.0)


def test_ordered_labels_resume_as_strings_and_never_with_flipped_signs(stored):
    with pytest.raises(ValueError, match="another problem"):
        corrected_runs.labelled(checkpoint=stored / "labelled")
    strings = corrected_runs.ORDERED.astype(str)
    resumed = corrected_runs.labelled(strings, checkpoint=stored / "labelled")
    close(resumed.x, corrected_runs.labelled(strings).x)
