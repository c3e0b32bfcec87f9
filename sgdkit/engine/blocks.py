"""The compiled loop over steps: blocks whose batches are drawn together, and checks between them.

A GPU's host waits for the device at each test of a loop whose length the compiler cannot see. So
there cheap steps are taken 64, then 8, then one at a time. No step is ever thrown away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import entry
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.engine.program import Program, Rhythm

LONGEST = 1024
GPU_BLOCK = 64
NEVER = 0  # in place of the steps after which a run was found to have diverged
_DRAWN_BYTES = 2**15  # on a CPU, so that the batches stay in its cache
GPU_DRAWN_BYTES = 2**24
_STACKED = 2**16


class Carry(NamedTuple):
    state: Tree
    totals: tuple[dict, dict]  # each log's sum since the last record, and what rounding lost of it
    best: Tree = None  # the answer at the best record


class Form(NamedTuple):
    """How the loop is compiled."""

    runs: int  # side by side
    gpu: bool
    spacing: int = 1  # The state is checked only at multiples of this, to bound what that costs.
    longest: int = 1  # the most steps that a GPU takes without a wait
    unroll: int = 1  # XLA launches five or more kernels in a row as one graph
    gap: int | None = None  # the steps between any two records, if that is compiled in
    stops_early: bool = (
        True  # once all runs have ended; along a run axis, asking would be a message
    )


class Block(NamedTuple):
    """The ways to take up to `size` steps. Each returns the carry and the number that it took."""

    program: Program
    traced_step: Callable  # gives the program's step, traced for its arguments
    seed_bits: Array
    form: Form
    rhythm: Rhythm

    def step(self, carry: Carry, batch: Any, count: Count) -> Carry:
        args = self.program, carry.state, batch, count
        state, logs = self.traced_step(*args)(*args)
        return Carry(
            state, tree.add_compensated(*carry.totals, logs) if logs else carry.totals, carry.best
        )

    def batches(self, count: Count, length: int) -> Any:
        offsets = jnp.arange(length, dtype=jnp.uint32)
        return jax.vmap(lambda offset: self.program.draw(self.seed_bits, count + offset))(offsets)

    def batch_bytes(self, count: Count) -> int:
        return tree.nbytes(jax.eval_shape(lambda: self.program.draw(self.seed_bits, count)))

    def take(self, carry: Carry, count: Count, size: Array) -> tuple[Carry, Array]:
        if self.form.longest == 1:
            return self.open_loop(carry, count, size)
        return self.counted_loops(carry, count, size, self.batches)

    def open_loop(
        self,
        carry: Carry,
        count: Count,
        size: Array,
        must_stop: Callable[[Tree, Count], Any] = lambda state, count: False,
        while_loop: Callable = lax.while_loop,
    ) -> tuple[Carry, Array]:
        batches = None
        if nbytes := self.batch_bytes(count):
            most = self.rhythm.draws_ahead // (8 if self.form.runs > 1 else 1)
            length = max(min(_DRAWN_BYTES // nbytes, most), 1)
            batches, size = self.batches(count, length), jnp.minimum(size, length)

        def going(loop: tuple) -> Array:
            carry, index = loop
            stop = must_stop(carry.state, count + index)
            return index < size if stop is False else (index < size) & ~(stop & (index > 0))

        def step(loop: tuple) -> tuple:
            carry, index = loop
            batch = jax.tree.map(lambda leaf: entry(leaf, index), batches)
            return self.step(carry, batch, count + index), index + 1

        return while_loop(going, step, (carry, jnp.int32(0)))

    def counted_loops(
        self, carry: Carry, count: Count, size: Array, batches: Callable[[Count, int], Any]
    ) -> tuple[Carry, Array]:
        def repeat(length: int, loop: tuple) -> tuple:
            def step(loop: tuple, batch: Any) -> tuple:
                return (self.step(loop[0], batch, count + loop[1]), loop[1] + 1), None

            def block(loop: tuple) -> tuple:
                unroll = self.form.unroll if length == longest else 1
                return lax.scan(
                    step, loop, batches(count + loop[1], length), length, unroll=unroll
                )[0]

            return lax.while_loop(lambda loop: loop[1] + length <= size, block, loop)

        fitting = GPU_DRAWN_BYTES // max(self.batch_bytes(count), 1)
        longest, loop = power_of_two(min(self.form.longest, fitting)), (carry, jnp.int32(0))
        for length in sorted({longest, min(longest, 8), 1}, reverse=True):
            loop = repeat(length, loop)
        return loop


def power_of_two(most: float) -> int:
    """Return the largest power of two that is at most `most`, or 1."""
    return 1 << max(int(most).bit_length() - 1, 0)


class Steps(NamedTuple):
    """The steps that `advance` is to take."""

    count: Count  # type: ignore[assignment]  # at the first
    length: Any
    follow_record: Any
    are_checked: Any  # at their end


def advance(block: Block, carry: Carry, steps: Steps) -> tuple[Carry, Array, Array]:
    """Take the steps, or stop when all the runs have diverged.

    It also returns the steps after which this run was found to have diverged, or `NEVER`, and its
    fault. The state is checked only at fixed counts and at records, so the host's pauses change
    neither.
    """
    program, form = block.program, block.form
    totals = jax.tree.map(lambda total: jnp.where(steps.follow_record, 0, total), carry.totals)
    carry = carry._replace(totals=totals)
    if form.gap is not None:
        return _advance_by_gap(block, carry, steps.count, form.gap)

    def next_block(loop: tuple) -> tuple:
        carry, done, diverged_after, first_fault = loop
        count = steps.count + done
        to_upkeep = _until_upkeep(block, count)
        size = jnp.minimum(to_upkeep, steps.length - done)
        carry, taken = program.advance(block, carry, count, size)
        count, done, due = count + taken, done + taken, taken == to_upkeep
        state = program.settle(carry.state, count, due)
        checked = due & (count.low % form.spacing == 0)
        checked |= steps.are_checked & (done == steps.length)
        if form.gpu and form.spacing == 1:  # A branch would cost more than the check.
            fault = jnp.where(checked, program.fault(state, count), 0)
        else:
            fault = lax.cond(checked, lambda: program.fault(state, count), lambda: jnp.int32(0))
        found = (fault != 0) & (diverged_after == NEVER)
        ending = jnp.where(found, done, diverged_after), jnp.where(found, fault, first_fault)
        return carry._replace(state=state), done, *ending

    def going(loop: tuple) -> Array:
        return (loop[1] < steps.length) & (anywhere(loop[2] == NEVER) if form.stops_early else True)

    first = carry, jnp.int32(0), jnp.int32(NEVER), jnp.int32(0)
    carry, _, diverged_after, fault = lax.while_loop(going, next_block, first)
    return carry, diverged_after, fault


def _advance_by_gap(block: Block, carry: Carry, first: Count, gap: int) -> tuple:
    """Take exactly `gap` steps. The compiler knows that number, so a GPU never waits."""

    def step(loop: tuple, batch: Any) -> tuple:
        carry, count = loop
        carry, due = block.step(carry, batch, count), _until_upkeep(block, count) == 1
        state = block.program.settle(carry.state, count + 1, due)
        return (carry._replace(state=state), count + 1), None

    batches, unroll = block.batches(first, gap), block.form.unroll
    carry, count = lax.scan(step, (carry, first), batches, gap, unroll=unroll)[0]
    fault = block.program.fault(carry.state, count)
    return carry, jnp.where(fault == 0, NEVER, jnp.int32(gap)), fault


def _until_upkeep(block: Block, count: Count) -> Array:
    """Return the steps until the loop next pauses, to settle and check the state.

    A CPU pauses eight times each time that the count doubles. A GPU waits at every pause, so it
    pauses only as often as the program's upkeep needs.
    """
    octave = jnp.uint32(1) << (31 - lax.clz(count.low | 1))
    if block.form.gpu:
        stride = jnp.clip(octave, block.rhythm.first_upkeep or LONGEST, LONGEST)
    else:
        stride = jnp.minimum(octave, jnp.clip(octave >> 3, 16, LONGEST))
    stride = jnp.where(count.high > 0, LONGEST, stride)
    return (stride - (count.low & (stride - 1))).astype(jnp.int32)


def fixed_check_before(count: int, form: Form) -> int:
    """Return a count below this one at which the state was checked whatever the records, or 0."""
    octave = power_of_two(count - 1)
    stride = LONGEST if form.gpu else min(octave, max(octave >> 3, 16), LONGEST)
    return 0 if form.gap else count - 1 - (count - 1) % max(stride, form.spacing)


def all_finite(arrays: Tree) -> Array:
    return ~holds_anywhere(lambda x: ~jnp.isfinite(x), arrays).any()


def holds_anywhere(test: Callable[[Array], Array], arrays: Tree, stacks: bool = True) -> Array:
    """Return a flag for each array of floats: whether the test holds for any of its entries.

    Small arrays of one size are stacked first, since a kernel for each would be slow to compile.
    Sharded arrays must not be, since that would gather them.
    """
    leaves = [x for x in jax.tree.leaves(arrays) if jnp.issubdtype(x.dtype, jnp.inexact)]
    if leaves and not stacks:
        return jnp.stack([test(leaf).any() for leaf in leaves])
    groups: dict[Any, list[int]] = {}
    for i, leaf in enumerate(leaves):
        groups.setdefault(i if leaf.size > _STACKED else (leaf.size, leaf.dtype), []).append(i)
    if not groups:
        return jnp.zeros(0, bool)
    stacked = (jnp.stack([leaves[i].ravel() for i in own]) for own in groups.values())
    flags = jnp.concatenate([test(stack).any(1) for stack in stacked])
    return flags[np.argsort(np.concatenate([*groups.values()]))]
