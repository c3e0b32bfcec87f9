"""A label names one value, also where several sweeps meet. Each run's loss gives its value away."""

import functools

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgdkit as sk

LOSSES = 3.0, 1.0, 4.0, 2.0
VALUES = {
    "scale #{}": [optax.scale(own) for own in LOSSES],
    "{}": [np.full(2, own, np.float32) for own in LOSSES],
}
each_form = pytest.mark.parametrize("form", VALUES)


def step(x, batch, key, hp):
    own = hp["w"]
    return x, {"loss": own.update(jnp.ones(()), ())[0] if isinstance(own, tuple) else own[0]}


@functools.cache
def swept(form, *places):
    grid = {"w": [VALUES[form][i] for i in places]}
    return sk.sweep_loop(lambda key, hp: 0.0, step, grid, steps=1)


def by_label(runs):
    frame = runs.to_frame()
    return dict(zip(map(str, frame["w"]), frame["value"], strict=True))


@each_form
def test_parts_of_one_sweep_keep_their_labels_when_merged(form):
    last, third = (swept(form, 0, 1, 2, 3).where({"w": VALUES[form][i]}) for i in (3, 2))
    assert by_label(last.merge(third)) == {form.format(i): LOSSES[i] for i in (3, 2)}


@pytest.mark.slow
@each_form
def test_a_merge_numbers_other_values_on(form, tmp_path):
    first, second = swept(form, 0, 1), swept(form, 2, 1, 3)
    first.save(tmp_path / "first"), second.save(tmp_path / "second")
    expected = {form.format(i): loss for i, loss in zip((0, 1, 3, 2), LOSSES, strict=True)}
    for one in first, sk.load(tmp_path / "first"):
        for other in second, sk.load(tmp_path / "second"):
            assert by_label(one.merge(other)) == expected


@pytest.mark.slow
@each_form
def test_sweeps_in_one_plot_meet_at_equal_values(form):
    ax = sk.plot.sensitivity({"a": swept(form, 0, 1), "b": swept(form, 2, 1, 3)}, "w")
    marks = {tuple(xy) for own in ax.lines if own.get_label() in "ab" for xy in own.get_xydata()}
    assert marks == set(enumerate(LOSSES))


@each_form
def test_where_takes_a_label(form):
    runs = swept(form, 0, 1, 2, 3)
    assert runs.where({"w": runs.to_frame()["w"][2]}).best.value == LOSSES[2]


@pytest.mark.slow
def test_arrays_beside_numbers_and_none_have_labels_of_their_own(tmp_path):
    def mixed(*values):
        def step(x, batch, key, hp):
            return x, {"loss": 9.0 if hp["w"] is None else jnp.sum(hp["w"], dtype=jnp.float32)}

        return sk.sweep_loop(lambda key, hp: 0.0, step, {"w": [*values]}, steps=1)

    arrays = swept("{}", 0, 1)
    assert by_label(mixed(1, np.ones(4))) == {"1": 1, "array #1": 4}
    assert sorted(by_label(arrays.merge(mixed(0, 5))).values()) == [0, 1, 3, 5]
    (live := mixed(np.ones(5), None)).save(tmp_path / "runs")
    for runs in live, sk.load(tmp_path / "runs"):
        assert by_label(runs.merge(arrays)) == {"0": 5, "None": 9, "2": 3, "1": 1}
        assert [runs.where({"w": own}).best.value for own in (0, "0", [None])] == [5, 5, 9]
