"""What 0.3.0 stored opens whole, and goes on. Running this module writes the archive."""

import json
import tarfile
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import loguniform

import sgdkit as sk
from tests.helpers import close, interrupted, same, watching_rounds

pytestmark = [pytest.mark.compatibility, pytest.mark.slow]
ARCHIVE = Path(__file__).with_name("format_3.tar.xz")
GRID = {"rate": [0.01, 0.1]}


def init(key, hp):
    return {"frozen": jnp.ones((256, 128)), "x": jax.random.normal(key, (2,))}


def step(state, batch, key, hp):
    x = state["x"] - hp["rate"] * (state["frozen"][0, :2] * state["x"] + jax.random.normal(key))
    return state | {"x": x}, {"loss": x @ x, "x": x}


def swept(grid=GRID, **options):
    return sk.sweep_loop(init, step, grid, **{"steps": 40, "seeds": 3, "on_record": list} | options)


def searched(**options):
    return swept(sk.Search({"rate": loguniform(1e-3, 1)}, 8, 4), aggregate="median", **options)


@pytest.fixture
def stored(tmp_path):
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_saved_states_go_on(stored):
    close(swept(None, state=sk.load(stored / "states.npz"), steps=20).x, swept().x)


def test_a_checkpoint_with_frozen_arrays_resumes(stored):
    with watching_rounds() as rounds:
        resumed = swept(checkpoint=stored / "frozen")
    assert rounds[0][0] > 0
    close(resumed.x, swept().x)


def test_a_search_opens_and_resumes(stored):
    saved, resumed = sk.load(stored / "search.npz"), searched(checkpoint=stored / "search")
    assert saved.aggregate == "median" and saved.finalists.score.shape[1] == 8
    assert saved.best_params == json.loads((stored / "best.json").read_text())
    same(resumed.grid["rate"][:4], saved.grid["rate"][:4])
    close(resumed.score[:4], np.asarray(saved.score[:4]))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, tarfile.open(ARCHIVE, "w:xz") as archive:
        folder = Path(name)
        swept(steps=20).save(folder / "states.npz", states=True)
        (runs := searched()).save(folder / "search.npz")
        (folder / "best.json").write_text(json.dumps(runs.best_params))
        for name, call in {"frozen": swept, "search": searched}.items():
            with interrupted(after=16):
                call(checkpoint=folder / name)
        archive.add(folder, ".")
