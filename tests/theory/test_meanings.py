"""Each constant is scaled for the batch once, and no bound rests on a sampled value."""

import jax
import jax.numpy as jnp
import pytest

import sgdkit as sk
from tests.helpers import close

T, C = sk.theory, sk.Constants


def loss(x, noise):
    return x**2 / 20 + noise * x


def coin(key):
    return jax.random.rademacher(key, (), float)


def problem_with(constants, **options):
    return sk.Expectation(loss, coin, constraint=sk.sets.Box(-1, 1), constants=constants, **options)


@pytest.mark.parametrize("size", [{"lipschitz": 1.01**0.5}, {"max_gradient": 1.1}])
def test_the_noise_is_divided_by_the_root_of_the_batch_once(size):
    found = problem_with(C(**size, mean_lipschitz=0.1)).find_constants(1.0, 64)
    (M,) = size.values()
    close((found.noise, found.lipschitz**2), (M / 8, 0.01 + (M**2 - 0.01) / 64))


def test_constants_that_were_found_for_a_batch_are_not_scaled_again():
    first = problem_with(C(1.01**0.5, 0.1, noise=1.0, mean_lipschitz=0.1))
    again = problem_with(first.find_constants(1.0, 64))
    for size in 4, 64, 256, "full":
        expected, found = (one.find_constants(1.0, size) for one in (first, again))
        close((found.noise, found.lipschitz), (expected.noise, expected.lipschitz))
    with pytest.raises(T.NoGuarantee, match="needs a proven lipschitz"):
        T.guarantee(problem_with(C(0.2, batch_size=64)), sk.SGD(0.1, 4), 100, 1.0)


@pytest.mark.parametrize(
    "options", [{"output": "best"}, {"output": "random", "convex": False, "optimum": 0.0}]
)
def test_a_sampled_value_proves_nothing(options):
    def bound(**value):
        known = C(2.0, 0.1, distance=1.0 if options["output"] == "best" else None)
        problem = sk.Expectation(loss, coin, constants=known, **value)
        return T.guarantee(problem, sk.SGD(0.1), 100, 1.0, **options)

    assert bound(value=lambda x: x**2 / 20).value < 1
    with pytest.raises(T.NoGuarantee, match="value="):
        bound()


def test_nothing_is_proven_from_an_estimate():
    def bound(*estimated):
        known = C(smoothness=2.0, strong_convexity=2.0, estimated=estimated)
        return T.guarantee(
            sk.Objective(jnp.square, constants=known), sk.GradientDescent(0.1), 10, 1.0
        )

    assert bound().value < 1
    with pytest.raises(T.NoGuarantee, match="an estimate will not do"):
        bound("strong_convexity")
