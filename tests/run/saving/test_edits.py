"""A checkpoint refuses an edited experiment, and survives an upgrade."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk
from sgdkit.engine.saving.folder import opened
from tests.helpers import close, interrupted, same, toy, watching_rounds

pytestmark = pytest.mark.slow

A, B = toy()


def run(
    directory,
    decay=0.0,
    length=100,
    power=2,
    ridge=0.0,
    bound=9.0,
    spread=1.0,
    same_sum=False,
    **options,
):
    def loss(w, _, batch, key):
        residual = batch[0] @ w - batch[1]
        return jnp.mean(residual * residual if same_sum else residual**2) + ridge * w @ w, None

    class Capped(sk.sets.Set):
        def project(self, x):
            return jnp.minimum(x, bound)

    schedule = optax.warmup_cosine_decay_schedule(0.0, 0.1, 50, length)
    optimizer = optax.chain(optax.add_decayed_weights(decay), optax.sgd(schedule))
    return sk.sweep(
        sk.Training(loss, (A, B), constraint=Capped()),
        sk.Optax(optimizer, 4),
        init=lambda key: (spread * jax.random.normal(key, (5,)), None),
        seeds=2,
        steps=100,
        metrics={"size": lambda model: jnp.sum(jnp.abs(model[0]) ** power)},
        checkpoint=directory,
        **options,
    )


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    directory = tmp_path_factory.mktemp("stored")
    with interrupted(after=20), jax.numpy_dtype_promotion("standard"):
        run(directory)
    return directory


@pytest.fixture(autouse=True)
def _as_optax_needs():
    with jax.numpy_dtype_promotion("standard"):
        yield


EDITS = [
    ({"decay": 0.1}, "the method, its optimiser or its schedule"),
    ({"length": 200}, "the method, its optimiser or its schedule"),
    ({"power": 3}, r"metrics\['size'\]"),
    ({"bound": 0.5}, "the constraint"),
    ({"spread": 2.0}, "init"),
]


@pytest.mark.parametrize(("edit", "name"), [*EDITS, ({"ridge": 1e-7}, "the loss")], ids=str)
def test_an_edit_is_refused_by_name(edit, name, stored):
    with pytest.raises(ValueError, match=f"{name} has changed"):
        run(stored, **edit)


@pytest.mark.parametrize(("edit", "name"), [*EDITS, ({"ridge": 0.1}, "the loss")], ids=str)
def test_after_an_upgrade_an_edit_is_still_told_by_its_values(edit, name, stored, monkeypatch):
    monkeypatch.setattr(optax, "__version__", "99")
    with pytest.raises(ValueError, match=f"{name} has changed"):
        run(stored, **edit)


def test_an_upgrade_that_traces_otherwise_loses_no_run(tmp_path, monkeypatch):
    with interrupted(after=20):
        run(tmp_path)
    monkeypatch.setattr(optax, "__version__", "99")
    with watching_rounds() as rounds:
        resumed = run(tmp_path, same_sum=True)
    assert min(first for first, _, _ in rounds) == 20
    close(resumed.x, run(None).x)


def descend(directory, **options):
    grid = {"step_size": [0.1, 0.2, 0.3, 0.4]}
    problem = sk.Objective(jnp.square)
    return sk.sweep(problem, sk.SGD(), grid, x0=1.0, steps=20, checkpoint=directory, **options)


def test_a_resumed_sweep_keeps_its_tiles_and_may_take_another_score(tmp_path):
    with interrupted(after=10):
        descend(tmp_path, tile_size=4)
    with watching_rounds() as rounds:
        resumed = descend(tmp_path, tile_size=1)
    assert {runs for _, _, runs in rounds} == {4}
    same(descend(tmp_path, score=jnp.negative).score, -np.asarray(resumed.x))


def test_a_folder_in_use_is_refused(tmp_path):
    with opened(tmp_path), pytest.raises(ValueError, match="in use by another run"):
        descend(tmp_path)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    descend("~/checkpoints").save("~/runs.npz")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["checkpoints", "runs.npz"]
    assert sk.load("~/runs.npz").value.shape == (4, 1)
