import cvxpy as cp
import jax
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, cvxpy_losses

L = sk.losses
LOSSES = [
    L.Squared(),
    L.Absolute(),
    L.Huber(0.7),
    L.Quantile(0.2),
    L.Poisson(),
    L.Gamma(),
    L.Tweedie(1.3),
    L.NegativeBinomial(0.5),
    L.Binomial(),
    L.Logistic(),
    L.Hinge(),
    L.SquaredHinge(),
    L.Softmax(),
    L.MulticlassHinge(),
]
every_loss = pytest.mark.parametrize("loss", LOSSES, ids=repr)


def examples(loss):
    """Predictions on kinks, at zero, far out and anywhere."""
    rng, far = (
        np.random.default_rng(0),
        10 if isinstance(loss, L.Poisson | L.Gamma | L.Tweedie) else 1e4,
    )
    z = np.float32(np.r_[0, 1, -1, far, -far, 0, 1, -1, far, -far, rng.normal(size=50)])
    if loss.task == "multiclass":
        return np.stack([z, 0 * z, np.roll(z, 1)], 1), np.arange(60) % 3
    if isinstance(loss, L.Gamma | L.Binomial):
        return z, np.float32(np.arange(60) % 4 + 1) / 4
    return z, np.float32(np.arange(60) % 2 * 2 - (loss.task == "binary"))


@every_loss
def test_value_agrees_with_cvxpy(loss):
    z, b = examples(loss)
    with np.errstate(over="ignore"):
        expected = cvxpy_losses(loss, cp.Constant(z.astype(float)), b).value
    close(jax.jit(loss.__call__)(z, b), expected)


@every_loss
def test_subgradients_are_valid_and_meet_the_conjugate(loss):
    z, b = examples(loss)
    value = jax.jit(loss.__call__)
    by_autodiff = jax.jit(jax.grad(lambda z: loss(z, b).sum()))(z)
    for g in np.asarray(jax.jit(loss.grad)(z, b)), np.asarray(by_autodiff):
        for dz in np.random.default_rng(1).normal(size=(20, *z.shape)).astype(np.float32):
            plane = value(z, b) + (g * dz).reshape(60, -1).sum(1)
            assert (plane <= value(z + dz, b) + 1e-5 * (1 + abs(plane))).all()
    conjugate = jax.jit(loss.conjugate)(loss.grad(z, b), b)
    close((value(z, b) + conjugate)[10:], (g * z).reshape(60, -1).sum(1)[10:])


def test_a_column_of_targets_is_not_broadcast():
    assert L.Squared()(np.zeros(3), np.ones((3, 1))).shape == (3,)


@every_loss
@pytest.mark.slow
def test_the_public_check_passes(loss):
    sk.testing.check_loss(loss)


@pytest.mark.parametrize("power", [1.0, 1.001, 1.5, 1.999, 2.0])
def test_tweedies_conjugate_at_every_power_and_scale(power, x64):
    z, b = (
        v.ravel() for v in np.meshgrid(np.linspace(-12, 12, 25), [0, 1e-4, 1, 1e5][power == 2 :])
    )
    loss = L.Tweedie(power)
    slope, value = loss.grad(z, b), loss(z, b)
    close((value + jax.jit(loss.conjugate)(slope, b) - slope * z) / (1 + abs(value)), 0, 1e-9)


@pytest.mark.parametrize(
    ("loss", "b", "message"),
    [
        (L.Gamma(), 0, "above 0"),
        (L.Tweedie(2.0), 0, "above 0"),
        (L.Tweedie(), -1, "at least 0"),
        (L.NegativeBinomial(), -1, "at least 0"),
        (L.Binomial(), 3, "trials"),
    ],
)
def test_targets_outside_the_domain_are_refused(loss, b, message):
    with pytest.raises(ValueError, match=f"row 1.*{message}"):
        sk.LinearModel(np.eye(2), [1, b], loss)
