"""The mean of a loss over the rows of a data set."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import checks, devices, tree
from sgdkit.core.chunks import masked, sum_over_rows
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.problems import sharded
from sgdkit.problems.base import Problem, as_scalar
from sgdkit.problems.constants import Constants
from sgdkit.problems.data import as_arrays
from sgdkit.problems.examples import Examples, Gathered


class FiniteSum(Examples):
    """Minimise the mean of `loss(x, example)` over the leading axis of the pytree `data`.

    Args:
        loss: Returns one number for one example.
        data: Arrays with one row for each example.
        weights: One for each example, for a weighted mean.
        mesh: Spread the rows over these devices. Each process gives only its own rows.

    >>> problem = sk.FiniteSum(lambda x, y: (x - y) ** 2, jnp.array([1.0, 3.0]))
    >>> print(problem.value(2.0))
    1.0
    """

    loss: Callable = static()
    data: Tree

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
    ) -> None:
        checks.function("loss", loss, "loss(x, example)")
        if (spread := sharded.mesh_of(data)) is not None:
            mesh, (data, weights) = mesh or spread, sharded.own_rows((data, weights))
        self._set(loss=loss, data=checked_rows("data", data), _order=None, _mesh=None)
        self._weigh(weights)
        Problem.__init__(self, penalty, constraint, constants)
        self._place(mesh, "data")

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def _rows(self, batch: Array | None) -> tuple[Tree, Array | None]:
        if isinstance(batch, Gathered):
            return batch.rows
        rows = self.data, self.weights
        return rows if batch is None else sharded.take_rows(rows, batch, self._mesh)

    def _gather(self, batch: Array) -> Any:
        return Gathered(self._rows(batch)) if self._mesh is None else batch

    def _spread(self, shards: sharded.Shards) -> dict[str, Any]:
        return {"data": jax.tree.map(shards.spread, self.data)}

    def _one(self, x: Tree, row: tuple) -> Array:
        example, weight = row
        value = as_scalar("loss", self.loss(x, example), x)
        return value if weight is None else value * weight.astype(value.dtype)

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
        return masked(jax.vmap(self._one, (None, 0))(x, rows), fresh).sum()

    def _loss(self, x: Tree, batch: Any) -> Array:
        return self._mean(lambda rows, fresh: self._total(x, rows, fresh), batch)

    def _value_and_grad(self, x: Tree, batch: Any) -> tuple[Array, Tree]:
        def part(rows: tuple, fresh: Array | None) -> tuple[Array, list]:
            value, g = tree.value_and_grad(lambda x: self._total(x, rows, fresh), x)
            return value, tree.floats(tree.widen(g))

        value, g = self._mean(part, batch)
        return value, tree.with_floats(x, g)

    def _terms(self, x: Tree, batch: Array | None) -> Tree:
        def one(row: tuple) -> list:
            return tree.floats(tree.widen(tree.grad(lambda x: self._one(x, row), x)))

        return jax.vmap(one)(self._rows(batch))

    def _sum_terms(self, x: Tree, terms: Tree, batch: Array | None) -> Tree:
        return tree.with_floats(x, [leaf.sum(0) for leaf in terms])

    def _cost(self, x: Tree, batch_size: int | str) -> float:
        rows = self.size if isinstance(batch_size, str) else batch_size
        return 4.0 * rows * max(tree.size(x), tree.size(self.data) / self.size)


def checked_rows(name: str, data: Tree) -> Tree:
    """A pytree of finite arrays with the same, positive, number of rows."""
    if type(data) is list and tree.is_number_list(data):
        data = np.asarray(data)
    data = jax.tree.map(
        lambda leaf: np.asarray(leaf) if type(leaf) is list else leaf,
        data,
        is_leaf=lambda node: type(node) is list and tree.is_number_list(node),
    )
    data = jax.tree.map(_in_working_dtype, as_arrays(data))
    leaves = [(name + jax.tree_util.keystr(p), v) for p, v in jax.tree.leaves_with_path(data)]
    for label, leaf in leaves or [(name, None)]:
        if leaf is None or jnp.ndim(leaf) == 0 or len(leaf) == 0:
            raise ValueError(f"{label} has no rows. Give arrays with one row for each example.")
        if len(leaf) != len(leaves[0][1]):
            raise ValueError(
                f"{label} has {len(leaf)} rows, but {leaves[0][0]} has {len(leaves[0][1])}: row "
                f"{min(len(leaf), len(leaves[0][1]))} is the first without a partner."
            )
        checks.finite_rows(label, leaf)
    return data


def _in_working_dtype(leaf: Any) -> Any:
    """So that the checks see what the device will: 1e39 is infinite in float32."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    with np.errstate(over="ignore"):
        return leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype), copy=False)
