"""The accelerated optimisers, whose parameters run ahead of their answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax

from sgdkit import kernels
from sgdkit.core import tree
from sgdkit.core.packing import join_complex
from sgdkit.core.tree import Tree
from sgdkit.penalties import Penalty
from sgdkit.penalties.base import check_pair, prox
from sgdkit.sets import Set
from sgdkit.transforms.base import Inputs, find, from_rule


class Behind(NamedTuple):
    iterate: Tree
    sums: Any = ()


def fista(
    learning_rate: Any, constraint: Set | None = None, penalty: Penalty | None = None
) -> optax.GradientTransformation:
    """x⁺ = P(y − αg); y ← x⁺ + k/(k+3) (x⁺ − x), as `sk.FISTA`.

    The parameters are y, where gradients are taken, and may leave the set. `get_iterate` reads the
    feasible x.

    >>> optimizer = sk.transforms.fista(1.0, sk.sets.NonNegative())
    >>> y = jnp.ones(2)
    >>> _, state = optimizer.update(jnp.array([3.0, -1.0]), optimizer.init(y), y)
    >>> print(sk.transforms.get_iterate(state))
    [0. 2.]
    """
    check_pair(penalty, constraint)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        x = prox(
            penalty,
            constraint,
            tree.add_scaled(inputs.x, -inputs.rate, inputs.updates),
            inputs.rate,
        )
        k = inputs.steps.to_float(inputs.rate.dtype)
        return tree.blend(x, inputs.memory.iterate, -k / (k + 3)), Behind(x)

    return from_rule("fista", learning_rate, rule, Behind)


def accelerated_sgd(
    learning_rate: Any, constraint: Set | None = None, penalty: Penalty | None = None
) -> optax.GradientTransformation:
    """`sk.AcceleratedSGD`, with weights a_k = learning_rate · (k+2)/2.

    The parameters are the points x where gradients are taken. `get_iterate` reads the answer y.

    >>> optimizer = sk.transforms.accelerated_sgd(1.0)
    >>> x = jnp.zeros(1)
    >>> _, state = optimizer.update(jnp.array([-3.0]), optimizer.init(x), x)
    >>> print(sk.transforms.get_iterate(state))
    [3.]
    """
    check_pair(penalty, constraint)

    def rule(inputs: Inputs) -> tuple[Tree, Any]:
        (y, (sums, lost)), k = inputs.memory, inputs.steps.to_float(inputs.rate.dtype)
        weight, following = inputs.rate * (k + 2) / 2, inputs.rate * (k + 3) / 2
        change = tree.map(jnp.multiply, inputs.updates, -weight)
        (point, total), lost = tree.add_compensated(sums, lost, (change, weight))
        v = prox(penalty, constraint, point, total)
        y = tree.blend(y, v, tree.ratio(weight, total))
        y = kernels.without_drift(constraint, y, kernels.drift_is_due(inputs.steps))
        ahead = tree.blend(y, v, tree.ratio(following, total + following))
        return ahead, Behind(y, ((point, total), lost))

    def begin(x: Tree) -> Any:
        zero = jnp.zeros((), tree.dtype(x))
        return Behind(x, ((x, zero), (tree.zeros(x), zero)))

    return from_rule("accelerated_sgd", learning_rate, rule, begin)


def get_iterate(state: Any) -> Tree:
    """The answer of `fista` or `accelerated_sgd`, from anywhere inside an optimiser's state.

    >>> print(sk.transforms.get_iterate(sk.transforms.fista(0.1).init(jnp.ones(2))))
    [1. 1.]
    """
    cure = "Only fista and accelerated_sgd keep one; for the others the parameters are the answer"
    return join_complex(find(state, Behind, "iterates", cure).iterate)
