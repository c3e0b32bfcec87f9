"""A user's loader, read once and cut into chunks of stacked batches."""

import contextlib
import inspect
import itertools
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from sgdkit.core import checks, tree
from sgdkit.core.arrays import as_arrays
from sgdkit.core.tree import Tree
from sgdkit.engine.saving import fingerprint

_CHUNK_BYTES = 2**24
_MOST_BATCHES = 256  # in a chunk, so that a slow loader does not hold up the first step for long
_READ_AHEAD: Any = weakref.WeakValueDictionary()  # iterators that gave batches which went unused
_USED = "data gave no batches. An iterator can be used only once."


def is_loader(data: Any) -> bool:
    """A function or an iterable that is neither an array nor a pytree of them."""
    if hasattr(data, "shape") or isinstance(data, str) or jax.tree_util.is_tree_node(type(data)):
        return False
    return callable(data) or isinstance(data, Iterable)


def gives_batches(data: Any, batch_size: Any) -> bool:
    """Whether `data` is a loader or a list of batches. With a `batch_size`, a list holds arrays."""
    return is_loader(data) or (type(data) is list and batch_size is None)


class Loader:
    """The batches of one call, of at most `steps` steps.

    Args:
        source: An iterable of batches, or a function of the first step that returns one.
        first: The steps that earlier calls took. An iterable begins with the step after those.
        notes: What a checkpoint has of the loader that it was written with.
    """

    def __init__(self, source: Any, first: int, steps: int, notes: dict | None = None) -> None:
        self._source, self._first, self._steps = source, first, steps
        self._open: tuple[int, Iterator] | None = None
        self._forms: set = set()
        self._read, self._notes = 0, notes or {}
        self._is_new = inspect.isgenerator(source) and (
            inspect.getgeneratorstate(source) == inspect.GEN_CREATED
        )
        if first and _READ_AHEAD.pop(id(source), None) is source:
            checks.warn(
                "data is an iterator that an earlier call read beyond its last step, so some "
                "batches are skipped now. Give a function of the first step instead."
            )
        self._first_odd: tuple[int, list] | None = None  # a batch's step and its shapes

    @property
    def rewinds(self) -> bool:
        return not isinstance(self._source, Iterator)

    def peek(self, done: int, rows: int = 0) -> list[Tree]:
        """From this step on, one batch or enough for so many rows. They are still trained on."""
        # An iterator may end at this very step, and cannot be read again.
        done = done if self.rewinds else max(done - 1, 0)
        batches = self._batches(done)
        seen: list[Tree] = []
        while not seen or (rows and len(seen) * _rows(seen[0]) < rows):
            try:
                seen.append(jax.tree.map(np.array, next(batches)))  # It may reuse its buffers.
            except StopIteration:
                break
            except Exception as error:
                if not seen:
                    raise
                batches = _raising(error)  # once the batches before it have been trained on
                break
        if not seen and done and self.rewinds:
            return self.peek(0, rows)
        if not seen:
            raise ValueError(_USED)
        self._open = done, itertools.chain(seen, batches)
        return seen

    def _batches(self, done: int) -> Iterator[Tree]:
        (position, batches), self._open = self._open or (None, None), None
        if (
            batches is not None
            and position is not None
            and position <= done
            and (position == done or not self._seeks)
        ):
            return itertools.islice(batches, done - position, None)
        source = self._source(self._first + done) if self._seeks else self._source
        checks.instance("data, or what it returns,", source, Iterable, "an iterable of batches")  # type: ignore[type-abstract]
        if self._seeks:
            self._refuse_one_batch(source, done)
        elif done and not self.rewinds:
            source = itertools.chain([self._noted(next(source, None))], source)
        skipped = 0 if self._seeks else done
        return map(
            self._taken,
            itertools.count(done + 1),
            itertools.islice(source, skipped, skipped + self._steps - done),
        )

    def _taken(self, steps: int, batch: Tree) -> Tree:
        self._read = steps
        return _checked(self._noted(batch) if steps == 1 else batch)

    def _refuse_one_batch(self, found: Any, done: int) -> None:
        """Arrays and tuples can be iterated too. As batches, the next step's begin one later."""
        is_one = isinstance(found, Mapping)
        if (hasattr(found, "shape") or isinstance(found, tuple)) and len(found) > 1:
            later = self._source(self._first + done + 1)
            is_one = len(later) != len(found) - 1 and _digest(later[0]) != _digest(found[1])
        if is_one:
            raise TypeError(
                "data is a function that returns one batch, but it must return all the batches "
                "from the given step on. Write lambda first: map(data, itertools.count(first))."
            )

    def _noted(self, batch: Tree) -> Tree:
        """Note the first batch, by which a later call can tell where an iterator begins."""
        if batch is None:
            raise ValueError(_USED)
        digest, shapes = _digest(batch), [np.shape(leaf) for leaf in jax.tree.leaves(batch)]
        earlier, self._notes = self._notes, {"digest": digest, "shapes": shapes}
        self.resumes(earlier)
        return batch

    def resumes(self, notes: dict) -> None:
        """Take over a checkpoint's notes, unless an iterator now begins with another batch."""
        if notes and notes["digest"] != self._notes["digest"] and not self.rewinds:
            if not self._is_new:
                raise ValueError(
                    "data is an iterator that does not begin where it did for the checkpoint, so "
                    "the batches that were trained on cannot be passed over. Give it from its "
                    "start, or give a function of the first step."
                )
            checks.warn(
                "data begins with another batch than it did for the checkpoint. As many batches as "
                "were trained on are passed over all the same. If it begins at the checkpoint's "
                "step, give a function of the first step instead."
            )
        self._notes = notes or self._notes

    def notes(self) -> dict[str, Any]:
        return self._notes

    def first_batch(self, done: int) -> Tree:
        """Return the next batch, or after a checkpoint, one shaped as the run's first was."""
        leaves, structure = jax.tree.flatten(self.peek(done)[0])
        pairs = zip(leaves, self._notes.get("shapes", map(np.shape, leaves)), strict=False)
        return jax.tree.unflatten(structure, [np.zeros(shape, v.dtype) for v, shape in pairs])

    def close(self, taken: int) -> None:
        if self._read > taken and not self.rewinds:
            with contextlib.suppress(TypeError):  # Some iterators allow no weak reference.
                _READ_AHEAD[id(self._source)] = self._source

    @property
    def _seeks(self) -> bool:
        return callable(self._source) and not isinstance(self._source, Iterable)

    def chunks(self, done: int) -> Iterator[tuple[Tree, int] | None]:
        """Yield as `Feed.chunks` does. If the source raises, the batches before still arrive."""
        form, chunk, filled = None, None, 0
        try:
            for step, batch in enumerate(self._batches(done), done):
                leaves, structure = jax.tree.flatten(batch)
                own = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
                # Chunks end at the same steps wherever a run was resumed.
                if filled and (own != form or step % len(chunk[0]) == 0):  # type: ignore[index]
                    ready, filled = (_sent(form[0], chunk), filled), 0  # type: ignore[index]
                    yield ready
                if not filled:
                    self._note(form := own, step)
                    chunk = [
                        np.zeros(leaf.shape, leaf.dtype)
                        for leaf in jax.tree.leaves(stand_in(batch))
                    ]
                for stacked, leaf in zip(chunk, leaves, strict=True):  # type: ignore[arg-type]
                    stacked[filled] = leaf
                filled += 1
                yield None
        except Exception:
            if filled:
                yield _sent(form[0], chunk), filled  # type: ignore[index]
            raise
        if filled:
            yield _sent(form[0], chunk), filled  # type: ignore[index]

    def _note(self, form: tuple, step: int) -> None:
        if len(self._forms) == 1 and form not in self._forms:
            self._first_odd = step, [shape for shape, _ in form[1:]]
        self._forms.add(form)

    def warn(self, taken: int) -> None:
        """Warn of all that went otherwise than asked."""
        if self._first_odd is not None:
            checks.warn(
                f"data gave a batch of another shape, {self._first_odd[1]}, at step "
                f"{self._first + self._first_odd[0]:,}. It was trained on as it is, but each new "
                "shape compiles again. To avoid that, have the loader drop or pad short batches."
            )
        if taken < self._steps:
            checks.warn(
                f"data ended after {taken:,} of {self._steps:,} steps, so the result is from "
                "there. Have the loader repeat its epochs, or ask for fewer steps."
            )


def stand_in(batch: Tree) -> Tree:
    """A chunk of ones that is shaped for such batches, and takes no memory."""
    count = int(np.clip(_CHUNK_BYTES // max(tree.nbytes(batch), 1), 1, _MOST_BATCHES))
    count = 1 << count.bit_length() - 1

    def ones(leaf: np.ndarray) -> np.ndarray:
        one = np.ones((), jax.dtypes.canonicalize_dtype(leaf.dtype))
        return np.broadcast_to(one, (count, *leaf.shape))

    return jax.tree.map(ones, batch)


def _digest(batch: Tree) -> str:
    return fingerprint.digest([np.asarray(leaf) for leaf in jax.tree.leaves(_checked(batch))])


def _raising(error: Exception) -> Iterator:
    yield from ()
    raise error


def _sent(structure: Any, chunk: Any) -> Tree:
    return jax.device_put(structure.unflatten(chunk))


def _rows(batch: Tree) -> int:
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(
            "data must give batches whose arrays have one row for each example, but gave the "
            f"shapes {jax.tree.map(np.shape, batch)}."
        )
    return lengths.pop()[0]


def _checked(batch: Tree) -> Tree:
    batch = jax.tree.map(np.asarray, as_arrays("A batch of data", batch))
    for path, leaf in jax.tree.leaves_with_path(batch):
        if leaf.dtype.kind in "OUSMm":
            raise TypeError(
                f"data gave a batch whose part{jax.tree_util.keystr(path)} holds {leaf.dtype}, and "
                "not numbers. Encode or drop it in the loader."
            )
    return batch
