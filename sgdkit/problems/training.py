"""Training a model that has a state of its own, and draws random numbers."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, random, tree
from sgdkit.core.arrays import checked_rows, on_device
from sgdkit.core.checks import as_scalar
from sgdkit.core.chunks import entry, take
from sgdkit.core.count import Count
from sgdkit.core.logs import as_logs
from sgdkit.core.module import assign, describe, static
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import T
from sgdkit.data.intake import as_arguments, shaped_like
from sgdkit.problems.base import Problem, fetched, loss_of, set_up
from sgdkit.problems.bounds.constants import Constants
from sgdkit.problems.examples import Examples, Gathered, Keyed, place
from sgdkit.sweeps.loaders import is_loader

VALUE_BATCH, VALUE_ROWS = 128, 512


class Model(NamedTuple):
    params: Tree
    model_state: Tree


class Forward(NamedTuple):
    """What the loss gave for one batch."""

    value: Array
    model_state: Tree
    logs: dict[str, Array]


class Loaded(NamedTuple):
    """A batch from a loader, as its position in the chunk at hand."""

    position: Array


class Training(Examples):
    """Minimise the mean of a loss that sees a whole batch, a model state and a fresh key.

    The start is the pair `(params, model_state)`, and a result has `.x` and `.model_state`. Only
    the float arrays in `params` are optimised. The model state is always that after the last step,
    also beside an averaged or best `x`, so the default output is the last iterate.

    `value` is the loss in training mode on at most 512 evenly spaced rows, with fixed keys. A run
    takes them in batches of its method's size, or with `"full"` takes all the rows. The history is
    the mean of the steps' own losses between records, and ends with `value`. To compare models,
    give `sweep` a metric on held-out data.

    Args:
        loss: `loss(params, model_state, batch, key, *args)` returns `(value, model_state)`. It may
            return a third item, a dict of numbers to log, whose means join the result's `metrics`.
        data: Arrays with one row for each example; `batch` has the same structure. Or a loader: an
            iterable of batches that is no list or tuple, or a function of the first step that
            returns one. `value` is then taken on its first batches.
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
    # Inside a run: the model state, so that x is the parameters alone; and the method's batch size.
    _model_state: tuple | None = dataclasses.field(default=None, kw_only=True)
    _batch_size: int | str | None = static(default=None, kw_only=True)
    _loader: Any = static(default=None, kw_only=True)

    _passes = None  # during a step, a list that keeps what each forward pass gave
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
        loader, data = (data, None) if is_loader(data) else (None, checked_rows("data", data))
        assign(self, loss=loss, data=data, args=as_arguments(args), _loader=loader)
        assign(self, weights=None, _weight_scale=None, _order=None, _mesh=None)
        set_up(self, penalty, constraint, constants)
        place(self, None, "data")

    @property
    def size(self) -> int:
        if self._loader is not None:
            raise ValueError(
                "A Training with a loader has no rows of its own. Run it with solve or sweep, or "
                "pass your batches to method.step."
            )
        return len(jax.tree.leaves(self.data)[0])

    def sample(self, key: Array, batch_size: Any = 1) -> Keyed:
        if isinstance(batch_size, str):
            checks.choice("batch_size", batch_size, ["full"])
            return self._with_key(None, key)
        size = checks.integer("batch_size", batch_size)
        return self._with_key(random.indices(key, self.size, size), key)

    def batch_loss(self, x: Tree, batch: Any) -> Array:
        return self._apply(x, batch)[0]

    def full_loss(self, x: Tree) -> Array:
        if self._batch_size == "full":
            return self.batch_loss(x, Keyed(None, np.arange(2, dtype=np.uint32)))
        rows, shares = _value_batches(self.size, self._batch_size)
        bits = np.arange(2 * len(rows), dtype=np.uint32).reshape(-1, 2)
        losses = lax.map(lambda batch: self.batch_loss(x, batch), Keyed(rows, bits))
        return (losses * shares.astype(losses.dtype)).sum()

    def value_and_grad(self, x: Tree, batch: Any = None) -> tuple[Array, Tree]:
        if batch is None:
            return super().value_and_grad(x)

        def forward(floats: list) -> tuple[Array, Forward]:
            result = self._apply(tree.with_floats(x, floats), batch)
            return result.value, result

        slopes, result = jax.grad(forward, has_aux=True)(tree.floats(x))
        if self._passes is not None:
            self._passes.append((_trace_state(), jax.tree.leaves(x), batch, result))
        return result.value, tree.with_floats(x, slopes)

    def _split(self, start: Tree) -> tuple[Problem, Tree]:
        if isinstance(start, Model):
            return with_model_state(self, start.model_state), start.params
        return self, start

    def _apply(self, x: Tree, batch: Keyed) -> Forward:
        if self._model_state is None:
            raise ValueError(
                "A Training's gradient needs the model state. Take steps with method.step, or "
                "differentiate your loss itself."
            )
        key = jax.random.wrap_key_data(batch.key_bits, impl="threefry2x32")
        state, rows = self._model_state[0], self._rows(batch.rows)[0]
        result = self.loss(unpack(x), unpack(state), rows, key, *self.args)
        if not (isinstance(result, tuple) and len(result) in (2, 3)):
            raise TypeError(
                f"loss must return (value, model_state), but returned {describe(result)}. A model "
                "with no state returns (value, None)."
            )
        logs = as_logs("loss", result[2]) if len(result) == 3 else {}
        return Forward(as_scalar("loss", result[0], x), _like_before(pack(result[1]), state), logs)

    def _rows(self, batch: Any) -> tuple:
        if isinstance(batch, Gathered):
            return batch.rows
        if isinstance(batch, Loaded):
            return (jax.tree.map(lambda leaf: entry(leaf, batch.position), self._order[1]),)
        return (self.data if batch is None else jax.tree.map(lambda v: take(v, batch), self.data),)

    def _in_order(self, position: Array) -> Loaded:
        return Loaded(position)

    def _with_key(self, rows: Any, key: Array) -> Keyed:
        return Keyed(rows, jax.random.key_data(key)[-2:])

    def _as_batch(self, batch: Any) -> Keyed:
        if isinstance(batch, Keyed):
            return batch
        rows = on_device(batch, "batch") if self.data is None else shaped_like(self.data, batch)
        return Keyed(Gathered((rows,)), None)

    def _as_start(self, x0: Tree) -> Tree:
        if self._model_state is not None:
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


def _value_batches(size: int, batch_size: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each batch's rows, and its share of the value, so that all the fixed rows count alike."""
    usual = min(size, VALUE_BATCH)
    count, length = min(size - size % usual, VALUE_ROWS), batch_size or usual
    rows = np.linspace(0, size - 1, count).round().astype(np.int32)
    # The rows of a short batch join those of a whole one, and are gone through in a circle.
    whole = count // length - 1 if count % length and count > length else count // length
    mixed = np.concatenate(
        [rows[first :: max(count // length, 1)] for first in range(max(count // length, 1))]
    )
    rest = mixed[whole * length :]
    batches = np.append(mixed[: whole * length], np.resize(rest, math.lcm(len(rest), length)))
    turns = len(batches) // length - whole
    shares = [length / count] * whole + [len(rest) / count / max(turns, 1)] * turns
    return batches.reshape(-1, length), np.array(shares)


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
    return (
        problem._replace(_model_state=(model_state,)) if isinstance(problem, Training) else problem
    )


def loader_of(problem: Problem) -> Any:
    return problem._loader if isinstance(problem, Training) else None


def with_rows(problem: Problem, rows: Tree) -> Problem:
    """With these as its data, in place of its loader."""
    return problem._replace(data=on_device(checked_rows("data", rows)), _loader=None)


def with_chunk(problem: Problem, first: Count, batches: Tree) -> Problem:
    """With a loader's batches, stacked, for the steps from the count `first` on."""
    return problem._replace(_order=(first, batches))


def in_batches_of(problem: Problem, batch_size: int | str) -> Problem:
    """A `Training` whose loss sees batches of no other size."""
    return problem._replace(_batch_size=batch_size) if isinstance(problem, Training) else problem


def model_state_of(problem: Problem) -> Tree:
    return (
        problem._model_state[0] if isinstance(problem, Training) and problem._model_state else None
    )


def with_fresh_key(problem: Problem, batch: Any, count: Count) -> Any:
    """A batch of the user's own rows takes its key from the step's count."""
    if batch is None and isinstance(problem, Training):
        batch = Keyed(None, None)
    if isinstance(batch, Keyed) and batch.key_bits is None:
        return batch._replace(key_bits=random.fold(random.seed_bits(0), count))
    return batch


def with_forward_pass(
    problem: Problem, x: Tree, batch: Any, update: Callable[[Problem], T]
) -> tuple[T, Forward | None]:
    """`update(problem)`, and what a `Training`'s loss gives at `x` on this batch.

    That comes from the forward pass of the method's own gradient, if it took one there.
    """
    if not isinstance(problem, Training):
        return update(problem), None
    passes: list[tuple] = []
    new, given = update(problem._replace(_passes=passes)), fetched(problem, batch)
    for level, leaves, seen, result in passes:
        same = all(map(operator.is_, [*leaves, *seen], [*jax.tree.leaves(x), *given]))
        if same and level == _trace_state():
            return new, result
    with jax.named_scope("minibatch_gradient"):
        return new, problem._apply(x, given)._replace(value=loss_of(problem, x, given))


def _trace_state() -> Any:
    """A pass inside a method's own loop or derivative gives values that cannot leave it."""
    from jax.extend.core import get_opaque_trace_state  # Importing it adds to JAX's options.

    return get_opaque_trace_state()
