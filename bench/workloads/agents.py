"""Q-learning and PPO on CartPole, in plain JAX."""

import itertools

import jax
import jax.numpy as jnp
import optax
from jax import lax

from bench.workloads.base import Workload

CAPACITY = 300_000  # transitions of 44 bytes, which make 13 MB
USUAL = {"1 - gamma": 0.01, "1 - lambda": 0.05, "clip": 0.2}


def reset(key, *shape):
    return jax.random.uniform(key, (*shape, 4), minval=-0.05, maxval=0.05)


def move(cart, action, key):
    """The next state, which is a fresh one if the pole fell; and whether it did."""
    _, speed, angle, spin = jnp.moveaxis(cart, -1, 0)
    push = (20.0 * action - 10 + 0.05 * spin**2 * jnp.sin(angle)) / 1.1
    turn = (9.8 * jnp.sin(angle) - jnp.cos(angle) * push) / (2 / 3 - jnp.cos(angle) ** 2 / 22)
    cart += 0.02 * jnp.stack([speed, push - turn * jnp.cos(angle) / 22, spin, turn], -1)
    fell = (jnp.abs(cart[..., 0]) > 2.4) | (jnp.abs(cart[..., 2]) > 0.21)
    return jnp.where(fell[..., None], reset(key, *fell.shape), cart), fell.astype(jnp.float32)


def layers(key, *widths):
    pairs = zip(jax.random.split(key, len(widths) - 1), itertools.pairwise(widths), strict=True)
    return [
        (jax.random.normal(k, shape) / shape[0] ** 0.5, jnp.zeros(shape[1])) for k, shape in pairs
    ]


def forward(params, x):
    for weights, bias in params[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return x @ params[-1][0] + params[-1][1]


def descend(loss, params, memory, rate):
    value, slopes = jax.value_and_grad(loss)(params)
    updates, memory = optax.adam(rate).update(slopes, memory)
    return optax.apply_updates(params, updates), memory, value


def q_learning():
    def init(key, hp):
        params = layers(key, 4, 64, 64, 2)
        shapes = {"cart": (4,), "action": (), "reward": (), "next": (4,), "fell": ()}
        buffer = {name: jnp.zeros((CAPACITY, *shape)) for name, shape in shapes.items()}
        return params, params, optax.adam(1.0).init(params), buffer, reset(key), jnp.int32(0)

    def step(state, batch, key, hp):
        params, target, memory, buffer, cart, count = state
        explore, choose, restart, sample = jax.random.split(key, 4)
        greedy = forward(params, cart).argmax()
        action = jnp.where(jax.random.uniform(explore) < 0.1, jax.random.bernoulli(choose), greedy)
        after, fell = move(cart, action, restart)
        new = {"cart": cart, "action": action, "reward": 1 - fell, "next": after, "fell": fell}
        buffer = jax.tree.map(lambda old, v: old.at[count % CAPACITY].set(v), buffer, new)
        rows = jax.random.randint(sample, (32,), 0, jnp.minimum(count + 1, CAPACITY))
        seen = jax.tree.map(lambda column: column[rows], buffer)
        goal = seen["reward"] + 0.99 * (1 - seen["fell"]) * forward(target, seen["next"]).max(1)

        def loss(params):
            values = forward(params, seen["cart"])
            return jnp.mean((jnp.where(seen["action"] > 0, *values.T[::-1]) - goal) ** 2)

        params, memory, value = descend(loss, params, memory, hp["rate"])
        target = lax.cond(count % 200 == 0, lambda: params, lambda: target)
        return (params, target, memory, buffer, after, count + 1), {"loss": value, "fell": fell}

    return Workload(init, step, 3000)


def ppo(carts=8, horizon=64, epochs=4, minibatches=4, width=64):
    """`hp` may also hold the settings that `USUAL` has."""

    def init(key, hp):
        actor, critic, start = jax.random.split(key, 3)
        params = layers(actor, 4, width, width, 2), layers(critic, 4, width, width, 1)
        return params, optax.adam(1.0).init(params), reset(start, carts)

    def judge(params, cart, action):
        logs = jax.nn.log_softmax(forward(params[0], cart))
        return jnp.where(action > 0, logs[..., 1], logs[..., 0]), forward(params[1], cart)[..., 0]

    def collect(params, cart, key, hp):
        def act(cart, key):
            choose, restart = jax.random.split(key)
            action = jax.random.categorical(choose, forward(params[0], cart))
            after, fell = move(cart, action, restart)
            return after, (cart, action, fell, *judge(params, cart, action))

        def discount(later, now):
            (advantage, next_value), (fell, value) = later, now
            later = next_value + (1 - hp["1 - lambda"]) * advantage
            advantage = 1 - value + (1 - hp["1 - gamma"]) * (1 - fell) * later
            return (advantage, value), advantage

        cart, (seen, action, fell, log, value) = lax.scan(act, cart, jax.random.split(key, horizon))
        last = jnp.zeros(carts), forward(params[1], cart)[:, 0]
        advantage = lax.scan(discount, last, (fell, value), reverse=True)[1]
        rollout = seen, action, log, advantage, advantage + value
        return cart, fell.mean(), jax.tree.map(lambda v: v.reshape(-1, *v.shape[2:]), rollout)

    def step(state, batch, key, hp):
        def learn(carry, rows):
            cart, action, old, advantage, goal = (column[rows] for column in rollout)

            def loss(params):
                log, value = judge(params, cart, action)
                ratio, gain = jnp.exp(log - old), jax.nn.standardize(advantage)
                clipped = jnp.minimum(
                    ratio * gain, jnp.clip(ratio, 1 - hp["clip"], 1 + hp["clip"]) * gain
                )
                return 0.5 * jnp.mean((value - goal) ** 2) - clipped.mean()

            *carry, value = descend(loss, *carry, hp["rate"])
            return carry, value

        hp = USUAL | hp
        (params, memory, cart), (acting, shuffling) = state, jax.random.split(key)
        cart, fell, rollout = collect(params, cart, acting, hp)
        keys = jax.random.split(shuffling, epochs)
        order = jax.vmap(lambda key: jax.random.permutation(key, carts * horizon))(keys)
        carry, losses = lax.scan(learn, [params, memory], order.reshape(epochs * minibatches, -1))
        return (*carry, cart), {"loss": losses.mean(), "fell": fell}

    return Workload(init, step, 200)
