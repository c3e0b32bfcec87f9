"""Turning a rule that gives the next parameters into an optax transformation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from sgdkit import schedules
from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.packing import join_complex, split_complex
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.platforms import full_precision


class RuleState(NamedTuple):
    """`count` is a 64-bit step count, as its high and low words."""

    count_words: Array
    memory: Any

    @property
    def steps(self) -> Count:
        return Count(self.count_words[0], self.count_words[1])


class Inputs(NamedTuple):
    """What a rule sees. `x` and `updates` are in working precision."""

    x: Tree
    updates: Tree
    rate: Array
    steps: Count
    memory: Any


def from_rule(
    name: str,
    learning_rate: Any,
    rule: Callable[[Inputs], tuple[Tree, Any]],
    begin: Callable[[Tree], Any] = lambda x: (),
    widened: bool = True,
) -> optax.GradientTransformation:
    """`begin` makes the first memory from the parameters, in working precision if `widened`."""
    rate = schedules.as_step_size("learning_rate", learning_rate)
    if rate is None or isinstance(rate, schedules.Polyak):
        raise TypeError(f"learning_rate must be a number or a schedule, not {learning_rate!r}.")

    def init(params: Tree) -> RuleState:
        x = split_complex(params)
        memory = devices.own_buffers(begin(tree.widen(x) if widened else x))
        return RuleState(jnp.zeros(2, jnp.uint32), memory)

    def update(updates: Tree, state: RuleState, params: Tree = None) -> tuple[Tree, RuleState]:
        params = checked_params(name, params, updates)
        x, steps = tree.widen(params), state.steps
        inputs = Inputs(
            x,
            aligned(updates, x),
            schedules.step_at(rate, steps, tree.dtype(x)),
            steps,
            state.memory,
        )
        new, memory = full_precision(rule)(inputs) if tree.size(x) else (x, state.memory)
        steps = steps + 1
        return towards(params, new), RuleState(jnp.stack([steps.high, steps.low]), memory)

    return optax.GradientTransformation(init, update)


def checked_params(name: str, params: Tree, updates: Tree) -> Tree:
    """The parameters, less the functions, keys and settings of an Equinox model, as reals."""
    if params is None:
        raise ValueError(f"{name} needs the parameters: call update(updates, state, params).")

    def pick(leaf: Any, update: Any) -> Any:
        numeric = hasattr(leaf, "dtype") and not tree.is_key(leaf)
        return leaf if numeric or update is not None else None

    return split_complex(jax.tree.map(pick, params, updates))


def find(state: Any, kind: type, name: str, cure: str) -> Any:
    """The one node of this kind in an optimiser's state."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    found = [node for node in nodes if isinstance(node, kind)]
    if len(found) != 1:
        raise ValueError(
            f"state holds {len(found)} {name}, not one. {cure}. If there are several, pass the "
            "part of the state that holds the one you want."
        )
    return found[0]


def aligned(updates: Tree, x: Tree) -> Tree:
    """`updates` with the leaves of `x` wherever those are not floats."""

    def pick(leaf: Any, update: Any) -> Any:
        if not tree.is_float(leaf):
            return leaf
        return jnp.zeros_like(leaf) if update is None else jnp.asarray(update, leaf.dtype)

    return jax.tree.map(pick, x, split_complex(updates))


def towards(params: Tree, new: Tree) -> Tree:
    """The updates that take `params` to `new`, to the rounding of one addition."""

    def difference(old: Any, new: Any) -> Array:
        if not tree.is_float(old):
            return jnp.zeros_like(old)
        return (new - jnp.asarray(old, new.dtype)).astype(jnp.result_type(old))

    return join_complex(jax.tree.map(difference, params, new))
