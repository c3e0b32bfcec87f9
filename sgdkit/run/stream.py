"""Training on data that does not fit in memory."""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, random, tree
from sgdkit.core.count import Count
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.data.intake import Ordered, declared_order
from sgdkit.data.sparse import in_standard_shape, is_sparse
from sgdkit.engine.status import Status
from sgdkit.losses import Loss
from sgdkit.methods.base import Method
from sgdkit.problems.examples import Examples, in_order
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear.model import LinearModel
from sgdkit.run import chunks, request
from sgdkit.run.chunks import Chunk
from sgdkit.run.descent import driver
from sgdkit.run.descent.blocks import Mode
from sgdkit.run.descent.driver import RunState
from sgdkit.run.host import rounds
from sgdkit.run.host.progress import Bar
from sgdkit.run.host.rounds import Tile
from sgdkit.run.solution import History, Solution
from sgdkit.run.solve import package
from sgdkit.run.sweeps import tiles

_NEVER = np.array([2**62])


@outside_user_mesh
def solve_stream(
    loss: Any,
    data: Any,
    method: Method,
    *,
    x0: Tree = None,
    epochs: int = 1,
    seed: int = 0,
    shuffle: bool = True,
    output: str | None = None,
    state: RunState | None = None,
    evaluate: bool = False,
    progress: bool | None = None,
    chunk_bytes: int | None = None,
    **problem: Any,
) -> Solution:
    """Take a step on each batch, in compiled chunks, loading the next chunk while one runs.

    If the data raises, or on Ctrl-C, the exception has a `.solution` with the progress so far.

    Args:
        loss: `loss(x, example)`; or one of `sk.losses`, and then the data is pairs (A, b).
        data: A pytree of arrays, such as NumPy memmaps or a SciPy sparse A, cut into batches of the
            method's size. Or an iterable of batches, none longer than the first or than the
            method's `batch_size`.
        method: One that takes a gradient a step. A default step comes from the first chunk.
        epochs: Passes over the data, which then cannot be an iterator.
        shuffle: For arrays: visit the chunks, and the rows within each, in a random order. Rows
            that are sorted by label should be shuffled once on disk.
        evaluate: Spend one more pass on `.value`, which is otherwise NaN.
        chunk_bytes: About three chunks are in memory at once. By default 16 MiB.
        **problem: `penalty`, `constraint` and `constants`; for a linear model also `intercept`
            and `classes`, which an iterable must give if its first chunk lacks one.

    >>> batches = (jnp.full(4, 3.0) for _ in range(50))
    >>> solution = sk.solve_stream(lambda x, y: (x - y) ** 2, batches, sk.SGD(0.25), x0=0.0)
    >>> print(solution.state.x, solution.steps)
    3.0 50
    """
    request.check_one_gradient(method)
    if output == "best":
        raise ValueError(
            'output="best" needs the whole objective at every step. Use "mean" or "last".'
        )
    if "offset" in problem:
        raise ValueError(
            "offset is not streamed. Put it in the data, and give the loss as a function "
            "loss(x, example) that adds it."
        )
    epochs = checks.integer("epochs", epochs)
    # JAX is to refuse an iterable that is no pytree, such as a generator, unless told it is a leaf.
    leaves = jax.tree.leaves(data, lambda node: not jax.tree_util.is_tree_node(type(node)))
    arrays = type(data) is not list and all(hasattr(leaf, "shape") for leaf in leaves)
    if arrays:
        data = jax.tree.map(chunks.by_rows, data)
    if isinstance(data, Iterator) and (epochs > 1 or evaluate):
        raise ValueError(
            "data is an iterator, good for one pass. For epochs or evaluate, give arrays or a list."
        )
    if arrays and isinstance(loss, Loss) and loss.task != "regression" and "classes" not in problem:
        problem["classes"] = _classes(data[1])

    def source(epochs: int, seed: int | None) -> Iterator[tuple[Examples, Chunk]]:
        if arrays:
            cut = chunks.from_arrays(data, method.batch_size, epochs, seed, chunk_bytes)
        else:
            cut = chunks.from_batches(
                (batch for _ in range(epochs) for batch in data), method.batch_size, chunk_bytes
            )
        return _ahead(_as_problem(loss, problem, chunk) for chunk in cut)

    total = epochs * -(-leaves[0].shape[0] // method.batch_size) if arrays else None
    order = [seed, 0 if state is None else int(state.count)] if shuffle else None
    trainer = _Trainer(method, x0, total, random.seed_bits(seed), output, state)
    try:
        with Bar(total, progress) as bar:
            for part, chunk in source(epochs, order):  # type: ignore[arg-type]
                if not trainer.train(part, chunk):
                    break
                bar.add(chunk.steps)
    except (Exception, KeyboardInterrupt) as error:
        if trainer.tile is not None:
            error.solution = trainer.solution()  # type: ignore[union-attr]
            error.add_note("The progress so far is in this exception's .solution.")
        raise
    solution = trainer.solution()
    if evaluate and solution.status != Status.DIVERGED:
        return solution._replace(value=_mean_value(source(1, None), pack(solution.x)))
    return solution


def _classes(labels: Any) -> Ordered:
    blocks = (np.asarray(labels[i : i + 2**20]) for i in range(0, len(labels), 2**20))
    present = np.unique(np.concatenate([np.unique(block) for block in blocks])).tolist()
    return Ordered(label for label in declared_order(labels) or present if label in present)


def _features(A: Any) -> Any:
    return in_standard_shape(A) if is_sparse(A) else A


def _as_problem(loss: Any, options: dict, chunk: Chunk) -> tuple[Examples, Chunk]:
    try:
        part: Examples = (
            LinearModel(_features(chunk.rows[0]), chunk.rows[1], loss, **options)
            if isinstance(loss, Loss)
            else FiniteSum(loss, chunk.rows, **options)
        )  # type: ignore[misc]
    except ValueError as error:
        error.add_note(
            f"Rows count from the start of the chunk, row {chunk.first_row:,} of the data."
        )
        raise
    if isinstance(part, LinearModel):
        options.setdefault("classes", part.classes)
    weights = jnp.asarray(chunk.weights.astype(tree.dtype(part)))
    return part._replace(weights=weights), chunk._replace(rows=None)


def _ahead(items: Iterator) -> Iterator:
    """The same items, each made in another thread while the one before is in use."""
    following = tiles.as_caller(functools.partial(next, items, None))
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(following)
        while (item := coming.result()) is not None:
            coming = pool.submit(following)
            yield item


class _Trainer:
    def __init__(
        self, method: Any, x0: Tree, steps: int | None, seed_bits: Any, output: Any, state: Any
    ) -> None:
        self.method, self.x0, self.steps, self.output, self.state = method, x0, steps, output, state
        self.seed_bits, self.done = seed_bits if state is None else state.seed_bits, 0
        self.tile: Any = None

    def _begin(self, part: Examples, chunk: Chunk) -> Tile:
        self.method = self.method._replace(batch_size=chunk.batches.shape[1])
        x0, self.template = request.starting_point(
            part, self.x0 if self.state is None else request.point_of(part, self.state)
        )
        request.check_output(part, self.output)
        request.check_start(part, self.method, self.template, self.x0, self.state, self.output)
        dtype = tree.dtype(self.template)
        steps = None if self.steps is None else np.asarray(self.steps, dtype)
        run = driver.compiled_start(
            Mode(self.output, None),
            *request.in_dtype(part, self.method, dtype),
            x0,
            steps,
            self.seed_bits,
            self.state,
        )
        return Tile([], self.seed_bits, run, request.first_clock(self.state and self.state.count))

    def train(self, part: Examples, chunk: Chunk) -> bool:
        """Whether the run can go on."""
        tile = self.tile or self._begin(part, chunk)
        typed, method = request.in_dtype(part, self.method, tree.dtype(self.template))
        self.part: Any = in_order(cast(Examples, typed), tile.clock.count, chunk.batches)
        times = rounds.all_record_steps(_NEVER), Count.of(self.done + chunk.steps)
        run, clock = driver.compiled_advance(
            Mode(None, None, gpu=platforms.takes_gpu_forms(part)),
            self.part,
            method,
            tile.run,
            self.seed_bits,
            tile.clock,
            *times,
            None,
        )
        self.tile, self.done = tile._replace(run=run, clock=clock), self.done + chunk.steps
        # An accelerator is left to work on this chunk while the next is sent.
        known = run if platforms.platform_of(part) == "cpu" else tile.run
        return np.asarray(known.outcome.status) == Status.MAX_STEPS

    def solution(self) -> Solution:
        solution = package(self.tile, _NEVER, self.method)
        value = (
            solution.value
            if solution.status == Status.DIVERGED
            else jnp.full_like(solution.value, jnp.nan)
        )
        x = _read(self.tile.run.output, self.part, self.tile.run.state)
        return solution._replace(
            x=unpack(x), value=value, history=History(np.zeros(0, int), np.zeros(0))
        )


@jax.jit
def _read(output: Any, part: Examples, state: Any) -> Tree:
    return output.read(part, state)


@jax.jit
def _value(part: Examples, x: Tree) -> Any:
    real = (part.weights > 0).astype(part.weights.dtype)
    return part._replace(weights=real / real.mean()).value(x)


def _mean_value(source: Iterator, x: Tree) -> Any:
    values, counts = zip(
        *((float(_value(part, x)), np.count_nonzero(chunk.weights)) for part, chunk in source),
        strict=True,
    )
    return jnp.asarray(np.average(values, weights=counts), tree.dtype(x))
