"""`base=`, and epochs without replacement."""

import dataclasses
from typing import Any, NamedTuple

import flax.core
import flax.struct
import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close


@dataclasses.dataclass(frozen=True)
class Checked:
    rate: float = 0.1
    decay: float = 0.5

    def __post_init__(self):
        assert self.rate > 0, "rate must be positive"


@dataclasses.dataclass
class Derived:
    rate: float = 0.1
    half: float = dataclasses.field(init=False)

    def __post_init__(self):
        self.half = self.rate / 2


@flax.struct.dataclass
class Struct:
    rate: float = 0.1
    decay: float = flax.struct.field(pytree_node=False, default=0.5)


class Config(NamedTuple):
    optimizer: Any = Checked()
    width: int = 2


def read(node, name):
    return node[name] if hasattr(node, "keys") else getattr(node, name)


def swept(base, grid, traces=None, **options):
    def step(x, batch, key, hp):
        optimizer = read(hp, "optimizer")
        assert type(hp) is type(base) and type(optimizer) is type(read(base, "optimizer"))
        (traces if traces is not None else []).append(read(optimizer, "decay"))
        x = x * read(optimizer, "decay") + read(optimizer, "rate")
        return x, {"loss": x.sum()}

    return sk.sweep_loop(
        lambda key, hp: jnp.ones(read(hp, "width")), step, grid, base=base, steps=1, **options
    )


NUMBERS = {"rate": 0.1, "decay": 0.5}


@pytest.mark.parametrize(
    "base",
    [
        Config(),
        Config(Struct()),
        flax.core.freeze({"optimizer": NUMBERS, "width": 2}),
        {"optimizer": NUMBERS, "width": 2},
    ],
)
def test_swept_numbers_share_one_trace_and_the_others_stay_pythons(base):
    runs = swept(base, {"optimizer": {"rate": [1.0, 2.0, 3.0]}}, traces := [])
    close(runs.value[:, 0], np.array([3, 5, 7]))
    assert traces == [0.5] and runs.best_params == {"optimizer.rate": 1.0}
    assert read(read(base, "optimizer"), "rate") == 0.1


def test_points_may_leave_keys_out():
    points = [{}, {"optimizer": {"decay": 2.0}}, {"width": 3, "optimizer.rate": 1.0}]
    runs = swept(Config(), points, static=["width"])
    close(runs.value[:, 0], np.array([1.2, 4.2, 4.5]))
    assert runs.best_params == {"optimizer.decay": 0.5, "width": 2, "optimizer.rate": 0.1}


def test_a_derived_field_follows_its_source():
    def step(x, batch, key, hp):
        return x, {"loss": hp.half}

    runs = sk.sweep_loop(lambda *_: 0.0, step, {"rate": [1.0, 3.0]}, base=Derived(), steps=1)
    close(runs.value[:, 0], np.array([0.5, 1.5]))


@pytest.mark.parametrize(
    ("base", "grid", "error", "message"),
    [
        (Config(), {"optimiser.rate": [1]}, ValueError, "mean 'optimizer.rate'.*optimizer.decay"),
        (Config(), [{"wdth": 1}], ValueError, "Did you mean 'width'"),
        (Config(), {"width": [1, 2]}, ValueError, r"static=\['width'\]"),
        (Config(), {"optimizer.rate": [1, -1]}, AssertionError, "must be positive"),
        (Config, None, TypeError, "pass an instance"),
    ],
)
def test_refusals(base, grid, error, message):
    with pytest.raises(error, match=message):
        swept(base, grid)


@pytest.mark.slow
def test_each_epoch_takes_every_row_once_in_its_seeds_order():
    def step(rows, batch, key, hp):
        return jnp.append(rows[len(batch) :], batch), {"loss": 0.0}

    options = {"data": np.arange(12), "reshuffle": True, "seeds": 2, "steps": 8, "base": {}}
    with pytest.raises(ValueError, match="base has 4"):
        sk.sweep_loop(lambda *_: 0, step, batch_size=3, **options | {"base": {"batch_size": 4}})
    runs = sk.sweep_loop(lambda *_: jnp.zeros(24, int), step, {"batch_size": [3, 6]}, **options)
    epochs = np.reshape(runs.x, (2, 4, 12))
    assert (np.sort(epochs) == np.arange(12)).all()
    assert len(np.unique(epochs[0], axis=0)) == 4
