"""The compiled programs that start, advance, read and conclude tiles of one layout."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla.devices import WHOLE
from sgdkit.engine import plan
from sgdkit.engine.blocks import GPU_BLOCK
from sgdkit.engine.compiling import Compiled, signature
from sgdkit.engine.hooks import MOMENT, Hooks
from sgdkit.engine.host import Pace
from sgdkit.engine.judge import Judge
from sgdkit.engine.layout import Inputs, Layout
from sgdkit.engine.legs import Route
from sgdkit.engine.program import Program
from sgdkit.engine.stretch import Stretch

_MOST_RECORDS, _TABLE_ENTRIES = 128, 2**18  # in one stretch of a tile


class Placement(NamedTuple):
    """Where a tile's programs run, and how they are compiled."""

    home: Any  # the sharding of an array that each device has whole, or `None` for the default one
    is_known: bool  # False if XLA decides it
    gpu: bool  # whether the loops take a GPU's form
    spare_bytes: float  # for observing one tile
    options: tuple  # XLA's, as pairs
    start_options: tuple  # for the program that starts the runs, which a tile calls only once
    widest: int  # the most entries in a log or a metric


class Stages:
    """Each program is traced at its first request, and then compiles in the background.

    They are kept between calls, so they hold none of the user's data, and are given it each time.
    """

    def __init__(self, hooks: Hooks, layout: Layout, placement: Placement) -> None:
        self._hooks, self._layout, self._placement = hooks, layout, placement
        self._programs: dict[Any, Compiled] = {}
        self._carry, self._memory = self._for_tile(hooks.shapes, hooks.specs)
        self.form = plan.form(hooks.work, layout.shape.runs, placement.gpu)
        self._is_sharded = bool(layout.site and layout.site.is_sharded)
        if self._is_sharded and layout.sizes[0] > 1:
            self.form = self.form._replace(stops_early=False)
        fitting = _TABLE_ENTRIES // (layout.shape.runs * placement.widest)
        self.capacity = int(np.clip(fitting, 4, _MOST_RECORDS))
        self.pace = Pace(grain=GPU_BLOCK)

    def start(self, program: Program, inputs: Inputs, own: Tree, shared: Tree) -> Compiled:
        def make() -> tuple:
            return self._layout.each_run(self._hooks.start), (program, inputs, own, shared)

        options = dict(self._placement.start_options)
        return self._program("start", make, self._hooks.specs, copies=True, options=options)

    def like(self, starts: Tree) -> Tree:
        """Return the shapes of what the tile's runs begin from, given that of all the runs."""
        if starts is None:
            return None
        shapes = jax.tree.map(one_of, starts)
        return self._for_tile(shapes, self._hooks.specs[0].state if self._is_sharded else WHOLE)

    def stretch(
        self, program: Program, inputs: Inputs, judge: Judge, from_host: dict, gap: int | None
    ) -> Compiled:
        """Return the driver. `from_host` has the shapes of the metrics that the host measures."""

        def make() -> tuple:
            at_once = self._at_once(program, judge.functions, concludes=False)
            may_end = program.ends_early or judge.stopping is not None
            holds = may_end and self._layout.shape.runs > 1
            stretch = Stretch(
                self._hooks, self._layout, self.form._replace(gap=gap), at_once, holds
            )
            last = judge.last_shapes(self._hooks.row_shapes(program, judge, from_host))
            tallies = self._for_tile((np.int32(0), last, from_host))
            unmeasured = np.zeros(0, int) if judge.skips_metrics else None
            route = Route(np.ones(1, int), 1, [], self.capacity, unmeasured=unmeasured)
            leg = route.leg(Count.of(0), 0, 0, 1)
            return stretch, (program, inputs, ((self._carry, self._memory), *tallies), (judge, leg))

        key = "stretch", signature((judge, from_host)), gap
        return self._program(key, make, (self._hooks.specs, WHOLE), donate=(2, 0))

    def read(self, program: Program, inputs: Inputs) -> Compiled:
        def make() -> tuple:
            own = self._carry.state, self._for_tile(MOMENT.count)
            return self._layout.each_run(self._hooks.read), (program, inputs, own, None)

        return self._program("read", make)

    def conclude(self, program: Program, inputs: Inputs, functions: dict) -> Compiled:
        def make() -> tuple:
            at_once = self._at_once(program, functions, concludes=True)
            specs = self._hooks.answer_specs, WHOLE
            answer, moment = self._for_tile((self._hooks.answer, MOMENT), specs)
            own = self._carry.state, answer, self._memory, moment
            fn = self._layout.each_run(self._hooks.conclude, at_once)
            return fn, (program, inputs, own, functions)

        return self._program(("conclude", signature(functions)), make, WHOLE)

    def _program(
        self, key: Any, make: Callable[[], tuple], specs: Tree = None, **how: Any
    ) -> Compiled:
        """Return the program. If the runs are sharded, its results have these `specs`."""
        if key not in self._programs:
            (fn, args), placement = make(), self._placement
            how |= {"ahead": placement.is_known, "home": placement.home}
            how.setdefault("options", dict(placement.options))
            if self._is_sharded and specs is not None:
                how["shardings"] = functools.partial(self._shardings, specs)
            self._programs[key] = Compiled(self._layout.each_device(fn), args, **how).begin()
            if len(self._programs) > 16:
                del self._programs[next(iter(self._programs))]
        return self._programs[key]

    def _at_once(self, program: Program, functions: dict, concludes: bool) -> int:
        each = self._hooks.bytes_to_observe(program, functions, concludes)
        runs = self._layout.shape.runs
        fitting = int(np.clip(self._placement.spare_bytes / max(each, 1), 1, runs))
        return 1 if self._is_sharded and fitting < runs else fitting

    def _shardings(self, specs: Tree, arrays: Tree) -> Tree:
        if (site := self._layout.site) is None:
            home = self._placement.home if self._placement.is_known else None
            return jax.tree.map(lambda _: home, arrays)
        return site.shardings(len(self._layout.axes), specs, arrays)

    def _for_tile(self, arrays: Tree, specs: Tree = WHOLE) -> Tree:
        """Turn the shapes of one run's arrays into those of the tile's."""

        def shape(leaf: Any, sharding: Any) -> jax.ShapeDtypeStruct:
            whole, is_weak = self._layout.axes + leaf.shape, jax.typeof(leaf).weak_type
            return jax.ShapeDtypeStruct(whole, leaf.dtype, weak_type=is_weak, sharding=sharding)

        return jax.tree.map(shape, arrays, self._shardings(specs, arrays))


def one_of(runs: Any) -> jax.ShapeDtypeStruct:
    """Return the shape of one run's array, given those of several along a first axis."""
    dtype, is_weak = jax.dtypes.canonicalize_dtype(runs.dtype), getattr(runs, "weak_type", False)
    return jax.ShapeDtypeStruct(runs.shape[1:], dtype, weak_type=is_weak)
