"""The arrays of a state that all runs share and no step changes, such as pretrained weights.

They become constants of the traced functions. The engine's state has an empty array in the place of
each, so it never copies or saves them. The result shows them in every run again.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sgdkit.core import stacks, tree
from sgdkit.core.xla import devices
from sgdkit.engine.constants import held
from sgdkit.engine.dependence import Varies, handed_on, of_results, untouched
from sgdkit.engine.functions import Traced, part_of, shape_of, trace
from sgdkit.engine.measures import Measures, OnHost
from sgdkit.sweeps.user_loop import SMALL, State


class Frozen(NamedTuple):
    arrays: dict[int, Any]  # by their positions in the state
    paths: Sequence[str] = ()  # of all the state's arrays

    @staticmethod
    def of(
        start: Traced, step: Traced, paths: Sequence[str], starts: State | None, known: dict
    ) -> "Frozen":
        """Find them. `known` keeps what `init` computed, for the call's other static values."""
        by_value = [Varies.BY_ENTRY] * (len(start.code.jaxpr.invars) - len(start.constants) - 1)
        varies, shapes = of_results(start, [Varies.BY_SEED, *by_value]), start.shapes
        if tree.nbytes(shapes) < stacks.LARGE:
            return Frozen({})
        kept = [i for i in untouched(step, len(shapes)) if shapes[i].size > SMALL]
        if starts is None:
            positions = [i for i in kept if not varies[i]]
            is_worth_it = tree.nbytes([shapes[i] for i in positions]) >= stacks.LARGE
            return Frozen(_made(start, positions, known) if is_worth_it else {}, paths)
        # An earlier call may have trained them, so its arrays count, and not those of `init`.
        leaves = {i: starts.leaves[i] for i in kept}
        leaves = {i: v for i, v in leaves.items() if not varies[i] or stacks.is_repeated(v)}
        arrays = {i: held(one) for i, v in leaves.items() if (one := stacks.shared(v)) is not None}
        return Frozen(arrays if tree.nbytes(arrays) >= stacks.LARGE else {}, paths)

    def placed(self, mesh: Any, specs: Sequence, known: dict) -> "Frozen":
        """Return them split over the mesh, as the step wants them."""

        def place(array: Any, spec: Any) -> Any:
            if isinstance(array, jax.Array) and (array.committed or not any(spec)):
                return devices.resharded(array, jax.NamedSharding(mesh, spec))
            if (key := (id(array), spec)) not in known:
                known[key] = array, devices.place(array, mesh, spec)
            return known[key][1]

        return self._replace(arrays={i: place(v, specs[i]) for i, v in self.arrays.items()})

    def start(self, fn: Traced) -> Traced:
        """Return `init` without them."""
        if not self.arrays:
            return fn
        rest = part_of(fn, self._others)
        return trace(lambda *args: self._with(rest(*args), self._empty(())), *_inputs(fn))

    def step(self, fn: Traced) -> Traced:
        """Return the step for a state without them."""
        if not self.arrays:
            return fn
        if changed := self.arrays.keys() - {*untouched(fn, len(self.paths))}:
            raise ValueError(
                f"step changes state{self.paths[min(changed)]} for batches of some shapes, and "
                "for the first it did not. Have the loader drop or pad its short batches."
            )
        rest = part_of(fn, lambda result: (self._others(result[0]), result[1]))

        def step(leaves: list, *args: Any) -> tuple:
            new, logs = rest(self._with(leaves, self.arrays), *args)
            return self._with(new, {i: leaves[i] for i in self.arrays}), logs

        return self._retraced(step, fn)

    def measures(self, measures: Measures) -> Measures:
        def one(fn: Any) -> Any:
            if isinstance(fn, OnHost):
                arrays = devices.fetch(self.arrays)
                return fn._replace(fn=lambda leaves, hp: fn.fn(self._with(leaves, arrays), hp))
            if not isinstance(fn, Traced):
                return fn
            return self._retraced(lambda own, *hp: fn(self._with(own, self.arrays), *hp), fn)

        if not self.arrays:
            return measures
        metrics = {name: one(fn) for name, fn in measures.metrics.items()}
        return measures._replace(metrics=metrics, score=one(measures.score))

    def taken_from(self, starts: State | None) -> State | None:
        if starts is None or not self.arrays:
            return starts
        empty = self._empty(starts.began_finite.shape[:1])
        return starts._replace(leaves=self._with(starts.leaves, empty))

    def put_in(self, leaves: list) -> list:
        """Return the arrays of several runs, with these repeated for each."""
        axes = leaves[0].shape[:1]
        return self._with(leaves, {i: stacks.repeated(v, axes) for i, v in self.arrays.items()})

    def _retraced(self, new: Callable, old: Traced) -> Traced:
        inputs, count = _inputs(old), len(self.paths)
        return trace(new, self._with(inputs[:count], self._empty(())), *inputs[count:])

    def _empty(self, axes: tuple[int, ...]) -> dict:
        return {i: np.zeros((*axes, 0), array.dtype) for i, array in self.arrays.items()}

    def _others(self, leaves: list) -> list:
        return self._with(leaves, dict.fromkeys(self.arrays))

    @staticmethod
    def _with(leaves: Sequence, replaced: dict) -> list:
        return [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]


def _inputs(fn: Traced) -> list:
    return [shape_of(own.aval) for own in fn.code.jaxpr.invars[len(fn.constants) :]]


def _made(start: Traced, positions: list[int], known: dict) -> dict:
    """Return these arrays of `init`'s state. Those that it closes over are not copied."""
    sources = handed_on(start)
    arrays = {i: start.constants[own] for i in positions if (own := sources[i]) is not None}
    if computed := [i for i in positions if i not in arrays]:
        part = part_of(start, lambda leaves: [leaves[i] for i in computed])
        if (key := (part.code, *map(id, part.constants))) not in known:
            known[key] = part, part(*(jnp.zeros(own.shape, own.dtype) for own in _inputs(start)))
        arrays |= dict(zip(computed, known[key][1], strict=True))
    return arrays
