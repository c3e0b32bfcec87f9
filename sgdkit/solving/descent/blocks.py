"""A block of a method's steps, which ends early if the method needs a refresh."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.xla import one_kernel
from sgdkit.core.xla.control import anywhere
from sgdkit.engine.blocks import GPU_DRAWN_BYTES, Block, Carry, power_of_two
from sgdkit.methods.rule import Rule
from sgdkit.methods.sparse.base import LazyState
from sgdkit.methods.state import State
from sgdkit.methods.table import Table
from sgdkit.problems.examples import gather
from sgdkit.sets.base import SetTraits
from sgdkit.solving.descent.state import Run

_UNDONE_BYTES = 2**24  # of sparse states, which a GPU reads whole in order to throw a step away


class Prefetched(NamedTuple):
    """The method gets `batch`, as on any device. Its gradient gets `rows`, which saves a kernel."""

    batch: Any
    rows: Any


def take(
    rule: Rule, block: Block, carry: Carry, count: Count, size: Array, fused: bool, tested: bool
) -> tuple[Carry, Array]:
    """`fused` allows one kernel for the whole loop, and `tested` says that there is a tolerance."""

    def is_due(run: Run, count: Count) -> Any:
        due = rule.needs_refresh(run.at(count))
        return False if due is None else anywhere(due)

    state = rule.refreshed(carry.state.at(count))
    carry, refreshes = (
        carry._replace(state=carry.state.with_state(state)),
        rule.needs_refresh(state) is not None,
    )
    longest = 1 if block.form.longest == 1 else _longest(rule, block, state, refreshes, tested)
    if longest == 1:
        repeat: Any = one_kernel.while_loop if fused else lax.while_loop
        return block.open_loop(carry, count, size, is_due, repeat)
    batches = functools.partial(_prefetched, rule, block)
    if not refreshes:
        return block._replace(form=block.form._replace(longest=longest)).counted_loops(
            carry, count, size, batches
        )

    # No one knows in advance when a refresh is due, so the steps after it are taken and undone.
    def step(loop: tuple, batch: Any) -> tuple:
        old, size, index = loop
        size = jnp.where(
            is_due(old.state, count + index) & (index > 0), jnp.minimum(size, index), size
        )
        return (
            _undo(index >= size, block.step(old, batch, count + index), old),
            size,
            index + 1,
        ), None

    first = carry, jnp.minimum(size, longest), jnp.int32(0)
    return lax.scan(step, first, batches(count, longest), longest)[0][:2]


def _longest(rule: Rule, block: Block, state: State, refreshes: bool, tested: bool) -> int:
    """The most steps that a GPU takes at once. One that waits within a step gains nothing by it."""
    undoes_much = (
        isinstance(state, LazyState) and block.form.runs * tree.nbytes(state.point) > _UNDONE_BYTES
    )
    subject = SetTraits.of(rule.problem.constraint)
    if (subject.iterative and not subject.takes_metric) or (refreshes and undoes_much):
        return 1
    x = jax.eval_shape(lambda: state.x)
    limits = [
        block.form.longest,
        rule.longest_block(state, x),
        GPU_DRAWN_BYTES / max(block.batch_bytes(state.count), 1),
    ]
    if tested:
        limits.append(rule.method.cost(rule.problem, x).check_every)
    return power_of_two(min(limits))


def _prefetched(rule: Rule, block: Block, count: Count, length: int) -> Any:
    batches = block.batches(count, length)
    if rule.method.batch_size == "full" or batches is None or rule.method.revisits_examples:
        return batches
    fetch = jax.vmap(functools.partial(gather, rule.problem))
    fits = tree.nbytes(jax.eval_shape(fetch, batches)) <= GPU_DRAWN_BYTES
    return Prefetched(batches, fetch(batches)) if fits else batches


def _undo(skipped: Array, new: Any, old: Any) -> Any:
    def pick(new: Any, old: Any) -> Any:
        if isinstance(new, Table):
            return new.unless(skipped, old)
        return old if new is old else jnp.where(skipped, old, new)

    return jax.tree.map(pick, new, old, is_leaf=lambda node: isinstance(node, Table))
