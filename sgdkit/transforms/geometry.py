"""A projection or a prox, after any optimiser."""

from typing import Any

import optax

from sgdkit.core import checks, tree
from sgdkit.core.tree import Tree
from sgdkit.penalties import Penalty
from sgdkit.penalties.base import check_pair
from sgdkit.penalties.base import prox as joint_prox
from sgdkit.sets import Set
from sgdkit.transforms.base import Inputs, aligned, checked_params, from_rule, towards


def project(set: Set) -> optax.GradientTransformation:
    """Change the updates u so that x + u is P(x + u), the projection on the set.

    >>> import optax
    >>> optimizer = optax.chain(optax.sgd(1.0), sk.transforms.project(sk.sets.NonNegative()))
    >>> x = jnp.array([1.0, 3.0])
    >>> updates, _ = optimizer.update(jnp.array([2.0, 2.0]), optimizer.init(x), x)
    >>> print(optax.apply_updates(x, updates))
    [0. 1.]
    """
    checks.instance("set", set, Set, "sk.sets.L2Ball(1.0)")

    def update(updates: Tree, state: Any, params: Tree = None) -> tuple[Tree, Any]:
        params = checked_params("project", params, updates)
        x = tree.widen(params)
        moved = tree.add_scaled(x, 1.0, aligned(updates, x))
        return towards(params, joint_prox(None, set, moved, 1.0) if tree.size(x) else x), state

    return optax.GradientTransformation(optax.init_empty_state, update)


def prox(
    penalty: Penalty, learning_rate: Any, constraint: Set | None = None
) -> optax.GradientTransformation:
    """Change the updates u so that x + u is the prox of x + u, with step `learning_rate`.

    It is right only after a plain gradient step of the same rate: `optax.sgd` with no momentum.
    After momentum or Adam it solves a problem with another strength; use `momentum` or `adam` with
    their `penalty` instead.

    For a set as well, pass it here: chaining `prox` and `project` is not their joint prox.

    >>> import optax
    >>> optimizer = optax.chain(optax.sgd(1.0), sk.transforms.prox(sk.penalties.L1(2.0), 1.0))
    >>> x = jnp.array([1.0, 3.0])
    >>> updates, _ = optimizer.update(jnp.zeros(2), optimizer.init(x), x)
    >>> print(optax.apply_updates(x, updates))
    [0. 1.]
    """
    checks.instance("penalty", penalty, Penalty, "sk.penalties.L1(0.1)")
    check_pair(penalty, constraint)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        return joint_prox(
            penalty, constraint, tree.add_scaled(inputs.x, 1.0, inputs.updates), inputs.rate
        ), ()

    return from_rule("prox", learning_rate, rule)
