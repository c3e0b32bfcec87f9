"""The mean of a loss over the rows of a data set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.arrays import checked_rows
from sgdkit.core.checks import as_scalar
from sgdkit.core.chunks import along_rows, masked, sum_over_rows
from sgdkit.core.module import assign, static
from sgdkit.core.packing import unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.data import sharded
from sgdkit.data.intake import as_arguments, shaped_like
from sgdkit.problems.base import set_up
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.examples import Examples, Gathered, place


class FiniteSum(Examples):
    """Minimise the mean of `loss(x, example)` over the leading axis of the pytree `data`.

    Args:
        loss: Returns one number for one example.
        data: Arrays with one row for each example.
        weights: One for each example, for a weighted mean.
        mesh: Spread the rows over these devices. Each process gives only its own rows.
        args: Further arguments, for `loss(x, example, *args)`. They can be swept.

    >>> problem = sk.FiniteSum(lambda x, y: (x - y) ** 2, jnp.array([1.0, 3.0]))
    >>> print(problem.value(2.0))
    1.0
    """

    loss: Callable = static()
    data: Tree
    args: tuple | None = None

    _takes_complex = True

    def __init__(
        self,
        loss: Callable,
        data: Tree,
        weights: Any = None,
        *,
        penalty: Any = None,
        constraint: Any = None,
        constants: Constants | None = None,
        mesh: Any = None,
        args: Any = (),
    ) -> None:
        checks.function("loss", loss, "loss(x, example)")
        if (spread := sharded.mesh_of(data)) is not None:
            mesh, (data, weights) = mesh or spread, sharded.own_rows((data, weights))
        assign(self, loss=loss, data=checked_rows("data", data), _order=None, _mesh=None)
        assign(self, args=as_arguments(args) or None)
        self._weigh(weights)
        set_up(self, penalty, constraint, constants)
        place(self, mesh, "data")

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def _rows(self, batch: Array | None) -> tuple[Tree, Array | None]:
        if isinstance(batch, Gathered):
            return batch.rows
        rows = self.data, self.weights
        return rows if batch is None else sharded.take_rows(rows, batch, self._mesh)

    def _every_example(self) -> np.ndarray | None:
        if self._mesh is not None:
            return None
        return np.linspace(0, self.size - 1, min(self.size, 2**14)).round().astype(np.int32)

    def _from_data(self, data: Tree) -> Gathered:
        return Gathered((shaped_like(self.data, data), None))

    def _spread(self, shards: sharded.Shards) -> dict[str, Any]:
        return {"data": jax.tree.map(shards.spread, self.data)}

    def _weighted(self, x: Tree, row: tuple) -> Array:
        example, weight = row
        value = as_scalar("loss", self.loss(unpack(x), example, *self.args or ()), x)
        return (
            value
            if weight is None
            else jnp.where(weight > 0, value * weight.astype(value.dtype), 0)
        )

    def _one(self, x: Tree, row: tuple) -> Array:
        return self._weighted(_frozen_unless(row[1], x), row)

    def _mean(self, fn: Callable, batch: Array | None) -> Tree:
        def summed(rows: tuple) -> Tree:
            return jax.lax.psum(sum_over_rows(fn, rows, 2048), devices.AXIS)

        rows = self._rows(batch)
        if self._mesh is None:
            total = sum_over_rows(fn, rows, 2048)
        else:
            total = devices.on_each(summed, self._mesh, devices.SPLIT, devices.WHOLE)(rows)
        return jax.tree.map(lambda leaf: leaf / len(jax.tree.leaves(rows)[0]), total)

    def _total(self, x: Tree, rows: tuple, fresh: Array | None) -> Array:
        examples, weights = rows
        if weights is not None:  # A row of weight 0 may overflow, so one that counts stands in.
            heaviest, x = weights.argmax(), _frozen_unless(weights.max(), x)
            examples = jax.tree.map(
                lambda v: jnp.where(along_rows(weights, v) > 0, v, v[heaviest][None]), examples
            )
        return masked(jax.vmap(self._weighted, (None, 0))(x, (examples, weights)), fresh).sum()

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        return self._mean(lambda rows, fresh: self._total(x, rows, fresh), batch)

    def value_and_grad(self, x: Tree, batch: Any = None) -> tuple[Array, Tree]:
        def part(rows: tuple, fresh: Array | None) -> tuple[Array, list]:
            value, g = tree.value_and_grad(lambda x: self._total(x, rows, fresh), x)
            return value, tree.floats(tree.widen(g))

        value, g = self._mean(part, batch)
        return value, tree.with_floats(x, g)


def _frozen_unless(weight: Array | None, x: Tree) -> Tree:
    """At a weight of 0 the gradient is 0, even where the loss's own is not finite."""
    return x if weight is None else tree.where(weight > 0, x, jax.lax.stop_gradient(x))
