"""A program over a tile of runs: one compiled function each to start, step, read and observe.

Seeds are the outer axis and grid entries the inner one, so that a seed's batch is gathered once and
its gradients for all the entries are one matrix product. An axis of one run is left out.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from sgdkit.core import tree
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices, platforms
from sgdkit.engine import blocks, plan
from sgdkit.engine.blocks import Block, Carry, Round
from sgdkit.engine.compiling import Compiled, type_of
from sgdkit.engine.functions import Traced, trace, traced_once
from sgdkit.engine.plan import Shape
from sgdkit.engine.program import Moment, Observation, Program
from sgdkit.engine.work import Work


class Inputs(NamedTuple):
    """What a tile's runs are told apart by."""

    values: dict[str, Any]  # one of each for every entry
    seed_bits: Any  # for every seed


class OneRun:
    """A program's hooks as functions of one run, whose arguments are those of `Layout.over`."""

    def __init__(
        self,
        program: Program,
        inputs: Inputs,
        start: Tree,
        own_start: Tree,
        keeps_best: bool = False,
    ) -> None:
        def init(program: Program, values: dict, *starts: Any) -> tuple:
            return program.at(values).init(*starts)

        self._step = traced_once(lambda program, *args: program.step(*args))
        self._init = traced_once(init)
        state, memory = self._init(program, *inputs, start, own_start).shapes
        bound, batch = trace(_bound_and_batch, program, inputs).shapes
        step = self._step(bound, state, batch, Count.of(0))
        logs = step.shapes[1]
        best = trace(read, program, inputs, state, Count.of(0)).shapes if keeps_best else None
        self.shapes = Carry(state, (logs, logs), best), memory
        parts = (
            (step.constants, False),
            (bound, False),
            (state, True),
            ((batch, Count.of(0)), False),
        )
        is_state = [own for part, own in parts for _ in jax.tree.leaves(part)]
        self.work = Work.of(step.code.jaxpr, is_state)

    def start(self, program: Program, inputs: Inputs, own: Tree, shared: Tree) -> tuple:
        args = program, *inputs, shared, own
        state, memory = self._init(*args)(*args)
        totals, best = jax.tree.map(jnp.zeros_like, self.shapes[0][1:])
        if best is not None:  # in case the run diverges before its first record
            best = jax.tree.map(lambda leaf: leaf * jnp.nan if tree.is_float(leaf) else leaf, best)
        return Carry(state, totals, best), memory

    def advance(self, runs: int, gpu: bool | None) -> Callable:
        """With `gpu=None` it holds both forms, for a `jit` that may be compiled for anything."""

        def advance(program: Program, inputs: Inputs, carry: Carry, steps: Round) -> tuple:
            def on(gpu: bool) -> tuple:
                form = plan.form(self.work, runs, gpu)
                return blocks.advance(
                    Block(bound, self._step, inputs.seed_bits, form), carry, steps
                )

            bound = program.at(inputs.values)
            both = functools.partial(on, True), functools.partial(on, False)
            return platforms.on_gpu(*both) if gpu is None else on(gpu)

        return advance


def _bound_and_batch(program: Program, inputs: Inputs) -> tuple:
    program = program.at(inputs.values)
    return program, program.draw(inputs.seed_bits, jax.tree.map(jnp.asarray, Count.of(0)))


@platforms.full_precision
def read(program: Program, inputs: Inputs, state: Tree, count: Count) -> Tree:
    return program.at(inputs.values).read(state, count)


@platforms.full_precision
def observe(
    program: Program, inputs: Inputs, own: tuple[Tree, Tree, Tree], moment: Moment
) -> Observation:
    return program.at(inputs.values).observe(*own, moment)


@platforms.full_precision
def conclude(
    program: Program, inputs: Inputs, own: tuple[Tree, Tree, Tree], moment: Moment
) -> Observation:
    return program.at(inputs.values).conclude(*own, moment)


def measure(functions: dict[str, Traced], inputs: Inputs, answer: Tree, _: None) -> dict:
    return {name: fn(answer, inputs.values) for name, fn in functions.items()}


def _keep(program: None, inputs: None, own: tuple[Array, Tree, Tree], _: None) -> Tree:
    return tree.where(*own)


class Layout(NamedTuple):
    """How a tile's runs lie along its arrays' leading axes: devices, seeds and entries."""

    shape: Shape
    mesh: Mesh | None = None

    @property
    def sizes(self) -> tuple[int, int, int]:
        return 1 if self.mesh is None else self.mesh.size, self.shape.seeds, self.shape.entries

    @property
    def axes(self) -> tuple[int, ...]:
        return self._kept(self.sizes)

    def _kept(self, sizes: tuple) -> tuple[int, ...]:
        present = self.mesh is not None, self.shape.seeds > 1, self.shape.entries > 1
        return tuple(n for n, kept in zip(sizes, present, strict=True) if kept and n)

    def inputs(
        self, values: dict, seed_bits: Any, entries: np.ndarray, seeds: np.ndarray
    ) -> Inputs:
        """`entries` and `seeds` have a row for each device."""
        count, along_seeds, along_entries = self.sizes
        entries = entries.reshape(self._kept((count, 0, along_entries)))
        seeds = seeds.reshape(self._kept((count, along_seeds, 0)))
        return Inputs(jax.tree.map(lambda leaf: leaf[entries], values), seed_bits[seeds])

    def over(self, fn: Callable, at_once: int | None = None) -> Callable:
        """`fn(program, inputs, own, shared)` for each run; with `at_once`, so many at a time."""
        if at_once is not None and at_once < self.shape.runs:
            fn = functools.partial(self._in_turn, fn, at_once)
        else:
            for size, axes in zip(self.shape, (Inputs(0, None), Inputs(None, 0)), strict=True):  # type: ignore[arg-type]
                fn = functools.partial(_along, fn, axes, size) if size > 1 else fn
        if self.mesh is None:
            return fn

        def on_device(program: Any, inputs: Inputs, own: Tree, shared: Tree) -> Tree:
            inputs, own = jax.tree.map(lambda leaf: leaf[0], (inputs, own))
            return jax.tree.map(lambda leaf: leaf[None], fn(program, inputs, own, shared))

        specs = devices.WHOLE, devices.SPLIT, devices.SPLIT, devices.WHOLE
        return devices.on_each(on_device, self.mesh, specs, devices.SPLIT)

    def _in_turn(
        self, fn: Callable, at_once: int, program: Any, inputs: Inputs, own: Tree, shared: Tree
    ) -> Tree:
        def one(index: tuple) -> Tree:
            def along(size: int, position: Array, arrays: Tree) -> Tree:
                return jax.tree.map(lambda leaf: leaf[position], arrays) if size > 1 else arrays

            seed, entry = (
                functools.partial(along, *pair) for pair in zip(sizes, index, strict=True)
            )
            return fn(
                program,
                Inputs(entry(inputs.values), seed(inputs.seed_bits)),
                entry(seed(own)),
                shared,
            )

        sizes, axes = self.sizes[1:], Layout(self.shape).axes
        indices = tuple(np.indices(sizes, np.int32).reshape(2, -1))
        results = lax.map(one, indices, batch_size=at_once if at_once > 1 else None)
        return jax.tree.map(lambda leaf: leaf.reshape(axes + leaf.shape[1:]), results)


def _along(
    fn: Callable, axes: Inputs, size: int, program: Any, inputs: Inputs, own: Tree, shared: Tree
) -> Tree:
    """The program is no argument of `vmap`, since JAX would keep the functions in it for good."""
    each = jax.vmap(lambda *own: fn(program, *own, shared), (axes, 0), axis_size=size)
    return each(inputs, own)


class Placement(NamedTuple):
    """Where a tile's programs run, and how they are compiled."""

    sharding: Any  # of the tile's arrays, or `None` for the default device
    is_known: bool  # False if XLA decides it
    gpu: bool
    spare_bytes: float  # for observing one tile
    options: dict

    def compile(self, fn: Callable, args: tuple, **how: Any) -> Compiled:
        return Compiled(fn, args, ahead=self.is_known, options=self.options, **how)

    def shapes(self, arrays: Tree) -> Tree:
        return jax.tree.map(lambda leaf: leaf.update(sharding=self.sharding), arrays)


class Observer:
    """A function of each run that takes as many runs at a time as the memory allows.

    `each` is a first guess at one run's bytes, which saves compiling a hopeless program.
    """

    def __init__(
        self, fn: Callable, layout: Layout, placement: Placement, args: tuple, each: float = 1
    ) -> None:
        shapes = jax.tree.map(_shape_of, args)  # so that the arrays themselves can be freed
        self._compile = lambda at_once: placement.compile(layout.over(fn, at_once), shapes)
        self._spare = placement.spare_bytes
        self._at_once = int(np.clip(self._spare / each, 1, layout.shape.runs))
        self.compiled = self._compile(self._at_once)

    def fitted(self) -> Compiled:
        while self._at_once > 1 and (needed := self.compiled.memory[1]) > self._spare:
            self._at_once = max(
                min(int(self._at_once * self._spare / needed), self._at_once // 2), 1
            )
            self.compiled = self._compile(self._at_once)
        return self.compiled

    def __call__(self, *args: Any) -> Tree:
        return self.fitted()(*args)


def _shape_of(leaf: Any) -> Any:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        return leaf
    kind, sharding = type_of(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)


_MOMENT = Moment(Count.of(0), Count.of(0), np.bool(False))  # type: ignore[arg-type]
_ROUND = Round(Count.of(0), np.int32(0), np.bool(False), np.bool(False))  # type: ignore[arg-type]


class Stages:
    """The compiled functions for tiles of one layout. They compile side by side."""

    def __init__(
        self,
        run: OneRun,
        layout: Layout,
        placement: Placement,
        start: tuple[Program, Inputs, Tree, Tree],
    ) -> None:
        self._layout, self._placement, self._observers = layout, placement, {}  # type: ignore[var-annotated]
        compile, over, (program, inputs, *_) = placement.compile, layout.over, start
        self.start = compile(over(run.start), start, copies=True)
        self.carry, self.memory = placement.shapes(self.start.shapes)
        advance = over(run.advance(layout.shape.runs, placement.gpu))
        self.advance = compile(advance, (program, inputs, self.carry, _ROUND), donate=2)
        self.read = compile(over(read), (program, inputs, self.carry.state, Count.of(0)))
        self.answer = placement.shapes(self.read.shapes)

    def observer(self, fn: Callable, program: Program, inputs: Inputs) -> Observer:
        """For `observe` or `conclude`. One that nobody asks for is never compiled."""
        if fn not in self._observers:
            args = program, inputs, (self.carry.state, self.answer, self.memory), _MOMENT
            self._observers[fn] = Observer(fn, self._layout, self._placement, args)
        return self._observers[fn]

    @functools.cached_property
    def keep(self) -> Compiled:
        """Of a flag, an answer and the best answer so far: the new best."""
        flags = self._placement.shapes(jax.ShapeDtypeStruct(self._layout.axes, bool))
        args = None, Inputs({}, None), (flags, self.answer, self.answer), None
        return self._placement.compile(self._layout.over(_keep), args, copies=True)

    def measurer(self, functions: dict[str, Traced], inputs: Inputs) -> Observer:
        def written(fn: Traced) -> float:
            inputs = range(len(fn.code.jaxpr.invars))
            return Work.of(fn.code.jaxpr, [i >= len(fn.constants) for i in inputs]).own_bytes

        args, each = (
            (functions, inputs, self.answer, None),
            max(map(written, functions.values()), default=1),
        )
        return Observer(measure, self._layout, self._placement, args, max(each, 1))

    def peak_bytes(self) -> int:
        """On one device, while starting or stepping, the program's own arrays included."""
        return max(sum(stage.memory) for stage in (self.start, self.advance))
