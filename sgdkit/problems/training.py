"""Training a model that has a state of its own, and draws random numbers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, random
from sgdkit.core.checks import as_scalar
from sgdkit.core.chunks import take
from sgdkit.core.count import Count
from sgdkit.core.module import assign, describe, static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.data.intake import as_arguments, checked_rows, shaped_like
from sgdkit.problems.base import Problem, sampling, set_up
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.examples import Examples, Gathered, Keyed, place

VALUE_BATCH, _VALUE_BATCHES = 128, 4


class Model(NamedTuple):
    params: Tree
    model_state: Tree


class Training(Examples):
    """Minimise the mean of a loss that sees a whole batch, a model state and a fresh key.

    The start is the pair `(params, model_state)`, and a result has `.x` and `.model_state`. Only
    the float arrays in `params` are optimised. The model state is always that after the last step,
    also beside an averaged or best `x`, so the default output is the last iterate.

    `value` is the loss in training mode on at most 512 evenly spaced rows, with a fixed key. To
    compare models, give `sweep` a metric on held-out data.

    Args:
        loss: `loss(params, model_state, batch, key, *args)` returns `(value, model_state)`.
        data: Arrays with one row for each example. `batch` has the same structure.
        args: Further arguments of the loss. They can be swept, as `"problem.args.0"`.

    >>> def loss(w, seen, batch, key):
    ...     return jnp.mean((w - batch) ** 2), seen + len(batch)
    >>> solution = sk.solve(sk.Training(loss, jnp.ones(8)), sk.SGD(0.5, 4), x0=(0.0, 0), steps=3)
    >>> print(solution.x, solution.model_state)
    1.0 12
    """

    loss: Callable = static()
    data: Tree
    args: tuple
    _held: tuple | None  # inside a run, the model state; x is then the parameters alone

    has_exact_gradient = False  # type: ignore[assignment]
    _takes_complex = True
    _has_single_examples = False

    def __init__(
        self,
        loss: Callable,
        data: Tree,
        args: Any = (),
        *,
        penalty: Any = None,
        constraint: Any = None,
        constants: Constants | None = None,
    ) -> None:
        checks.function("loss", loss, "loss(params, model_state, batch, key)")
        assign(self, loss=loss, data=checked_rows("data", data), args=as_arguments(args))
        assign(self, _held=None, _order=None, _mesh=None)
        self._weigh(None)
        set_up(self, penalty, constraint, constants)
        place(self, None, "data")

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @sampling
    def sample(self, key: Array, batch_size: Any = 1) -> Keyed:
        return self._with_key(random.indices(key, self.size, batch_size), key)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        return self._apply(x, batch)[0]

    def full_loss(self, x: Tree) -> Array:
        size = min(self.size, VALUE_BATCH)
        count = min(self.size // size, _VALUE_BATCHES)
        rows = np.linspace(0, self.size - 1, size * count).round().astype(np.int32)
        bits = np.arange(2 * count, dtype=np.uint32).reshape(count, 2)
        return lax.map(
            lambda batch: self.batch_loss(x, batch), Keyed(rows.reshape(size, count).T, bits)
        ).mean()

    def _split(self, start: Tree) -> tuple[Problem, Tree]:
        if isinstance(start, Model):
            return with_model_state(self, start.model_state), start.params
        return self, start

    def _apply(self, x: Tree, batch: Keyed) -> tuple[Array, Tree]:
        if self._held is None:
            raise ValueError(
                "A Training's gradient needs the model state. Take steps with method.step, or "
                "differentiate your loss itself."
            )
        key = jax.random.wrap_key_data(batch.key_bits, impl="threefry2x32")
        state, rows = self._held[0], self._rows(batch.rows)[0]
        result = self.loss(unpack(x), unpack(state), rows, key, *self.args)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise TypeError(
                f"loss must return (value, model_state), but returned {describe(result)}. A model "
                "with no state returns (value, None)."
            )
        return as_scalar("loss", result[0], x), _like_before(pack(result[1]), state)

    def _rows(self, batch: Any) -> tuple:
        if isinstance(batch, Gathered):
            return batch.rows
        return (jax.tree.map(lambda leaf: take(leaf, batch), self.data),)

    def _with_key(self, rows: Array, key: Array) -> Keyed:
        return Keyed(rows, jax.random.key_data(key)[-2:])

    def _as_batch(self, batch: Any) -> Keyed:
        if isinstance(batch, Keyed):
            return batch
        return Keyed(Gathered((shaped_like(self.data, batch),)), None)

    def _as_start(self, x0: Tree) -> Tree:
        if self._held is not None:
            return super()._as_start(x0)
        if not (isinstance(x0, tuple) and len(x0) == 2):
            raise ValueError(
                "A Training starts from the pair (params, model_state), as x0 or from init(key). "
                "For a model with no state, give (params, None)."
            )
        return Model(super()._as_start(x0[0]), jax.tree.map(jnp.asarray, pack(x0[1])))

    def _spread(self, shards: Any) -> dict[str, Any]:
        raise ValueError(
            "mesh cannot spread a Training's rows. Give it to sweep, to spread the runs."
        )


def _like_before(new: Tree, old: Tree) -> Tree:
    shapes = [
        {
            jax.tree_util.keystr(path): jnp.shape(leaf)
            for path, leaf in jax.tree.leaves_with_path(state)
        }
        for state in (old, new)
    ]
    if shapes[0] != shapes[1] or jax.tree.structure(new) != jax.tree.structure(old):  # type: ignore[operator]
        name = min(dict(shapes[0].items() ^ shapes[1].items()), default="")
        before, after = (one.get(name, "absent") for one in shapes)
        change = f"from {before} to {after}" if before != after else "its structure"
        raise ValueError(
            f"loss must return a model_state like the one it was given, but model_state{name} "
            f"changed {change}. Create the whole state in init."
        )
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), new, old)


def with_model_state(problem: Problem, model_state: Tree) -> Problem:
    """The problem as a function of the parameters alone."""
    return problem._replace(_held=(model_state,)) if isinstance(problem, Training) else problem


def model_state_of(problem: Problem) -> Tree:
    return problem._held[0] if isinstance(problem, Training) and problem._held else None


def with_fresh_key(batch: Any, count: Count) -> Any:
    """A batch of the user's own rows takes its key from the step's count."""
    if isinstance(batch, Keyed) and batch.key_bits is None:
        return batch._replace(key_bits=random.fold(random.seed_bits(0), count))
    return batch


def next_model_state(problem: Problem, x: Tree, batch: Any) -> Tree:
    """XLA shares this forward pass with that of the gradient."""
    if not isinstance(problem, Training) or not jax.tree.leaves(model_state_of(problem)):
        return model_state_of(problem)
    with jax.named_scope("minibatch_gradient"):
        return problem._apply(x, batch)[1]
