import jax
import jax.numpy as jnp
import optax
import pytest

import sgdkit as sk
from tests.helpers import close

T = sk.transforms


def saddle(loss, excess, prices, multipliers):
    """The means of x and of the multipliers, in a user's own loop with noisy excesses."""
    descent, ascent = (optax.chain(own, T.average(8.0)) for own in (T.dog(), prices))

    def step(carry, noise):
        x, multipliers, down, up = carry
        move, down = descent.update(
            jax.grad(lambda x: loss(x) + multipliers @ excess(x))(x), down, x
        )
        rise, up = ascent.update(excess(x) * (1 + noise / 10), up, multipliers)
        return (x + move, multipliers + rise, down, up), None

    x, noise = jnp.zeros(2), jax.random.normal(jax.random.key(0), (20_000, len(multipliers)))
    first = x, multipliers, descent.init(x), ascent.init(multipliers)
    return [T.get_average(state) for state in jax.lax.scan(step, first, noise)[0][2:]]


def bowl(x):
    return jnp.sum((x - 2) ** 2)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 100.0])
@pytest.mark.slow
def test_multipliers_of_inequalities_at_any_scale(scale):
    def excess(x):
        return jnp.array([scale * (x.sum() - 1), x[0] - 5])

    x, multipliers = saddle(bowl, excess, T.multipliers(), jnp.zeros(2))
    close((x, multipliers[0] * scale, multipliers[1]), (0.5, 3, 0), 0.01)


def test_a_free_multiplier_serves_an_equality():
    free = T.multipliers(constraint=sk.sets.Box(-jnp.inf, jnp.inf))
    close(saddle(bowl, lambda x: x.sum(keepdims=True) - 6, free, jnp.zeros(1)), (3, -2), 0.01)


def test_weights_on_the_simplex_minimise_the_worst_group():
    # The first two losses meet at 2/3, where their slopes are 4/3 and −8/3.
    def losses(x):
        return jnp.array([x[0] ** 2, 4 * (x[0] - 1) ** 2, x[0] ** 2 - 1])

    worst = T.multipliers(constraint=sk.sets.Simplex())
    x, weights = saddle(lambda x: 0.0, losses, worst, jnp.full(3, 1 / 3))
    close((x[0], weights), (2 / 3, jnp.array([2 / 3, 1 / 3, 0])), 0.01)
