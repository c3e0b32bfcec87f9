"""Variance-reduced gradients, for any optimiser after them in a chain."""

import inspect
import traceback
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.chunks import masked, take
from sgdkit.core.packing import node_kinds
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.control import update_when
from sgdkit.core.xla.platforms import full_precision
from sgdkit.methods.base import Method
from sgdkit.methods.table import first_occurrences
from sgdkit.methods.variance_reduced.saga import SAGA
from sgdkit.methods.variance_reduced.svrg import SVRG
from sgdkit.problems.base import Problem, check_problem
from sgdkit.problems.examples import Examples
from sgdkit.problems.per_example import example_gradients, sum_gradients
from sgdkit.transforms.base import checked_params


class Anchor(NamedTuple):
    point: Tree
    gradient: Tree
    left: Array  # steps before the next anchor


class Remembered(NamedTuple):
    gradients: Tree  # of each example
    mean: Tree
    left: Array  # steps before the mean is summed afresh


def svrg(problem: Problem, inner_steps: int | None = None) -> optax.GradientTransformationExtraArgs:
    """Replace a batch's gradient g by g − ∇f_batch(y) + ∇f(y), for an anchor y, as `sk.SVRG` does.

    Put it first in a chain, and call `update(g, state, params, batch=rows)` with the batch's row
    numbers. It uses the problem's loss and data, and not its penalty or set.

    Args:
        problem: A `FiniteSum` or a `LinearModel` with a smooth loss.
        inner_steps: How many steps an anchor lasts. By default, one epoch.

    >>> problem = sk.FiniteSum(lambda x, y: (x - y) ** 2 / 2, jnp.array([1.0, 3.0]))
    >>> reducer, x, rows = sk.transforms.svrg(problem), jnp.zeros(()), jnp.array([0])
    >>> print(reducer.update(problem.grad(x, rows), reducer.init(x), x, batch=rows)[0])
    -2.0
    """
    size = _checked_size(problem, SVRG())
    inner_steps = None if inner_steps is None else checks.integer("inner_steps", inner_steps)

    def init(params: Tree) -> Anchor:
        _check_place("svrg", params)
        return Anchor(devices.own_buffers(params), tree.zeros(params), jnp.int32(0))

    @full_precision
    def update(
        g: Tree, state: Anchor, params: Tree = None, *, batch: Any = None, **_: Any
    ) -> tuple:
        x, rows = checked_params("svrg", params, g), _checked_rows("svrg", batch)

        def refresh(state: Anchor) -> Anchor:
            gradient = tree.cast_like(problem.grad(x), state.gradient)
            return Anchor(x, gradient, jnp.int32(inner_steps or -(-size // len(rows))))

        state = update_when(state.left == 0, refresh, state)
        correction = tree.sub(state.gradient, problem.grad(state.point, rows))
        return tree.add_scaled(g, 1.0, correction), state._replace(left=state.left - 1)

    return optax.GradientTransformationExtraArgs(init, update)


def saga(problem: Problem) -> optax.GradientTransformationExtraArgs:
    """Replace a batch's gradient g by g − (its examples' last gradients) + (the mean of all those).

    It is called like `svrg`. The state holds a gradient for each example, which for a `LinearModel`
    is one number for each class.

    >>> problem = sk.FiniteSum(lambda x, y: (x - y) ** 2 / 2, jnp.array([1.0, 3.0]))
    >>> reducer, x, rows = sk.transforms.saga(problem), jnp.zeros(()), jnp.array([0])
    >>> print(reducer.update(problem.grad(x, rows), reducer.init(x), x, batch=rows)[0])
    -2.0
    """
    size = _checked_size(problem, SAGA())

    @full_precision
    def init(params: Tree) -> Remembered:
        _check_place("saga", params)
        return Remembered(
            example_gradients(problem, params, None), tree.zeros(params), jnp.int32(0)
        )

    @full_precision
    def update(
        g: Tree, state: Remembered, params: Tree = None, *, batch: Any = None, **_: Any
    ) -> tuple:
        x, rows = checked_params("saga", params, g), _checked_rows("saga", batch)
        table = state.gradients

        def refresh(old: tuple) -> tuple:
            total = sum_gradients(problem, x, table, None)
            return tree.map(lambda _, t: t / size, old[0], total), jnp.int32(
                max(size // len(rows), 1024)
            )

        mean, left = update_when(state.left == 0, refresh, state[1:])
        old, new = jax.tree.map(lambda v: take(v, rows), table), example_gradients(problem, x, rows)
        g = tree.add_scaled(g, -1 / len(rows), sum_gradients(problem, x, old, rows))
        once = first_occurrences(rows, size)
        change = jax.tree.map(lambda new, old: masked(new - old, once), new, old)
        table = jax.tree.map(lambda table, new: table.at[rows].set(new), table, new)
        moved = tree.add_scaled(mean, 1 / size, sum_gradients(problem, x, change, rows))
        return tree.add_scaled(g, 1.0, mean), Remembered(table, moved, left - 1)

    return optax.GradientTransformationExtraArgs(init, update)


def _checked_size(problem: Problem, method: Method) -> int:
    check_problem(problem)
    method.check(problem, None)
    return cast(Examples, problem).size


def _check_place(name: str, params: Tree) -> None:
    """Refuse a place in which the gradient is not that of one batch and of all the parameters."""
    checks.real_only(name, params, f"Use sk.{name.upper()}")
    # MultiSteps leaves no mark on what it passes, so only the caller shows that it is there.
    callers = (frame.f_code for frame, _ in traceback.walk_stack(inspect.currentframe()))
    if optax.MultiSteps.init.__code__ in callers:
        trouble, outer = "the mean gradient of several batches", "MultiSteps(optimizer, k)"
    elif optax.MaskedNode.__name__ in node_kinds(params):
        trouble, outer = "only some of the parameters", "multi_transform(...) or optax.masked(...)"
    else:
        return
    raise ValueError(
        f"{name} must come first, but here it would get {trouble}. Write "
        f"optax.chain(sk.transforms.{name}(problem), optax.{outer})."
    )


def _checked_rows(name: str, batch: Any) -> Array:
    if not isinstance(batch, jax.Array | np.ndarray) or batch.ndim != 1 or tree.is_float(batch):
        raise ValueError(
            f"{name} needs the batch's row numbers: call update(grads, state, params, batch=rows)."
        )
    return jnp.asarray(batch)
