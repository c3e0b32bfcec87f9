import itertools

import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close
from tests.reports.cases import case, init, step
from tests.search.toys import planted

pytestmark = pytest.mark.compatibility


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_by_and_panels_draw_each_slice_and_say_what_is_hidden():
    table = np.random.default_rng(0).uniform(1, 2, (4, 2, 3, 2, 1))
    grid = {"rate": [1, 0.1, 0.01, 0.001], "width": [8, 4], "rule": [*"xyz"], "decay": [0, 1]}
    axes = sk.plot.sensitivity(planted(table, grid), "rate", by="width", panels="rule")
    for (i, ax), (j, width) in itertools.product(enumerate(axes), enumerate(grid["width"])):
        close(lines(ax)[f"width {width}"].get_ydata(), table[::-1, j, i].min((1, 2)))
        assert ax.get_title() == f"rule {'xyz'[i]}; each point is the best over decay"


@pytest.mark.slow
def test_a_tuned_sweep_has_a_line_for_each_width_on_a_scale_that_shows_the_best():
    runs = sk.tune_loop(init, step, "rate", {"width": [1.0, 10]}, steps=20)
    ax = sk.plot.sensitivity(runs, "rate", by="width")
    assert ax.get_ylim()[1] < 1e4 < np.max(runs.score, where=np.isfinite(runs.score), initial=0)
    stars = [line.get_xdata()[0] for line in ax.lines if line.get_marker() == "*"]
    assert stars == [runs.where({"width": own}).best_params["rate"] for own in (1.0, 10)]


@pytest.mark.slow
def test_pruned_scores_are_never_drawn_as_final_ones():
    runs = case("pruned")
    is_final = (np.asarray(runs.status) == sk.Status.MAX_STEPS).all(-1)
    ax = sk.plot.sensitivity(runs)
    assert (~ax.images[0].get_array().mask == is_final.T).all() and "pruned" in ax.get_title()
    ax = sk.plot.sensitivity(runs, "rate")
    assert np.isfinite(ax.lines[0].get_ydata()).sum() == is_final.any(1).sum()
    assert "pruned (last score)" in lines(ax)


def test_good_scores_get_different_colours_beside_a_blow_up():
    image = sk.plot.sensitivity(
        planted([[1.0], [1.01], [1.02], [1e30]], {"a": [1, 2], "b": [1, 2]})
    ).images[0]
    close(np.diff(image.norm(np.float32([1.0, 1.01, 1.02]))), 1 / 3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("key", ["a", ["a", "b"]])
def test_long_labels_do_not_collide(key):
    names = [f"a long name, number {i}" for i in range(6)]
    ax = sk.plot.sensitivity(planted(np.ones((12, 1)), {"a": names, "b": [1, 2]}), key)
    ax.figure.canvas.draw()
    assert [(t.get_text(), t.get_rotation()) for t in ax.get_xticklabels()] == [
        (n, 40) for n in names
    ]


def test_bad_input():
    runs = planted(np.ones((26, 1)), {"a": [1, 2], "b": np.arange(13)})
    for options, message in [
        ({"by": "c"}, "by must name"),
        ({"panels": "b"}, "13 values"),
        ({"key": "a", "by": "a"}, "must all differ"),
        ({"panels": "a", "ax": [None]}, "each of the 2 panels"),
    ]:
        with pytest.raises(ValueError, match=message):
            sk.plot.sensitivity(runs, **options)


def test_numbers_share_the_places_of_another_sweeps_choices():
    both = {
        "a": planted(np.ones((3, 1)), {"c": [None, 5.0, 7.0]}),
        "b": planted(np.ones((2, 1)), {"c": [5.0, 7.0]}),
    }
    close(lines(sk.plot.sensitivity(both))["b"].get_xydata()[:, 0], np.array([1, 2]))


@pytest.mark.parametrize("draw", [sk.plot.sensitivity, sk.plot.convergence])
def test_an_empty_dict_is_refused(draw):
    with pytest.raises(ValueError, match="is an empty dict"):
        draw({})
