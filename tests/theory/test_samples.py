import math

import jax.numpy as jnp
import numpy as np
import pytest

import sgdkit as sk
from tests.helpers import close, optimum, toy


@pytest.mark.parametrize("mirror", [sk.mirrors.Entropy(), sk.mirrors.PNorm(1.5)], ids=str)
@pytest.mark.slow
def test_mirror_descent_with_high_probability(mirror):
    A, b = toy()
    problem = sk.LinearModel(A, b, sk.losses.Hinge(), constraint=sk.sets.Simplex())
    method, is_entropy = sk.MirrorDescent(0.02, mirror), isinstance(mirror, sk.mirrors.Entropy)
    M, B = (np.abs(A).max(), math.log(5)) if is_entropy else (np.abs(A).max() * 5 ** (1 / 3), 4)
    bound = sk.theory.guarantee(problem, method, 400, delta=0.1).value
    close(bound, B / 8 + 0.01 * M**2 + 2 * M * math.sqrt(2 * math.log(10) / 400))
    if is_entropy:
        gaps = sk.sweep(problem, method, seeds=50, steps=400).value - optimum(problem)
        assert np.quantile(gaps, 0.9) < bound


def test_it_needs_a_bound_on_every_gradient():
    constants = sk.Constants(lipschitz=1.0)
    problem = sk.FiniteSum(jnp.dot, toy()[0], constraint=sk.sets.Simplex(), constants=constants)
    with pytest.raises(sk.theory.NoGuarantee, match="max_gradient"):
        sk.theory.guarantee(problem, sk.ExponentiatedGradient(), 9, jnp.ones(5), delta=0.1)


def test_the_sampling_error_bounds_the_gap_on_the_population():
    # A hinge that never bends is linear, so each sample's minimiser is known.
    rng, mean, ball = np.random.default_rng(0), np.full(20, 0.02), sk.sets.L2Ball(0.05)
    samples = mean + rng.choice([-1, 1], (200, 50, 20))
    fits = samples.mean(1) / np.linalg.norm(samples.mean(1), axis=1, keepdims=True)
    gap = 0.05 * np.mean(np.linalg.norm(mean) - fits @ mean)
    signs = np.resize([1, -1], 50)
    problem = sk.LinearModel(samples[0] * signs[:, None], signs, sk.losses.Hinge(), constraint=ball)
    bound = sk.theory.sampling_error(problem)
    close(bound, 2 * 0.05 * np.sqrt(np.square(samples[0]).sum(1).mean() / 50))
    assert gap < bound < 20 * gap


@pytest.mark.parametrize("options", [{}, {"intercept": True, "constraint": sk.sets.L2Ball()}])
def test_the_sampling_error_needs_bounded_parameters(options):
    with pytest.raises(sk.theory.NoGuarantee, match="bounded set"):
        sk.theory.sampling_error(sk.LinearModel(*toy(), sk.losses.Hinge(), **options))
