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
            "it. Give the runs an axis of their own, or leave run_axis out. The gradient of a "
            "shard_map with check_vma=False uses every axis, so leave that check on."
        )
    if axis is not None and not all(axis in own for own in manual_axes(functions)):
        raise ValueError(
            f"With run_axis={axis!r}, each shard_map must have that axis among its axis_names. Add "
            "it there, though no spec names it, or leave axis_names out."
        )


def manual_axes(functions: Sequence[Traced]) -> list[frozenset]:
    """Return the axes of each `shard_map` in the functions."""
    maps = (
        e for fn in functions for e in _equations(fn.code.jaxpr) if e.primitive.name == "shard_map"
    )
    return [eqn.params.get("newly_manual_axes") or eqn.params["manual_axes"] for eqn in maps]


def _placements(fn: Traced) -> list:
    """Return the meshes, shardings and specs that a function mentions, or that its arrays have."""
    if "placements" not in fn.code.variants:
        kinds = Mesh | AbstractMesh | NamedSharding | PartitionSpec
        values = (own for eqn in _equations(fn.code.jaxpr) for own in _items(*eqn.params.values()))
        fn.code.variants["placements"] = {own for own in values if isinstance(own, kinds)}
    shardings = [array.sharding for array in fn.constants if devices.is_spread(array)]
    return [*fn.code.variants["placements"], *shardings]


def _equations(jaxpr: Any) -> Iterator:
    for eqn in jaxpr.eqns:
        yield eqn
        for own in _items(*eqn.params.values()):
            yield from _equations(own) if hasattr(own, "eqns") else ()


def _items(*values: Any) -> Iterator:
    for value in values:
        yield from _items(*value) if type(value) is tuple else [value]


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
