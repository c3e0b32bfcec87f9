import pytest

from tests.theory.random_runs import ALIKE, Form, check

pytestmark = [pytest.mark.slow, pytest.mark.optimised]


@pytest.mark.parametrize("form", range(2))
def test_no_guarantee_is_below_the_measured_mean(form):
    granted = [check(ALIKE * form + offset) for offset in range(3)]
    assert any(granted)


def test_noise_that_is_known_only_through_the_gradients_size():
    given = "lipschitz", "mean_lipschitz", "smoothness", "distance"
    form = Form("AcceleratedSGD", "Oracle", "bowl", 1, "box", None, "default", 64, None, given)
    assert all(check(seed, form) for seed in range(12))
