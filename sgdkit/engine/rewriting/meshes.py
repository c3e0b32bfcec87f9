"""Rewriting a sharded program, so that it can be mapped over runs."""

from typing import Any

import jax
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding

from sgdkit.core.tree import Tree
from sgdkit.core.xla import devices
from sgdkit.engine.functions import Traced, code_of, shape_of
from sgdkit.engine.rewriting.programs import replaced


def with_constraints(fn: Traced) -> Traced:
    """Turn each `device_put` to a mesh into a constraint.

    In the user's own loop `init` is eager, and there it shards. Under `jit` it is ignored along
    automatic axes, and under `vmap` it would split the axis of the runs.
    """
    jaxpr = replaced(fn.code.jaxpr, _as_constraint)
    return fn if jaxpr is fn.code.jaxpr else fn._replace(code=code_of(jaxpr))


def _as_constraint(eqn: Any) -> Any:
    targets = eqn.params["devices"] if eqn.primitive.name == "device_put" else [None]
    if not all(isinstance(own, NamedSharding) for own in targets):
        return eqn

    def put(array: Any, target: Any) -> Any:
        if target.mesh.explicit_axes:
            return devices.typed(array, target.spec)
        return jax.lax.with_sharding_constraint(array, target)

    each = jax.jit(lambda *arrays: [*map(put, arrays, targets)])
    (call,) = jax.make_jaxpr(each)(*(shape_of(own.aval) for own in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def with_automatic(axis: str, node: Tree) -> Tree:
    """Return the tree with this axis automatic in all of its meshes, arrays and functions.

    Mapped along an explicit axis, ordinary operations are refused: a lookup in a table, for one,
    then needs an `out_sharding`. No type in the user's program mentions the run axis, so every one
    of them stays valid when the mesh in it is swapped.
    """

    def one(own: Any) -> Any:
        if isinstance(own, Traced):
            if (key := ("automatic", axis)) not in own.code.variants:
                own.code.variants[key] = code_of(_swapped(own.code.jaxpr, axis))
            constants = with_automatic(axis, own.constants)
            return own._replace(code=own.code.variants[key], constants=constants)
        if isinstance(getattr(own, "sharding", None), NamedSharding) and isinstance(own, jax.Array):
            return devices.resharded(own, _swapped(own.sharding, axis))
        return _swapped(own, axis) if isinstance(own, Mesh) else own

    return jax.tree.map(one, node, is_leaf=lambda own: isinstance(own, Traced))


def _swapped(value: Any, axis: str) -> Any:
    if isinstance(value, Mesh | AbstractMesh):
        if axis not in value.explicit_axes:
            return value
        pairs = zip(value.axis_names, value.axis_types, strict=True)
        return value.update(axis_types=tuple(AxisType.Auto if n == axis else k for n, k in pairs))
    if isinstance(value, NamedSharding):
        return value.update(mesh=_swapped(value.mesh, axis))
    if isinstance(value, jax.core.ShapedArray):
        return value.update(sharding=_swapped(value.sharding, axis))
    if type(value) is tuple:
        return tuple(_swapped(item, axis) for item in value)
    return _in_program(value, axis) if hasattr(value, "eqns") else value


def _in_program(jaxpr: Any, axis: str) -> Any:
    if (inner := getattr(jaxpr, "jaxpr", jaxpr)) is not jaxpr:
        return jaxpr.replace(jaxpr=_in_program(inner, axis))
    known: dict[int, Any] = {}

    def each(variables: list) -> list:
        for old in variables:
            if id(old) not in known:
                value = [old.val] if hasattr(old, "val") else []
                known[id(old)] = type(old)(*value, _swapped(old.aval, axis))
        return [known[id(old)] for old in variables]

    def equation(eqn: Any) -> Any:
        with eqn.ctx.manager:
            mesh = _swapped(jax.sharding.get_abstract_mesh(), axis)
            with jax.sharding.use_abstract_mesh(mesh):
                context = type(eqn.ctx)()
        params = {name: _swapped(value, axis) for name, value in eqn.params.items()}
        inputs, results = each(eqn.invars), each(eqn.outvars)
        return eqn.replace(invars=inputs, outvars=results, params=params, ctx=context)

    variables = {name: each(getattr(jaxpr, name)) for name in ("constvars", "invars", "outvars")}
    return jaxpr.replace(eqns=[*map(equation, jaxpr.eqns)], **variables)
