import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import pytest

import sgdkit as sk
from sgdkit.engine.saving import checkpoint
from sgdkit.engine.saving.folder import Folder
from tests.helpers import close, same, unwritten_checkpoints
from tests.run.saving.killed import PROBLEM, A, run

pytestmark = pytest.mark.compatibility


def outcome(result):
    return (
        result.x,
        result.value,
        result.gap,
        result.status,
        result.steps,
        result.history,
        result.state,
    )


def contents(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def whole_steps(directory):
    return sorted(
        int(path.name[5:]) for path in directory.glob("step_*[0-9]") if "." not in path.name
    )


@pytest.mark.parametrize(
    ("kind", "moments"),
    [("solve", {"writing:900": 600, "renaming:1500": 1200}), ("sweep", {"pruning:600": 1200})],
)
@pytest.mark.slow
def test_a_killed_run_ends_with_the_same_bits(kind, moments, tmp_path):
    for moment, saved in moments.items():
        child = subprocess.run(
            [sys.executable, "-m", "tests.run.saving.killed", kind, tmp_path, moment]
        )
        assert child.returncode == -signal.SIGKILL
        assert whole_steps(tmp_path)[-1] == saved
    same(outcome(run(kind, tmp_path)), outcome(run(kind, None)))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["step_2700", "step_3000"]
    same(outcome(run(kind, tmp_path)), outcome(run(kind, None)))


@pytest.fixture
def stored(tmp_path):
    return Path(shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "stored"))


@pytest.mark.slow
def test_format_1_opens_and_goes_on_from_its_step(stored, monkeypatch):
    unbroken = outcome(run("solve", None))
    monkeypatch.setattr(
        sk.AdaGrad, "cost", lambda *_: sk.Cost(1.0, 1.0, 1, 1)
    )  # as a later release might
    with unwritten_checkpoints() as written:
        close(outcome(run("solve", stored)), unbroken, 1e-4)
    assert written[0] == 1800


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (
            {"problem": sk.LinearModel(-A, PROBLEM.b, PROBLEM.loss, constraint=PROBLEM.constraint)},
            "another problem",
        ),
        ({"method": sk.AdaGrad(0.2, 2)}, "another method"),
        ({"steps": 4000}, "another call"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(stored, change, reason):
    before = contents(stored)
    with pytest.raises(ValueError, match=reason):
        run("solve", stored, **change)
    assert contents(stored) == before


def test_a_damaged_checkpoint_is_refused_and_kept(stored):
    for path, data in contents(stored).items():
        if path.parent.name == "d":
            path.write_bytes(bytes(len(data)))
    before = contents(stored)
    with pytest.raises(ValueError, match="damaged"):
        run("solve", stored)
    assert contents(stored) == before


@pytest.mark.slow
def test_time_alone_brings_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_SECONDS", 1e-9)
    with unwritten_checkpoints() as written:
        sk.solve(sk.Objective(jnp.cosh), sk.SGD(0.1), x0=1.0, steps=200, checkpoint=tmp_path)
    assert len(written) > 50


@pytest.mark.parametrize("address", ["gs://bucket/run", Path("s3://bucket/run")])
def test_a_buckets_address_is_not_taken_for_a_folder(address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Folder, "_checkpointer", None)
    with pytest.raises(ValueError, match="mounted file system"):
        run("solve", address)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("error", [TimeoutError("slow disk"), ValueError("UNAVAILABLE: slow disk")])
def test_a_failure_of_the_storage_is_not_called_damage(error, stored, monkeypatch):
    def fail(_):
        raise error

    monkeypatch.setattr(Folder, "_checkpointer", fail)
    with pytest.raises(OSError, match=r"could not be read .*slow disk"):
        run("solve", stored)
