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


def last_multipliers(measures, x, optimizer, prices, steps=10_000):
    """`measures(x, k)` gives the loss and the excesses at step k."""

    def step(carry, k):
        def lagrangian(x):
            loss, excess = measures(x, k)
            return loss + multipliers @ jnp.nan_to_num(excess), excess

        x, multipliers, down, up = carry
        slope, excess = jax.grad(lagrangian, has_aux=True)(x)
        (move, down), (rise, up) = (
            optimizer.update(slope, down, x),
            prices.update(excess, up, multipliers),
        )
        return (x + move, multipliers + rise, down, up), None

    first = x, jnp.zeros(2), optimizer.init(x), prices.init(jnp.zeros(2))
    return jax.lax.scan(step, first, jnp.arange(steps))[0][1]


@pytest.mark.parametrize("optimizer", [optax.sgd(0.003), optax.sgd(0.03), optax.sgd(0.5)])
def test_the_die_of_greatest_entropy_behind_slow_and_quick_optimisers(optimizer):
    def die(logs, k):
        p = jnp.exp(logs)
        return p @ logs, jnp.array([p.sum() - 1, p @ jnp.arange(1, 7.0) - 4.5])

    free = T.multipliers(constraint=sk.sets.Box(-jnp.inf, jnp.inf))
    found = last_multipliers(die, jnp.full(6, -jnp.log(6)), optimizer, free, 30_000)
    close(found, jnp.array([2.283, -0.371]), 0.003)


@pytest.mark.parametrize(
    "upset",
    [lambda k: jnp.where(k == 5, jnp.nan, 0), lambda k: jnp.where(k < 8000, -50.0, 0)],
    ids=["one NaN", "long slack"],
)
def test_the_past_does_not_hold_a_multiplier_back(upset):
    def measures(x, k):
        return bowl(x), jnp.array([x.sum() - 1, x[0] - 5]) + upset(k)

    found = last_multipliers(measures, jnp.zeros(2), optax.sgd(0.05), T.multipliers())
    close(found, jnp.array([3.0, 0.0]), 0.01)
