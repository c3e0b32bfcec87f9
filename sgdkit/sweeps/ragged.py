"""The results of runs that cannot be stacked."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from sgdkit.core import stacks
from sgdkit.core.module import Module
from sgdkit.core.packing import pack, unpack
from sgdkit.core.tree import Tree


class Ragged(Module):
    """Stands for a sweep's `x` where the runs differ in shape, dtype or structure."""

    parts: list  # each with a first axis for its runs
    part_of: Any  # by grid and seed
    row_of: Any

    @staticmethod
    def of(parts: list, runs: list[np.ndarray], shape: tuple[int, ...]) -> "Ragged":
        """Build it from parts. `runs` has the numbers of each part's runs."""
        order = np.argsort(np.concatenate(runs))
        part_of = np.concatenate([np.full(len(own), i) for i, own in enumerate(runs)])
        row_of = np.concatenate([np.arange(len(own)) for own in runs])
        return Ragged(parts, part_of[order].reshape(shape), row_of[order].reshape(shape))

    @staticmethod
    def like(x: Tree, shape: tuple[int, ...]) -> "Ragged":
        """Build it from a tree with these leading axes, unless that is ragged already."""
        if isinstance(x, Ragged):
            return x
        count = int(np.prod(shape))
        part = _on_arrays(lambda leaf: leaf.reshape(count, *leaf.shape[len(shape) :]), pack(x))
        return Ragged.of([part], [np.arange(count)], shape)

    def taken(self, runs: np.ndarray) -> "Ragged":
        """Return the runs with these numbers, in this shape. It holds no others."""
        part_of, row_of = np.ravel(self.part_of)[runs.ravel()], np.ravel(self.row_of)[runs.ravel()]
        places = {i: np.flatnonzero(part_of == i) for i in np.unique(part_of)}
        parts = [_rows(pack(self.parts[i]), row_of[own]) for i, own in places.items()]
        return Ragged.of(parts, [*places.values()], runs.shape)

    @staticmethod
    def chained(several: Sequence["Ragged"]) -> "Ragged":
        """Return the runs of them all, along one axis."""
        firsts = np.cumsum([0, *(len(own.parts) for own in several)])
        part_of = [np.ravel(own.part_of) + n for own, n in zip(several, firsts, strict=False)]
        row_of = np.concatenate([np.ravel(own.row_of) for own in several])
        return Ragged(
            [part for own in several for part in own.parts], np.concatenate(part_of), row_of
        )

    def joined(self) -> Tree:
        """One tree with the grid's axes, if the parts allow it."""
        parts = pack(self.parts)
        forms = [(jax.tree.structure(p), [*map(_form, jax.tree.leaves(p))]) for p in parts]
        if any(form != forms[0] for form in forms):
            return self
        lengths = [
            max(map(len, filter(np.ndim, jax.tree.leaves(part))), default=0) for part in parts
        ]
        rows = np.cumsum([0, *lengths])[self.part_of] + self.row_of
        in_order = len(parts) == 1 and np.array_equal(rows.ravel(), np.arange(lengths[0]))

        def join(*leaves: Any) -> Any:
            if in_order:
                return leaves[0].reshape(rows.shape + leaves[0].shape[1:])
            return stacks.take(stacks.concatenate(leaves), rows)

        return _on_arrays(join, *parts)

    def __getitem__(self, index: Any) -> Tree:
        if np.ndim(part := self.part_of[index]):
            raise IndexError(
                f"The runs differ in shape. Give an integer for each axis of {self.part_of.shape}."
            )
        return unpack(
            _on_arrays(lambda leaf: leaf[self.row_of[index]], pack(self.parts[int(part)]))
        )

    def __repr__(self) -> str:
        return f"<{self.part_of.shape} runs of {len(self.parts)} forms; take one with runs[...].x>"


def _rows(part: Tree, rows: np.ndarray) -> Tree:
    return _on_arrays(lambda leaf: stacks.take(leaf, rows), part)


def _form(leaf: Any) -> tuple:
    return np.shape(leaf)[1:], getattr(leaf, "dtype", None)


def _on_arrays(fn: Any, *trees: Tree) -> Tree:
    """After `load`, a model's settings are plain numbers among its arrays."""
    return jax.tree.map(lambda *leaves: fn(*leaves) if np.ndim(leaves[0]) else leaves[0], *trees)
