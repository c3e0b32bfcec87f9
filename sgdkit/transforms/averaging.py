"""A running mean of the parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.count import Count
from sgdkit.core.numerics.mean import RunningMean
from sgdkit.core.packing import join_complex, split_complex
from sgdkit.core.tree import Number, Tree
from sgdkit.core.xla import devices
from sgdkit.transforms.base import aligned, checked_params, find


class AverageState(NamedTuple):
    count_words: Array
    mean: tuple  # the fields of a RunningMean, which any checkpointer can store


def average(
    power: Number = 0.0, decay: Number = 1.0, start: Any = 0
) -> optax.GradientTransformation:
    """Keep the mean of the updated parameters, with weights k^power · decay^(K − k).

    It leaves the updates as they are. `get_average` reads the mean.

    Args:
        power: 0 is the plain mean, and 1 has linear weights.
        decay: Below 1, older iterates fade geometrically.
        start: How many steps to leave out; k counts from there.

    >>> import optax
    >>> optimizer = optax.chain(optax.sgd(1.0), sk.transforms.average())
    >>> x = jnp.zeros(1)
    >>> state = optimizer.init(x)
    >>> for _ in range(3):
    ...     updates, state = optimizer.update(-jnp.ones(1), state, x)
    ...     x = optax.apply_updates(x, updates)
    >>> print(x, sk.transforms.get_average(state))
    [3.] [2.]
    """
    power, start = checks.scalar("power", power), checks.scalar("start", start)
    decay = checks.scalar("decay", decay, "in (0, 1]")

    def init(params: Tree) -> AverageState:
        mean = devices.own_buffers(RunningMean.empty(tree.widen(split_complex(params))))
        return AverageState(jnp.zeros(2, jnp.uint32), tuple(vars(mean).values()))

    def update(updates: Tree, state: AverageState, params: Tree = None) -> tuple[Tree, Any]:
        x = tree.widen(checked_params("average", params, updates))
        count = Count(*state.count_words) + 1
        x, dtype = tree.add_scaled(x, 1.0, aligned(updates, x)), tree.dtype(x)
        k = count.to_float(dtype) - jnp.asarray(start, dtype)
        # Scaling the older weights down, and not the new one up, cannot overflow.
        fade = jnp.exp(jnp.asarray(power, dtype) * jnp.log1p(-1 / jnp.maximum(k, 2)))
        mean = RunningMean(*state.mean).discount(fade * jnp.asarray(decay, dtype))
        mean = tree.where(k <= 1, RunningMean.empty(x), mean).add(x)
        mean = tree.where(count.low % 64 == 0, mean.fold(), mean)
        fields = mean.centre, mean.excess, mean.settled, mean.recent
        return updates, AverageState(jnp.stack([count.high, count.low]), fields)

    return optax.GradientTransformation(init, update)


def get_average(state: Any) -> Tree:
    """The mean that `average` keeps, from anywhere inside an optimiser's state.

    It is in float32 at least, also for parameters in half precision.

    >>> print(sk.transforms.get_average(sk.transforms.average().init(jnp.ones(2))))
    [1. 1.]
    """
    cure = "Put sk.transforms.average() once, at the end of the chain"
    mean, read = RunningMean(*find(state, AverageState, "averages", cure).mean), RunningMean.read
    for _ in range(jnp.ndim(mean.settled)):
        read = jax.vmap(read)
    return join_complex(read(mean))
