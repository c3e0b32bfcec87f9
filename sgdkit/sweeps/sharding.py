"""Telling whether the user's functions are sharded, on which mesh, and how they split the state."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from sgdkit.core import checks
from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.engine.compiling import signature
from sgdkit.engine.functions import Traced, trace
from sgdkit.engine.site import Site


def site_for(mesh: Any, run_axis: Any) -> Site:
    """Return the site of sharded runs on this mesh, or else on that of `jax.set_mesh`."""
    mesh = devices.suspended_mesh.get() if mesh is None else mesh
    if mesh is None:
        raise ValueError(
            "run_axis names an axis of a mesh, but there is none. Pass mesh=, such as "
            'jax.make_mesh((4, 2), ("runs", "model")).'
        )
    checks.instance("mesh", mesh, Mesh, 'jax.make_mesh((4, 2), ("runs", "model"))')
    if run_axis is not None:
        checks.choice("run_axis", run_axis, mesh.axis_names)
    return Site(mesh, run_axis, is_sharded=True)


def mesh_of(functions: Sequence[Traced], given: Mesh | None) -> Mesh | None:
    """Return the mesh that the functions use, or `None` if they use none."""
    if given is None and jax.device_count() == 1:
        return None
    meshes = {getattr(own, "mesh", own) for fn in functions for own in _placements(fn)}
    meshes = {own for own in meshes if isinstance(own, Mesh | AbstractMesh) and not own.empty}
    concrete = {own for own in meshes if isinstance(own, Mesh)}
    if len(every := concrete | ({given} if meshes and given is not None else set())) > 1:
        raise ValueError(
            "The functions and the arrays that they read must all use one mesh, which is also "
            f"that of mesh= or jax.set_mesh, but there are {sorted(map(str, every))}."
        )
    return next(iter(every), None)


def check_run_axis(functions: Sequence[Traced], data: Tree, axis: str | None) -> None:
    found = [own for fn in functions for own in _placements(fn)]
    found += [leaf.sharding for leaf in jax.tree.leaves(data) if devices.is_spread(leaf)]
    specs = (getattr(own, "spec", own) for own in found)
    if any(axis in devices.axes_in(own) for own in specs if isinstance(own, PartitionSpec)):
        raise ValueError(
            f"run_axis={axis!r} is for the runs, but your functions or data split an array along "
            "it. Give the runs an axis of their own, or leave run_axis out."
        )


def _placements(fn: Traced) -> list:
    """Return the meshes, shardings and specs that a function mentions, or that its arrays have."""
    if "placements" not in fn.code.variants:
        fn.code.variants["placements"] = {*_mentioned(fn.code.jaxpr)}
    shardings = [array.sharding for array in fn.constants if devices.is_spread(array)]
    return [*fn.code.variants["placements"], *shardings]


def _mentioned(value: Any) -> Iterator:
    if isinstance(value, Mesh | AbstractMesh | NamedSharding | PartitionSpec):
        yield value
    elif hasattr(value, "eqns"):
        for eqn in value.eqns:
            yield from _mentioned(tuple(eqn.params.values()))
    elif type(value) is tuple:
        for item in value:
            yield from _mentioned(item)


def specs_of(start: Traced, step: Traced, batch: Tree, values: dict, mesh: Mesh) -> tuple:
    """Return how each array of the state is split after a step, as in the user's own loop."""
    if not mesh.auto_axes:
        return tuple(own.aval.sharding.spec for own in start.code.jaxpr.outvars)

    def first_step(functions: tuple, bits: Any, batch: Tree, values: dict) -> list:
        start, step = functions
        return step(start(bits, values), batch, bits, values)[0]

    args = (start, step), np.zeros(2, np.uint32), batch, values
    if (key := ("specs", mesh, signature(args))) not in step.code.variants:
        # Along automatic axes only the compiler knows.
        lowered = jax.jit(trace(first_step, *args).code.call).lower(*jax.tree.leaves(args))
        found = lowered.compile().output_shardings
        step.code.variants[key] = tuple(getattr(own, "spec", devices.WHOLE) for own in found)
    return step.code.variants[key]
