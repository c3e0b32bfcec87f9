"""From the user's functions to the engine's groups: tracing them, on a mesh if they use one."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from sgdkit.core.arrays import on_device
from sgdkit.core.count import Count
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.engine.experiment import Group
from sgdkit.engine.functions import Traced
from sgdkit.engine.measures import Measures
from sgdkit.engine.rewriting.meshes import with_automatic
from sgdkit.engine.site import Site
from sgdkit.sweeps import loop_starts, sharding
from sgdkit.sweeps.batches import batch_of, spec_of
from sgdkit.sweeps.frozen import Frozen
from sgdkit.sweeps.grid import Grid, entry
from sgdkit.sweeps.options import Options
from sgdkit.sweeps.user_code import UserCode
from sgdkit.sweeps.user_loop import State, UserLoop


class Source(NamedTuple):
    """Where the batches come from."""

    data: Tree  # `None`, arrays, or a stand-in for a chunk of a loader's batches
    sizes: list[int | None]  # each group's batch size
    is_loaded: bool
    reshuffle: bool

    def on_devices(self, site: Site | None) -> Tree:
        """Return the data. For a sharded step, an array that is on its mesh stays as it is."""
        if self.is_loaded:
            return self.data
        return self.data if site else on_device(devices.without_layout(self.data))

    def whole(self) -> Tree:
        """Return it in a form whose digest does not depend on the mesh."""
        return jax.tree.map(lambda v: devices.fetch(v) if devices.is_spread(v) else v, self.data)


class Part(NamedTuple):
    """The user's functions, traced for the entries that share a compiled program."""

    code: UserCode
    step: Traced
    measures: Measures
    entries: Any

    @property
    def functions(self) -> list[Traced]:
        measuring = (fn for fn in self.measures.functions.values() if isinstance(fn, Traced))
        return [self.code.start, self.step, *measuring]


def traced_groups(
    make: Callable[..., UserCode],
    grid: Grid,
    values: dict,
    source: Source,
    metrics: Any,
    score: Any,
    site: Site | None,
) -> list[Part]:
    parts = []
    with _on(site):
        for entries, size in zip(grid.groups(), source.sizes, strict=True):
            code = make(grid.compiled_in(entries[0]), entry(values, entries[0]))
            traced = code.traced(batch_of(source.data, size), metrics, score)
            parts.append(Part(code, *traced, entries))
    if site is not None:
        functions = [fn for part in parts for fn in part.functions]
        sharding.mesh_of(functions, site.mesh)
        sharding.check_run_axis(functions, source.data, site.axis)
    return parts


def _on(site: Site | None) -> contextlib.AbstractContextManager:
    return jax.set_mesh(site.mesh) if site else contextlib.nullcontext()


def on_their_mesh(
    trace: Callable[[Site | None], list[Part]], mesh: Any, run_axis: Any
) -> tuple[list[Part], Site | None]:
    """Trace the functions. If they are sharded, it is on their mesh, and their site is returned."""
    given = devices.suspended_mesh.get() if mesh is None else mesh
    if run_axis is None:
        try:
            parts = trace(None)
        except Exception:  # A bare `PartitionSpec`, for one, needs a mesh.
            if given is None:
                raise
        else:
            given = sharding.mesh_of([fn for part in parts for fn in part.functions], given)
            if given is None:
                return parts, None
    site = sharding.site_for(given, run_axis)
    return trace(site), site


class GroupBuilder(NamedTuple):
    """`known` keeps the frozen arrays that several groups share."""

    options: Options
    values: dict
    source: Source
    site: Site | None
    freezes: bool
    known: dict

    def group(self, number: int, part: Part) -> tuple[Group, Frozen]:
        (code, step, measures, entries), options, source = part, self.options, self.source
        starts, size, specs = self._starts(number, part), source.sizes[number], None
        frozen = Frozen({})
        if self.freezes:
            frozen = Frozen.of(code.start, step, code.paths, starts, self.known)
        if self.site is not None:
            batch, values = batch_of(source.data, size), entry(self.values, entries[0])
            specs = sharding.specs_of(code.start, step, batch, values, self.site.mesh)
            frozen = frozen.placed(self.site.mesh, specs, self.known)
            specs = tuple(devices.WHOLE if i in frozen.arrays else v for i, v in enumerate(specs))
        first, starts = Count.of(0) if source.is_loaded else None, frozen.taken_from(starts)
        functions = frozen.start(code.start), frozen.step(step)
        loop = UserLoop(*functions, source.data, size, first, source.reshuffle, splits=specs)
        if self.site is not None:
            loop = loop._replace(data_splits=tuple(map(spec_of, jax.tree.leaves(source.data))))
        # Among runs that catch up, two arrays may be equal only by chance.
        if not (options.ahead.any() or self.site):
            loop = loop.sharing(self.values, starts, len(options.seeds))
        measures = frozen.measures(measures._replace(score=measures.score or options.score))
        loop, metrics, score = self.for_engine((loop, measures.metrics, measures.score))
        steps = {step.code: loop.update}

        def step_for(batch: Tree) -> Traced:
            with _on(self.site):
                if (own := code.step_for(batch)).code not in steps:
                    steps[own.code] = self.for_engine(frozen.step(own))
            return steps[own.code]

        measures = measures._replace(metrics=metrics, score=score)
        return Group(
            loop._replace(step_for=step_for), entries, self.values, measures, starts
        ), frozen

    def for_engine(self, node: Tree) -> Tree:
        """Move functions, arrays and meshes to the mesh that the engine works on."""
        site = self.site
        return (
            with_automatic(site.axis, node)
            if site and site.axis and site.axis in site.mesh.explicit_axes
            else node
        )

    def _starts(self, number: int, part: Part) -> State | None:
        state, lineage = self.options.state, self.options.lineage
        if state is None:
            return None
        starts = loop_starts.checked(state, number, part.code, bool(lineage))
        if lineage is None:
            return starts
        chosen, changed = entry((self.values, lineage.changed), part.entries)
        parents = [*map(lineage.parent, part.entries)]
        return loop_starts.with_settings(starts, part.code, part.step, chosen, changed, parents)
