"""What the problems over a data set share: weights, batches and each example's gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from sgdkit.core import random, tree
from sgdkit.core.arrays import on_device
from sgdkit.core.chunks import take
from sgdkit.core.count import Count
from sgdkit.core.module import assign, checked_replace, static
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.data.intake import weights_of
from sgdkit.data.sharded import Shards
from sgdkit.data.sparse import Rows
from sgdkit.problems.base import Problem, Traits, sampling


class Gathered(NamedTuple):
    """A batch as the rows themselves, with their weights."""

    rows: tuple


class Keyed(NamedTuple):
    """A batch for a loss that is itself random."""

    rows: Any
    key_bits: Any


class Examples(Problem):
    """A weighted mean over `size` examples. A batch is row numbers, or rows of data."""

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
        assign(self, weights=weights, _weight_scale=scale)

    def full_loss(self, x: Tree) -> Array:
        return self.batch_loss(x, None)

    @sampling
    def sample(self, key: Array, batch_size: Any = 1) -> Array:
        if self._mesh is None:
            return random.indices(key, self.size, batch_size)
        length, each = _shard_sizes(self, batch_size)
        return _on_devices(
            self, random.indices(key, length, each * self._mesh.size).reshape(-1, each)
        )

    def _rows(self, batch: Any) -> Any:
        """The batch's data and weights, or with `None` all of them."""
        raise NotImplementedError

    def _as_batch(self, batch: Any) -> Any:
        array = isinstance(batch, jax.Array | np.ndarray)
        if isinstance(batch, Gathered | Keyed) or (
            array and batch.ndim == 1 and not tree.is_float(batch)
        ):
            return batch
        return self._from_data(batch)

    def _from_data(self, data: Tree) -> Any:
        """A batch from rows that are laid out like the problem's own."""
        raise NotImplementedError

    def _in_order(self, position: Array) -> Any:
        """The batch at this position of a stream's chunk."""
        return take(self._order[1], position)

    def _with_key(self, rows: Any, key: Array) -> Any:
        return rows

    def _spread(self, shards: Shards) -> dict[str, Any]:
        """The fields that hold rows, cut up for the devices."""
        raise NotImplementedError


def place(problem: Examples, mesh: Mesh | None, *names: str) -> None:
    """Send these fields and the weights from the host to one device, or each its shard."""
    if mesh is None:
        assign(problem, **{name: on_device(getattr(problem, name)) for name in (*names, "weights")})
    else:
        assign(problem, **vars(spread_rows(problem, mesh)))


@checked_replace.register
def _checked_replace(problem: Examples, name: str, value: Any) -> Any:
    if name != "weights":
        return checked_replace.dispatch(Problem)(problem, name, value)
    other = problem._replace()
    other._weigh(value, problem.weights.dtype)
    place(other, None)
    return other


def mesh_of_rows(problem: Problem) -> Mesh | None:
    return problem._mesh if isinstance(problem, Examples) else None


def weight_scale(problem: Examples) -> Any:
    """The mean that the weights had as the user gave them."""
    return problem._weight_scale


@outside_user_mesh
def spread_rows(problem: Problem, mesh: Mesh | None) -> Problem:
    """This process's rows, as its part of a problem spread over the mesh."""
    if mesh is None or (mesh := devices.line_of(mesh)) == mesh_of_rows(problem):
        return problem
    if not isinstance(problem, Examples):
        raise ValueError(
            f"mesh spreads rows, so it needs a FiniteSum or a LinearModel, not {problem}."
        )
    if problem._mesh is not None or tree.is_traced(problem):
        raise ValueError("mesh: the problem is already sharded, or traced. Build it with mesh=.")
    shards = Shards(problem.size, mesh, vars(problem).get("_classes"))
    rows = problem._spread(shards)
    weights = shards.weights(problem.weights, problem._weight_scale, tree.dtype(rows))
    return problem._replace(**rows, weights=weights, _weight_scale=None, _mesh=mesh)


def _shard_sizes(problem: Examples, batch_size: int) -> tuple[int, int]:
    count = 1 if problem._mesh is None else problem._mesh.size
    return problem.size // count, -(-batch_size // count)


def _on_devices(problem: Examples, local: Array) -> Array:
    """Row numbers, from a line of positions within its shard for each device."""
    starts = jnp.arange(0, problem.size, _shard_sizes(problem, 1)[0], dtype=jnp.int32)
    return (local + starts[:, None]).ravel()


def in_order(problem: Examples, first: Count, batches: Any) -> Examples:
    """For one chunk of a stream: the step with count `first` takes the first of these batches."""
    return problem._replace(_order=(first, batches))


def draw(problem: Problem, seed_bits: Array, count: Count, size: Any, reshuffle: bool) -> Any:
    """The batch of the step with this count."""
    if size == "full" or Traits.of(problem).deterministic:
        is_data = isinstance(problem, Examples)
        return problem._with_key(None, random.step_key(seed_bits, count)) if is_data else None  # type: ignore[attr-defined]
    if isinstance(problem, Examples) and problem._order is not None:
        first, batches = problem._order
        position = jnp.minimum(first.until(count), len(jax.tree.leaves(batches)[0]) - 1)
        return problem._with_key(problem._in_order(position), random.step_key(seed_bits, count))
    if not (reshuffle and isinstance(problem, Examples)):
        return problem.sample(random.step_key(seed_bits, count), size)
    positions = random.reshuffled(seed_bits, count, *_shard_sizes(problem, size))
    rows = positions if problem._mesh is None else _on_devices(problem, positions[None])
    return problem._with_key(rows, random.step_key(seed_bits, count))


def gather(problem: Problem, batch: Any) -> Any:
    """The batch with its rows fetched, where that spares a step the fetching."""
    if not is_a(problem, Examples) or mesh_of_rows(problem) is not None:
        return batch
    if isinstance(batch, Keyed):
        return batch._replace(rows=Gathered(problem._rows(batch.rows)))
    rows = problem._rows(batch)
    return batch if isinstance(rows[0], Rows) else Gathered(rows)
