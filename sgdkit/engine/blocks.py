"""The compiled loop over steps: blocks whose batches are drawn together, and checks between them.

A GPU's host waits for the device at each test of a loop whose length the compiler cannot see. So
there cheap steps are taken 64, then 8, then one at a time. No step is ever thrown away.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.chunks import entry
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.engine.program import Program

LONGEST = 1024
GPU_BLOCK = 64
HEALTHY = 0  # in place of the step after which a run was found to have blown up
_DRAWN_BYTES = 2**15  # on a CPU, so that the batches stay in its cache
GPU_DRAWN_BYTES = 2**24


class Carry(NamedTuple):
    state: Tree
    totals: tuple[dict, dict]  # each log's sum since the last record, and what rounding lost of it
    best: Tree = None  # the answer at the best record


class Form(NamedTuple):
    """How the loop is compiled."""

    runs: int  # side by side
    gpu: bool
    longest: int = 1  # the most steps that a GPU takes without a wait
    unroll: int = 1  # XLA launches five or more kernels in a row as one graph


class Block(NamedTuple):
    """The ways to take up to `size` steps. Each returns the carry, and how many it took."""

    program: Program
    traced_step: Callable  # gives the program's step, traced for its arguments
    seed_bits: Array
    form: Form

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
            most = self.program.draws_ahead // (8 if self.form.runs > 1 else 1)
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
    """The largest that is at most `most`, or 1."""
    return 1 << max(int(most).bit_length() - 1, 0)


class Round(NamedTuple):
    """The steps of one call."""

    count: Count  # type: ignore[assignment]  # at the first
    length: Any
    follows_record: Any
    reaches_record: Any


def advance(block: Block, carry: Carry, steps: Round) -> tuple[Carry, Array]:
    """Take the steps, or stop when all runs have blown up. Also say after which step this one had.

    Health is checked at fixed counts and at records, so the answer does not depend on the rounds.
    """
    program = block.program

    def next_block(loop: tuple) -> tuple:
        carry, done, lost = loop
        count = steps.count + done
        to_check = _until_check(count, block.form.gpu, program.settles_at_every_power(carry.state))
        size = jnp.minimum(to_check, steps.length - done)
        carry, taken = program.advance(block, carry, count, size)
        count, done, due = count + taken, done + taken, taken == to_check
        state = program.settle(carry.state, count, due)
        checked = due | (steps.reaches_record & (done == steps.length))
        found = checked & (lost == HEALTHY) & ~program.is_healthy(state, count)
        return carry._replace(state=state), done, jnp.where(found, done, lost)

    def going(loop: tuple) -> Array:
        return (loop[1] < steps.length) & anywhere(loop[2] == HEALTHY)

    totals = jax.tree.map(lambda total: jnp.where(steps.follows_record, 0, total), carry.totals)
    first = carry._replace(totals=totals), jnp.int32(0), jnp.int32(HEALTHY)
    carry, _, lost = lax.while_loop(going, next_block, first)
    return carry, lost


def _until_check(count: Count, gpu: bool, every_power: bool) -> Array:
    """Checks follow each power of two, eight to an octave. A GPU, which waits for them, has one."""
    octave = jnp.uint32(1) << (31 - lax.clz(count.low | 1))
    stride = jnp.clip(octave, GPU_BLOCK, LONGEST) if gpu else jnp.clip(octave >> 3, 16, LONGEST)
    stride = jnp.minimum(octave, stride) if every_power or not gpu else stride
    stride = jnp.where(count.high > 0, LONGEST, stride)
    return (stride - (count.low & (stride - 1))).astype(jnp.int32)


def all_finite(arrays: Tree) -> Array:
    """Many leaves are joined first, since a kernel for each would be slow to compile."""
    leaves = [x for x in jax.tree.leaves(arrays) if jnp.issubdtype(x.dtype, jnp.inexact)]
    flags = [jnp.isfinite(leaf).ravel() for leaf in leaves]
    return jnp.concatenate(flags).all() if flags else jnp.bool(True)
