"""Sweep PPO on CartPole, and then train a population with nothing but `top` and `state=`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgdkit as sk
from examples.common import panels, save, size


@dataclasses.dataclass(frozen=True)
class Config:
    rate: float = 1e-3
    clip: float = 0.2
    discount: float = 0.99
    carts: int = 8
    horizon: int = 32


def move(carts, right):
    """Take one Euler step of the pole of Barto, Sutton and Anderson (1983)."""
    _, speed, angle, spin = carts.T
    push = (20 * right - 10 + 0.05 * spin**2 * jnp.sin(angle)) / 1.1
    turn = (9.8 * jnp.sin(angle) - jnp.cos(angle) * push) / (2 / 3 - jnp.cos(angle) ** 2 / 22)
    return carts + 0.02 * jnp.stack([speed, push - turn * jnp.cos(angle) / 22, spin, turn], 1)


def predict(params, carts):
    """Return the log-odds of a push to the right, and the value."""
    odds, value = ((jnp.tanh(carts @ w + b) @ v) for w, b, v in params)
    return odds, 10 * value


def init(key, hp):
    keys = jax.random.split(key)
    params = [(jax.random.normal(own, (4, 32)), jnp.zeros(32), jnp.zeros(32)) for own in keys]
    return params, optax.adam(hp.rate).init(params), (jnp.zeros((hp.carts, 4)), jnp.zeros(hp.carts))


def step(state, _, key, hp):
    params, moments, world = state

    def act(world, key):
        (carts, ages), (coin, fresh) = world, jax.random.split(key)
        right = jax.random.bernoulli(coin, jax.nn.sigmoid(predict(params, carts)[0]))
        moved, ages = move(carts, right), ages + 1
        done = (abs(moved[:, 0]) > 2.4) | (abs(moved[:, 2]) > 0.21) | (ages >= 500)
        reset = jax.random.uniform(fresh, carts.shape, minval=-0.05, maxval=0.05)
        world = jnp.where(done[:, None], reset, moved), jnp.where(done, 0, ages)
        return world, (carts, right, done, ages)

    def back(later, own):
        (advantage, next_value), (value, done) = later, own
        advantage = 1 + hp.discount * ~done * (next_value + 0.95 * advantage) - value
        return (advantage, value), advantage

    world, (seen, right, done, ages) = jax.lax.scan(act, world, jax.random.split(key, hp.horizon))
    (old_odds, values), last = predict(params, seen), predict(params, world[0])[1]
    gains = jax.lax.scan(back, (0 * last, last), (values, done), reverse=True)[1]
    sign, scaled = 2.0 * right - 1, (gains - gains.mean()) / (gains.std() + 1e-6)

    def loss(params):
        odds, value = predict(params, seen)
        ratio = jnp.exp(jax.nn.log_sigmoid(sign * odds) - jax.nn.log_sigmoid(sign * old_odds))
        surrogate = jnp.minimum(ratio * scaled, ratio.clip(1 - hp.clip, 1 + hp.clip) * scaled)
        return ((value - values - gains) ** 2).mean() - surrogate.mean()

    def learn(_, own):
        updates, moments = optax.adam(hp.rate).update(jax.grad(loss)(own[0]), own[1])
        return optax.apply_updates(own[0], updates), moments

    params, moments = jax.lax.fori_loop(0, 4, learn, (params, moments))
    return (params, moments, world), {"return": sk.Mean(ages, where=done)}


shared = {"base": Config(), "score": "return", "maximize": True, "steps": 20, "records": 1}
grid, rounds = {"rate": np.geomspace(1e-4, 3e-3, 4), "clip": [0.1, 0.3]}, size(8)
population = sk.sweep_loop(init, step, grid, seeds=4, **shared)
fixed = sk.sweep_loop(
    init, step, state=population, **shared | {"steps": 20 * rounds, "records": rounds}
)
for _ in range(rounds):
    rates = population.best_params["rate"] * np.array([0.5, 1, 2, 4])
    population = sk.sweep_loop(init, step, {"rate": rates}, state=population.top(2), **shared)
print(fixed, population, sep="\n")

left, right = panels(2)
sk.plot.convergence(fixed.top(4), left, metric="return").set_title("The best fixed settings")
sk.plot.convergence({"fixed": fixed, "population": population}, right, metric="return")
save("ppo_population")
