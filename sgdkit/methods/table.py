"""A value for each example, read and replaced a batch at a time."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import masked, take
from sgdkit.core.module import Module
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import anywhere
from sgdkit.data.sparse import set_at


class Table(Module):
    """Each write waits for the next read: XLA copies a table that is read and then written."""

    entries: Tree
    rows: Array
    waiting: Tree

    @staticmethod
    def of(entries: Tree, batch_size: int) -> "Table":
        rows = jnp.zeros(batch_size, jnp.int32)
        return Table(entries, rows, jax.tree.map(lambda leaf: take(leaf, rows), entries))

    def written(self) -> Tree:
        def write(entries: Tree) -> Tree:
            return jax.tree.map(lambda old, new: set_at(old, self.rows, new), entries, self.waiting)

        def in_a_loop(entries: Tree) -> Tree:
            """XLA:CPU would repeat a one-row write in each reader, on a copy, but not in a loop."""
            start = anywhere(self.rows >= 0), entries
            return lax.while_loop(lambda c: c[0], lambda c: (jnp.bool(False), write(c[1])), start)[
                1
            ]

        if len(self.rows) > 1:
            return write(self.entries)
        return platforms.on_cpu(in_a_loop, write, self.entries)

    def unless(self, skipped: Array, before: "Table") -> "Table":
        """Undo a step that was `skipped`. It only wrote what was waiting, which can be repeated."""
        kept = tree.where(skipped, (before.rows, before.waiting), (self.rows, self.waiting))
        return Table(self.entries, *kept)

    def exchange(self, batch: Array, new: Tree) -> tuple["Table", Tree, Tree]:
        """The table with `new`; each row's change; and that with repeated rows counted once."""
        entries = self.written()
        change = jax.tree.map(lambda new, leaf: new - take(leaf, batch), new, entries)
        first = first_occurrences(batch, len(jax.tree.leaves(entries)[0]))
        return Table(entries, batch, new), change, jax.tree.map(lambda c: masked(c, first), change)


def first_occurrences(batch: Array, n: int) -> Array | None:
    slots = jnp.arange(len(batch), dtype=jnp.int32)
    if len(batch) == 1:
        return None
    if len(batch) ** 2 <= 8 * n:
        return ~((batch[:, None] == batch[None, :]) & (slots[:, None] > slots[None, :])).any(1)
    return take(jnp.full(n, len(batch), jnp.int32).at[batch].min(slots), batch) == slots
