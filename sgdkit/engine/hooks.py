"""A program's hooks as functions of one run, in the form that `Layout` maps over a tile."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import logs, tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla.devices import WHOLE
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine import blocks
from sgdkit.engine.blocks import Block, Carry, Form, Steps
from sgdkit.engine.functions import Traced, trace, traced_once
from sgdkit.engine.judge import Judge, Row
from sgdkit.engine.layout import Inputs
from sgdkit.engine.measures import by_name
from sgdkit.engine.program import Moment, Observation, Program
from sgdkit.engine.work import Work

Rewrite = Callable[..., Traced]
"""Given a traced function and its arguments, it returns the form to compile."""


class Hooks:
    """Each hook is traced and rewritten once, however many tiles and loops call it.

    Args:
        first: The inputs of one run, what all the runs begin from, and what that one begins from.

    Attributes:
        shapes: Those of one run's `Carry`, and of its records' memory.
        specs, answer_specs: How those and an answer are sharded, as prefixes of their trees.
        work: What a step costs.
    """

    def __init__(
        self, program: Program, first: tuple[Inputs, Tree, Tree], keeps_best: bool, rewrite: Rewrite
    ) -> None:
        (inputs, *starts), zero = first, Count.of(0)
        self._inputs, self._rewrite = inputs, rewrite
        self._init = traced_once(lambda program, values, *rest: program.at(values).init(*rest))
        self._step = traced_once(lambda program, *args: program.step(*args), rewrite)
        self._read, self._observe, self._conclude = (
            traced_once(_hook(name), rewrite) for name in ("read", "observe", "conclude")
        )
        state, memory = self._init(program, *inputs, *starts).shapes

        def bind(program: Program, inputs: Inputs, state: Tree, count: Count) -> tuple:
            program = program.at(inputs.values)
            self.rhythm = program.rhythm(state)
            return program, program.draw(inputs.seed_bits, count)

        bound, batch = trace(bind, program, inputs, state, zero).shapes
        step, self.batch_bytes = self._step(bound, state, batch, zero), tree.nbytes(batch)
        self.answer = self._read(program, inputs.values, state, zero).shapes
        totals = step.shapes[1]
        self.shapes = Carry(state, (totals, totals), self.answer if keeps_best else None), memory
        state_specs, self.answer_specs = program.specs()
        best_specs = self.answer_specs if keeps_best else None
        self.specs = Carry(state_specs, WHOLE, best_specs), WHOLE  # type: ignore[arg-type]
        self.work = Work.of(step, bound, (batch, zero))

    def start(self, program: Program, inputs: Inputs, own: Tree, shared: Tree) -> tuple:
        state, memory = _call(self._init, program, *inputs, shared, own)
        totals, best = jax.tree.map(jnp.zeros_like, self.shapes[0][1:])
        if best is not None:  # This is the answer of a run that diverges before its first record.
            best = jax.tree.map(lambda leaf: leaf * jnp.nan if tree.is_float(leaf) else leaf, best)
        return Carry(state, totals, best), memory

    def advance(
        self, form: Form, program: Program, inputs: Inputs, carry: Carry, steps: Steps
    ) -> tuple:
        block = Block(program.at(inputs.values), self._step, inputs.seed_bits, form, self.rhythm)
        return blocks.advance(block, carry, steps)

    def read(self, program: Program, inputs: Inputs, own: tuple[Tree, Count], _: None) -> Tree:
        return _call(self._read, program, inputs.values, *own)

    def observe(self, program: Program, inputs: Inputs, own: tuple, shared: tuple) -> tuple:
        """Return what the program observes, what each function measures, and the answer."""
        (state, memory), (functions, moment, is_measured) = own, shared
        answer = self.read(program, inputs, (state, moment.count), None)
        seen = _call(self._observe, program, inputs.values, state, answer, memory, moment)
        measure = functools.partial(self._measured, functions, answer, inputs)
        if is_measured is None or not functions:
            return seen, measure(), answer
        shapes = by_name({key: fn.shapes for key, fn in functions.items()})
        blank = {name: jnp.full(own.shape, np.nan, own.dtype) for name, own in shapes.items()}
        return seen, jax.lax.cond(is_measured, measure, lambda: blank), answer

    def conclude(
        self, program: Program, inputs: Inputs, own: tuple, functions: dict
    ) -> Observation:
        """Return a run's last numbers. `own` has its state, answer, memory and moment."""
        seen = Observation({})
        if program.concludes:
            seen = _call(self._conclude, program, inputs.values, *own)
        return Observation(seen.numbers | self._measured(functions, own[1], inputs), seen.status)

    def _measured(self, functions: dict[str, Traced], answer: Tree, inputs: Inputs) -> dict:
        args = answer, inputs.values
        return by_name({key: self._rewrite(fn, *args)(*args) for key, fn in functions.items()})

    def row_shapes(self, program: Program, judge: Judge, from_host: dict) -> Row:
        """Return the names and dtypes of a record's numbers."""
        measured = by_name({key: fn.shapes for key, fn in judge.functions.items()})
        measured |= {name: jax.ShapeDtypeStruct((), own.dtype) for name, own in from_host.items()}
        numbers = self._traced(self._observe, program).shapes.numbers
        return judge.row(logs.visible(self.shapes[0].totals[0]), numbers, measured)

    def _traced(self, hook: Callable[..., Traced], program: Program) -> Traced:
        carry, memory = self.shapes
        return hook(program, self._inputs.values, carry.state, self.answer, memory, MOMENT)

    def bytes_to_observe(self, program: Program, functions: dict, concludes: bool) -> float:
        """Guess the memory that one run needs for `observe`, or for `conclude`."""
        works = [Work.of(fn) for fn in functions.values()]
        if program.concludes or not concludes:
            hook = self._conclude if concludes else self._observe
            works.append(Work.of(self._traced(hook, program), program))
        return 3 * max((work.largest_bytes for work in works), default=0)


MOMENT = Moment(Count.of(0), Count.of(0), np.bool(False))


def _hook(name: str) -> Callable:
    return full_precision(lambda program, values, *args: getattr(program.at(values), name)(*args))


def _call(traced: Callable[..., Traced], *args: Any) -> Tree:
    return traced(*args)(*args)
