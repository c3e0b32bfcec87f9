"""`Sweep.save` and `sk.load`. Running this module writes the stored file."""

import json
import tracemalloc
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from sgdkit.sweeps import archive
from tests.helpers import close, same

pytestmark = pytest.mark.compatibility

STORED = Path(__file__).with_name("sweep_1.npz")


def loss(params, count, batch, key):
    return jnp.mean((params["w"].astype(float) + params["b"][0] - batch) ** 2), count + 1


def swept():
    return sk.sweep(
        sk.Training(loss, jnp.arange(4.0)),
        sk.SGD(),
        {"step_size": [0.01, 0.1], "batch_size": [1, 2]},
        x0=({"w": jnp.zeros((), jnp.bfloat16), "b": [0.5]}, 0),
        seeds=2,
        steps=20,
        metrics={"b": lambda model: model[0]["b"][0]},
        score="b",
        maximize=True,
        prune=sk.Halving(2),
    )


@pytest.mark.slow
def test_a_result_comes_back_whole(tmp_path):
    runs = swept()
    runs.save(tmp_path / "new" / "runs.npz")
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["runs.npz"]
    loaded = sk.load(tmp_path / "new" / "runs.npz")
    assert str(loaded) == str(runs)
    assert loaded.to_frame(curves=True).equals(runs.to_frame(curves=True))
    same((loaded.x, loaded.best.model_state, loaded.grid), (runs.x, 20, runs.grid))
    assert loaded.x["w"].dtype == jnp.bfloat16


@pytest.mark.slow
def test_format_1_opens():
    stored, runs = sk.load(STORED), swept()
    assert stored.best_params == runs.best_params
    close((stored.score, stored.x["b"], stored.steps), (runs.score, runs.x["b"], runs.steps), 1e-2)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-40], lambda b: b[:190] + b"\xff" * 4 + b[194:], lambda b: b""]
)
def test_a_damaged_file_is_refused(damage, tmp_path):
    (tmp_path / "runs").write_bytes(damage(STORED.read_bytes()))
    with pytest.raises(ValueError, match="is damaged"):
        sk.load(tmp_path / "runs")


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, **arrays):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "runs").write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        sk.load(STORED).save(tmp_path / "runs")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_later_format_is_refused(tmp_path):
    archive.write(tmp_path / "runs", {"format": 4}, {})
    with pytest.raises(ValueError, match="format 4"):
        sk.load(tmp_path / "runs")


def rewritten(path, edit):
    arrays = dict(np.load(STORED))
    header = json.loads(arrays["header"].tobytes())
    edit(header, arrays)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    np.savez(path, **arrays)
    return path


def claim_a_terabyte(path):
    with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            with new.open(name, "w") as file:
                if name != "0.npy":
                    file.write(old.read(name))
                    continue
                layout = {"descr": "|u1", "fortran_order": False, "shape": (10**12,)}
                np.lib.format.write_array_header_1_0(file, layout)
    return path


@pytest.mark.parametrize(
    "make",
    [
        lambda path: rewritten(path, lambda header, _: header.pop("maximize")),
        lambda path: rewritten(path, lambda header, _: header["contents"]["dict"].pop("score")),
        claim_a_terabyte,
        lambda path: np.savez_compressed(path, header=np.zeros(10**8, np.uint8)) or path,
        lambda path: np.savez_compressed(path, other=np.zeros(10**8, np.uint8)) or path,
    ],
)
def test_a_foreign_file_is_refused_in_little_memory(make, tmp_path):
    path = make(tmp_path / "runs.npz")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="is damaged, or was not written by"):
            sk.load(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


if __name__ == "__main__":
    swept().save(STORED)
