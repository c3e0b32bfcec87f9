"""A user's own `init` and `step` as a program for the engine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import random, tree
from sgdkit.core.chunks import entry
from sgdkit.core.count import Count
from sgdkit.core.logs import renamed
from sgdkit.core.module import static
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.engine import dependence
from sgdkit.engine.blocks import holds_anywhere
from sgdkit.engine.dependence import Varies
from sgdkit.engine.digests import bytes_of
from sgdkit.engine.functions import Traced
from sgdkit.engine.program import OBJECTIVE, Program, Trial
from sgdkit.engine.saving.probes import at_later_counts, nearby
from sgdkit.sweeps.batches import batch_of, rows_of

SMALL = 4  # entries in a counter or a key; a larger array would cost too much to share


class State(NamedTuple):
    leaves: list
    began_finite: Array  # for each of the floats


class UserLoop(Program):
    """`data` is `None`, arrays to sample rows from, or a chunk of batches from step `first`."""

    start: Traced
    update: Traced
    data: Tree
    batch_size: int | None = static(default=None)
    first: Count | None = None
    reshuffle: bool = static(default=False)
    shared: tuple[tuple[int, int], ...] = static(default=())
    values: Any = None
    splits: tuple | None = static(default=None)  # the spec of each array of a sharded state
    data_splits: tuple | None = static(default=None)

    calls_user_code = False  # It is all traced already.
    names_faults = True
    step_for = None  # on the host, what traces the step for batches of another shape

    def sharing(self, values: dict[str, Any], starts: State | None, seeds: int) -> "UserLoop":
        """Return the program, knowing which small leaves are the same in several runs."""
        if self.first is not None:  # A later batch of another shape may take another path.
            return self
        by_value = [Varies.BY_ENTRY] * len(values)
        first = dependence.of_results(self.start, [Varies.BY_SEED, *by_value])
        if starts is not None:
            first = [a | _variation(b, seeds) for a, b in zip(first, starts.leaves, strict=True)]
        by_seed = [Varies.BY_SEED] * (len(jax.tree.leaves(self.data)) + 1)  # a batch and a key
        varies = dependence.of_state(self.update, first, [*by_seed, *by_value])
        small = (i for i, leaf in enumerate(self.start.shapes) if 0 < leaf.size <= SMALL)
        return self._replace(shared=tuple((i, varies[i]) for i in small))

    def shared_leaves(self) -> dict[int, int]:
        return {i: varies for i, varies in self.shared if varies != Varies.ALWAYS}

    def at(self, values: dict[str, Any]) -> "UserLoop":
        return self._replace(values=values)

    def init(self, seed_bits: Array, shared: None, own: State | None) -> tuple[State, None]:
        if own is not None:
            leaves = [*map(devices.typed, own.leaves, self.splits)] if self.splits else own.leaves
            return own._replace(leaves=leaves), None
        leaves = self.start(seed_bits, self.values)
        # Without the barrier XLA would take seconds to test large arrays of zeros as it compiles.
        leaves = jax.lax.optimization_barrier(leaves)
        return State(leaves, ~self._anywhere(lambda x: ~jnp.isfinite(x), leaves)), None

    def _anywhere(self, test: Callable, leaves: list) -> Array:
        return holds_anywhere(test, leaves, stacks=not self.splits)

    def specs(self) -> tuple[Tree, Tree]:
        if self.splits is None:
            return super().specs()
        return State([*self.splits], devices.WHOLE), [*self.splits]  # type: ignore[arg-type]

    def draw(self, seed_bits: Array, count: Count) -> tuple:
        key = random.step_key(seed_bits, count)
        rows = None
        if self.batch_size is not None:
            sizes = len(jax.tree.leaves(self.data)[0]), self.batch_size
            in_epochs = self.reshuffle
            rows = (
                random.reshuffled(seed_bits, count, *sizes)
                if in_epochs
                else random.indices(key, *sizes)
            )
        return rows, jax.random.key_data(key)

    def _batch(self, rows: Any, count: Count) -> Tree:
        if self.first is not None:
            return jax.tree.map(lambda leaf: entry(leaf, self.first.until(count)), self.data)  # type: ignore[union-attr]
        leaves, structure = jax.tree.flatten(self.data)
        specs = self.data_splits or [devices.WHOLE] * len(leaves)
        return jax.tree.unflatten(structure, map(rows_of, leaves, [rows] * len(leaves), specs))

    def step(self, state: State, drawn: tuple, count: Count) -> tuple[State, dict[str, Array]]:
        leaves, logs = self.update(
            state.leaves, self._batch(drawn[0], count), drawn[1], self.values
        )
        objective = {} if jnp.ndim(logs.get("loss", 0)) else renamed(logs, "loss", OBJECTIVE)
        return state._replace(leaves=leaves), logs | objective

    def fault(self, state: State, count: Count) -> Array:
        """The code is 1 plus the position, among the floats, of the first that has turned NaN."""
        flags = self._anywhere(jnp.isnan, state.leaves) & state.began_finite
        codes = jnp.where(flags, np.arange(1, len(flags) + 1, dtype=np.int32), len(flags) + 1)
        return codes.min(initial=len(flags) + 1) % (len(flags) + 1)

    def read(self, state: State, count: Count) -> list:
        return state.leaves

    def fed(self, chunk: Tree, count: Count) -> "UserLoop":
        update = self.step_for(batch_of(chunk, None))  # type: ignore[misc]
        return self._replace(update=update, data=chunk, first=count)

    def probes(self) -> dict[str, Callable]:
        """They call `self`'s functions, so that the arrays which those read are compared too."""

        def step(program: UserLoop, trial: Trial) -> tuple:
            rows, bits = program.draw(trial.seed_bits, trial.count)
            batch = program._batch(rows, trial.count)

            def move(leaves: list, _: Count) -> list:
                new, logs = self.update(leaves, batch, bits, program.values)
                moves = tree.floats(tree.sub(new, leaves))
                return [jnp.nan_to_num(leaf, posinf=0, neginf=0) for leaf in moves] + [
                    *logs.values()
                ]

            return at_later_counts(move, nearby(trial.state.leaves), trial)

        return {
            "init": lambda program, trial: self.start(trial.seed_bits, program.values),
            "step": step,
        }


def _variation(leaf: Any, seeds: int) -> int:
    """Return how a leaf varies in the runs of an earlier call, which lie along its first axis."""
    if tree.is_traced(leaf) or leaf.size > SMALL * len(leaf):
        return Varies.ALWAYS
    bits = bytes_of(leaf).reshape(len(leaf) // seeds, seeds, -1)
    by_entry, by_seed = (bits != bits[:1]).any(), (bits != bits[:, :1]).any()
    return int(by_entry * Varies.BY_ENTRY | by_seed * Varies.BY_SEED)
