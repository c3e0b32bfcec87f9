"""A few of a stream's rows, kept as a problem whose curvature can be measured after the run."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.checks import unmasked
from sgdkit.core.tree import Tree
from sgdkit.data.sparse import is_sparse
from sgdkit.losses import Loss
from sgdkit.problems.base import Problem
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear.model import LinearModel

_ROWS, _BYTES = 4096, 2**24


class Sample:
    """The first rows of `data`. Read the stream as `.data`, since it may be good for one pass."""

    def __init__(self, data: Any) -> None:
        self._batches: list[Tree] = []
        self._rows = self._bytes = 0
        leaves = jax.tree.leaves(data, lambda node: not jax.tree_util.is_tree_node(type(node)))
        if type(data) is not list and all(hasattr(leaf, "shape") for leaf in leaves):
            self.data = data
            data = jax.tree.map(lambda leaf: leaf.tocsr() if is_sparse(leaf) else leaf, data)
            while self._rows < min(leaf.shape[0] for leaf in leaves) and not self._is_full:
                self._keep(jax.tree.map(lambda leaf: leaf[self._rows : self._rows + 256], data))
        else:
            self.data = self._watched(data)

    @property
    def _is_full(self) -> bool:
        return self._rows >= _ROWS or self._bytes >= _BYTES

    def _watched(self, batches: Iterable) -> Iterator:
        for batch in batches:
            if not self._is_full:
                self._keep(batch)
            yield batch

    def _keep(self, batch: Tree) -> None:
        # A loader may fill the same buffer again.
        batch = jax.tree.map(
            lambda leaf: leaf.tocsr(True) if is_sparse(leaf) else np.array(unmasked("data", leaf)),
            batch,
        )
        leaves = jax.tree.leaves(batch)
        self._batches.append(batch)
        self._rows += leaves[0].shape[0]
        self._bytes += sum((leaf.data if is_sparse(leaf) else leaf).nbytes for leaf in leaves)

    def problem(self, loss: Any, x: Tree, options: dict) -> Problem | None:
        """On these rows; `None` if they are so few that some direction of `x` would seem flat."""
        if self._rows < 4 * tree.size(x):
            return None
        rows, penalty = jax.tree.map(_joined, *self._batches), options.get("penalty")
        if not isinstance(loss, Loss):
            return FiniteSum(loss, rows, penalty=penalty, args=options.get("args", ()))
        intercept, classes = options.get("intercept", False), options.get("classes")
        if loss.task != "regression" and classes is None:
            # The stream's classes are not known here, and these rows may lack one.
            count = 2 if loss.task == "binary" else jax.tree.leaves(x)[0].shape[1]
            if len(np.unique(rows[1])) != count:
                return None
        return LinearModel(rows[0], rows[1], loss, intercept, penalty=penalty, classes=classes)


def _joined(*leaves: Any) -> Any:
    if not is_sparse(leaves[0]):
        return np.concatenate(leaves)
    import scipy.sparse  # Importing it takes longer than all of sgdkit.

    return scipy.sparse.vstack(leaves, "csr")
