"""What the two problems over a data set share: weights, batches and shards."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from sgdkit.core import devices, random, tree
from sgdkit.core.chunks import take
from sgdkit.core.count import Count
from sgdkit.core.devices import outside_user_mesh
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.problems.base import Problem
from sgdkit.problems.data import on_device, weights_of
from sgdkit.problems.sharded import Shards


class Gathered(NamedTuple):
    """A batch as the rows themselves, with their weights."""

    rows: tuple


class Examples(Problem):
    """A weighted mean over `size` examples. A batch is an array of row numbers."""

    weights: Any
    _weight_scale: Any  # the mean that the weights had before they were scaled to 1
    _order: Any  # in one chunk of a stream: the count at its first step, and each step's rows
    _mesh: Mesh | None = static()

    @property
    def size(self) -> int:
        """The number of examples, with any rows of weight 0 that even out the shards."""
        raise NotImplementedError

    def _weigh(self, weights: Any, dtype: Any = None) -> None:
        weights, scale = weights_of(weights, self.size, dtype)
        self._set(weights=weights, _weight_scale=scale)

    def _place(self, mesh: Mesh | None, *names: str) -> None:
        """Send these fields and the weights from the host to one device, or each its shard."""
        if mesh is None:
            self._set(**{name: on_device(getattr(self, name)) for name in (*names, "weights")})
        else:
            self._set(**vars(self._sharded(mesh)))

    def _sample(self, key: Array, size: int) -> Array:
        if self._mesh is None:
            return random.indices(key, self.size, size)
        length, each = self._shard_sizes(size)
        return self._on_devices(
            random.indices(key, length, each * self._mesh.size).reshape(-1, each)
        )

    def _batch_at(self, words: Array, count: Count, size: int, reshuffle: bool) -> Any:
        if self._order is not None:
            first, batches = self._order
            return take(batches, jnp.minimum(first.until(count), len(batches) - 1))
        if not reshuffle:
            return super()._batch_at(words, count, size, reshuffle)
        if self._mesh is None:
            return random.reshuffled(words, count, self.size, size)
        return self._on_devices(random.reshuffled(words, count, *self._shard_sizes(size))[None])

    def _shard_sizes(self, batch_size: int) -> tuple[int, int]:
        count = 1 if self._mesh is None else self._mesh.size
        return self.size // count, -(-batch_size // count)

    def _on_devices(self, local: Array) -> Array:
        """Row numbers, from a line of positions within its shard for each device."""
        length = self._shard_sizes(1)[0]
        return (local + jnp.arange(0, self.size, length, dtype=jnp.int32)[:, None]).ravel()

    @outside_user_mesh
    def _sharded(self, mesh: Mesh | None) -> Self:
        """This process's rows, as its part of a problem spread over the mesh."""
        if mesh is None or (mesh := devices.line_of(mesh)) == self._mesh:
            return self
        if self._mesh is not None or tree.is_traced(self):
            raise ValueError(
                "mesh: the problem is already sharded, or traced. Build it with mesh=."
            )
        shards = Shards(self.size, mesh, getattr(self, "_classes", None))
        rows = self._spread(shards)
        weights = shards.weights(self.weights, self._weight_scale, tree.dtype(rows))
        return self._replace(**rows, weights=weights, _weight_scale=None, _mesh=mesh)

    def _spread(self, shards: Shards) -> dict[str, Any]:
        raise NotImplementedError

    def _terms(self, x: Tree, batch: Array | None) -> Tree:
        """Each example's weighted gradient, as compactly as it can be stored."""
        raise NotImplementedError

    def _sum_terms(self, x: Tree, terms: Tree, batch: Array | None) -> Tree:
        """The sum of the gradients that `terms` stands for, shaped like `x`."""
        raise NotImplementedError

    def _grad_change(self, x: Tree, anchor: Tree, batch: Array) -> Tree:
        return tree.sub(self.grad(x, batch), self.grad(anchor, batch))

    def _with(self, name: str, value: Any) -> Self:
        if name != "weights":
            return super()._with(name, value)
        other = self._replace()
        other._weigh(value, self.weights.dtype)
        other._place(None)
        return other
