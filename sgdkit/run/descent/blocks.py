"""A block of steps, whose batches are drawn together.

On a GPU a block is a loop of known length, so that the host launches it without waiting for the
device. Steps past the block's end are then taken and thrown away. Elsewhere the loop just stops.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import entry
from sgdkit.core.count import Count
from sgdkit.core.xla import one_kernel, platforms
from sgdkit.core.xla.control import anywhere
from sgdkit.methods.base import Method
from sgdkit.methods.rule import Rule
from sgdkit.methods.sparse.base import LazyState
from sgdkit.methods.state import State
from sgdkit.methods.table import Table
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.examples import Examples, draw, gather
from sgdkit.problems.training import with_model_state
from sgdkit.run.descent.outputs import Output
from sgdkit.sets.base import SetTraits

LONGEST = 1024
_GPU_OPERATIONS = 1e11  # in a block: milliseconds of work, beside which one wait is nothing
GATHERED_BYTES = 2**24  # of one seed's batches
_UNDONE_BYTES = 2**24  # of sparse states, which a GPU reads whole in order to throw a step away


class Mode(NamedTuple):
    """The part of a request that is compiled in."""

    output: str | None
    test: str | None  # what a tolerance applies to: "gap", "stationarity", or None without one
    runs: int = 1  # how many are vmapped together
    gpu: bool | None = None  # `None` inside the user's `jit`, which may be compiled for anything
    one_kernel: bool = False  # whether the loop over steps may be forced into one


def batch_at(problem: Problem, method: Any, seed_bits: Array, count: Count) -> Any:
    """The batch of the step with this count."""
    if method.batch_size == "full" or Traits.of(problem).deterministic:
        return None
    return draw(problem, seed_bits, count, method.batch_size, method.reshuffle)


class Block(NamedTuple):
    mode: Mode
    problem: Problem
    method: Method
    seed_bits: Array

    @property
    def rule(self) -> Rule:
        return Rule(self.method, self.problem)

    def take(self, state: State, output: Output, size: Array) -> tuple[State, Output, Array]:
        """Up to `size` steps: fewer if the batches run out or the method needs a refresh."""
        state = self.rule.refreshed(state)
        if self.mode.gpu is None:
            return platforms.on_gpu(self._fixed_length, self._open_length, state, output, size)
        return (self._fixed_length if self.mode.gpu else self._open_length)(state, output, size)

    def _batches(self, count: Count, length: int) -> Any:
        def one(offset: Array) -> Any:
            return batch_at(self.problem, self.method, self.seed_bits, count + offset)

        return jax.vmap(one)(jnp.arange(length, dtype=jnp.uint32))

    def _one_batch(self, count: Count) -> Any:
        return jax.eval_shape(lambda: batch_at(self.problem, self.method, self.seed_bits, count))

    def _is_due(self, state: State, index: Array) -> Any:
        due = self.rule.needs_refresh(state)
        return False if due is None else anywhere(due) & (index > 0)

    def _open_length(self, state: State, output: Output, size: Array) -> tuple:
        batches = None
        if (one := self._one_batch(state.count)) is not None:
            # A block that ends early wastes the rest, so costly draws come in short ones.
            most = LONGEST if isinstance(self.problem, Examples) else 64
            length = min(
                max(2**15 // tree.nbytes(one), 1), most // (8 if self.mode.runs > 1 else 1)
            )
            batches, size = self._batches(state.count, length), jnp.minimum(size, length)

        def going(carry: tuple) -> Array:
            return (carry[2] < size) & jnp.logical_not(self._is_due(carry[0], carry[2]))

        def step(carry: tuple) -> tuple:
            state, output, index = carry
            batch = jax.tree.map(lambda leaf: entry(leaf, index), batches)
            return *_step(self.problem, self.method, state, output, batch), index + 1

        repeat: Any = one_kernel.while_loop if self.mode.one_kernel else lax.while_loop
        return repeat(going, step, (state, output, jnp.int32(0)))

    def _gpu_length(self, state: State) -> int:
        problem, method, runs = self.problem, self.method, self.mode.runs
        if SetTraits.of(problem.constraint).iterative:
            return 1
        if isinstance(state, LazyState) and runs * tree.nbytes(state.point) > _UNDONE_BYTES:
            return 1
        x = jax.eval_shape(lambda: state.x)
        limits = [
            self.rule.longest_block(state, x),
            _GPU_OPERATIONS / (runs * method.cost(problem, x).operations),
            GATHERED_BYTES / max(tree.nbytes(self._one_batch(state.count)), 1),
        ]
        limits += [method.cost(problem, x).check_every] * (self.mode.test is not None)
        return 1 << max(int(min(limits)).bit_length() - 1, 0)

    def _fixed_length(self, state: State, output: Output, size: Array) -> tuple:
        if (length := self._gpu_length(state)) == 1:
            return self._open_length(state, output, size)
        first, batches = state.count, self._batches(state.count, length)
        if batches is not None and not self.method.revisits_examples:
            fetch = jax.vmap(functools.partial(gather, self.problem))
            if tree.nbytes(jax.eval_shape(fetch, batches)) <= GATHERED_BYTES:
                batches = fetch(batches)
        may_stop = self.rule.needs_refresh(state) is not None

        def step(carry: tuple, batch: Any) -> tuple:
            state, output, size, index = carry
            new, added = _step(
                self.problem, self.method, state._replace(count=first + index), output, batch
            )
            if may_stop:
                size = jnp.where(self._is_due(state, index), jnp.minimum(size, index), size)
            kept = _undo(index >= size, (new._replace(count=None), added), (state, output))
            return (*kept, size, index + 1), None

        carry = state._replace(count=None), output, jnp.minimum(size, length), jnp.int32(0)
        state, output, size, _ = lax.scan(step, carry, batches, length)[0]
        return state._replace(count=first + size), output, size


def _step(problem: Problem, method: Method, state: State, output: Output, batch: Any) -> tuple:
    new = Rule(method, problem).advance(state, batch)
    return new, output.add(with_model_state(problem, new.model_state), state, new)


def _undo(skipped: Array, new: Any, old: Any) -> Any:
    def pick(new: Any, old: Any) -> Any:
        if isinstance(new, Table):
            return new.unless(skipped, old)
        return old if new is old else jnp.where(skipped, old, new)

    return jax.tree.map(pick, new, old, is_leaf=lambda node: isinstance(node, Table))
