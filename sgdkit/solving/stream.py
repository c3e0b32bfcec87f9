"""Training on data that does not fit in memory."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import checks, random, tree
from sgdkit.core.count import Count
from sgdkit.core.packing import pack
from sgdkit.core.tree import Tree
from sgdkit.core.xla.devices import outside_user_mesh
from sgdkit.data import chunks
from sgdkit.data.chunks import Chunk
from sgdkit.data.intake import Ordered, declared_order
from sgdkit.data.sparse import in_standard_shape, is_sparse
from sgdkit.engine.compiling import jit
from sgdkit.engine.experiment import Experiment, Group
from sgdkit.engine.host import read_ahead
from sgdkit.engine.program import Moment, Observation
from sgdkit.engine.results import Results
from sgdkit.engine.saving.folder import opened
from sgdkit.engine.status import Status
from sgdkit.losses import Loss
from sgdkit.methods.base import Method
from sgdkit.problems.examples import Examples, in_order
from sgdkit.problems.finite_sum import FiniteSum
from sgdkit.problems.linear.model import LinearModel
from sgdkit.solving import checkpoints, request
from sgdkit.solving.descent import outcome
from sgdkit.solving.descent.program import Descent
from sgdkit.solving.descent.state import Run, RunState, Start
from sgdkit.sweeps import running
from sgdkit.sweeps.solution import History, Solution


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
    checkpoint: Any = None,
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
        checkpoint: A directory to save to. The same call goes on from its last checkpoint, and
            passes over the batches that were trained on.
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
        return (_as_problem(loss, problem, chunk) for chunk in cut)

    total = epochs * -(-leaves[0].shape[0] // method.batch_size) if arrays else None
    order = [seed, 0 if state is None else int(state.count)] if shuffle else None
    parts = source(epochs, order)  # type: ignore[arg-type]
    part, chunk = first = next(parts)
    method = method._replace(batch_size=chunk.batches.shape[1])
    seed_bits = (random.seed_bits(seed) if state is None else state.seed_bits)[None]
    start = request.Beginning.of(part, x0, None, state, seed_bits)
    request.check_output(part, output)
    request.check_start(part, method, start.template, x0, state, output)
    dtype, count = tree.dtype(start.template), Count.of(0) if state is None else state.count

    program = _Streamed(*request.in_dtype(part, method, dtype), output=output)
    typed = (
        (request.in_dtype(own, method, dtype)[0], rows)
        for own, rows in itertools.chain([first], parts)
    )
    experiment = Experiment(
        [Group(program.fed((program.problem, chunk.batches), count))],
        seed_bits,
        np.array([total or Experiment.ENDLESS]),
        Start(start.of_first_run(), None if total is None else np.asarray(total, dtype)),
        first=count,
        progress=progress,
        feed=_Chunks(typed),
    )

    def package(results: Results) -> Solution:
        solution = outcome.solution(results, experiment, method)
        return solution._replace(history=History(np.zeros(0, int), np.zeros(0)))

    with opened(checkpoint) as folder:
        reading = "stream", epochs, shuffle, chunk_bytes
        saver = checkpoints.for_solve(folder, experiment, start, reading) if folder else None
        solution = running.run(experiment, False, saver, package, "solution")
    if evaluate and solution.status != Status.DIVERGED:
        return solution._replace(value=_mean_value(read_ahead(source(1, None)), pack(solution.x)))
    return solution


class _Chunks(NamedTuple):
    parts: Iterator[tuple[Any, Chunk]]
    rewinds: bool = False

    def notes(self) -> None:
        return None

    def chunks(self, done: int) -> Iterator[tuple[tuple, int]]:
        for part, chunk in self.parts:
            if done < chunk.steps:
                yield (part, np.roll(chunk.batches, -done, 0)), chunk.steps - done
            done = max(done - chunk.steps, 0)


class _Streamed(Descent):
    """Its problem is one chunk, on which a value would say little."""

    concludes = False

    def fed(self, chunk: tuple[Any, np.ndarray], count: Count) -> "_Streamed":
        return self._replace(problem=in_order(chunk[0], count, chunk[1]))

    def observe(self, run: Run, x: Tree, memory: Any, moment: Moment) -> Observation:
        return Observation({}, memory=memory)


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


@jit
def _value(part: Examples, x: Tree) -> Any:
    real = (part.weights > 0).astype(part.weights.dtype)
    return part._replace(weights=real / real.mean()).value(x)


def _mean_value(source: Iterator, x: Tree) -> Any:
    values, counts = zip(
        *((float(_value(part, x)), np.count_nonzero(chunk.weights)) for part, chunk in source),
        strict=True,
    )
    return jnp.asarray(np.average(values, weights=counts), tree.dtype(x))
