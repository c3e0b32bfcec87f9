"""A function known by what it computes: a traced program, and the arrays that it reads.

JAX knows a function by its identity. So it gives old answers once a name that the function reads is
rebound, and it compiles every fresh closure again. Tracing anew has neither fault.
"""

import collections
import dataclasses
import functools
import re
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit.core.module import Module, static
from sgdkit.core.stacks import same_bits
from sgdkit.core.tree import Tree
from sgdkit.engine.constants import held
from sgdkit.engine.digests import Reader


class Code:
    """A traced program, whose first inputs are its constants. Equal programs are one object."""

    def __init__(self, jaxpr: Any, digest: str, is_opaque: bool = False) -> None:
        self.jaxpr, self.digest = jaxpr, digest
        self.is_opaque = is_opaque  # whether the digest misses a part, such as a callback's body
        self.variants: dict[Any, Any] = {}  # compiled in different ways
        call = functools.partial(jax.core.eval_jaxpr, jaxpr, ())
        # With no `jit` around it, a program that only hands on its inputs is seen to do so.
        self.call = jax.jit(lambda *arrays: call(*arrays)) if jaxpr.eqns else call


class Traced(Module):
    """A function for arguments of one shape. Its leaves are the arrays that it closed over."""

    constants: list
    code: Code = static()
    structure: Any = static()  # of the result

    def __call__(self, *args: Any) -> Tree:
        return self.structure.unflatten(self.code.call(*self.constants, *jax.tree.leaves(args)))

    @property
    def shapes(self) -> Tree:
        """The shapes and dtypes of the result."""
        results = (variable.aval for variable in self.code.jaxpr.outvars)
        return self.structure.unflatten(map(shape_of, results))

    def equals(self, other: "Traced") -> bool:
        """Return whether both surely compute the same.

        An array on a device must be the same one.
        """
        return self.code is other.code and all(map(_is_same, self.constants, other.constants))


def shape_of(kind: Any) -> jax.ShapeDtypeStruct:
    """Return a stand-in for an array of this type, which includes an explicit sharding."""
    sharding = kind.sharding if kind.sharding.mesh.explicit_axes else None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)


def _is_same(a: Any, b: Any) -> bool:
    on_host = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    return same_bits(a, b) if on_host else a is b


def trace(fn: Callable, *args: Any) -> Traced:
    """Return what `fn` computes now, for arguments shaped like these."""
    leaves, structure = jax.tree.flatten(args)
    results = []

    # This function is new, so JAX cannot answer from its cache. It takes and returns leaves alone,
    # since JAX keeps each structure that it sees, and so any function in it and that one's data.
    def flat(*leaves: Any) -> list:
        arrays, result = jax.tree.flatten(fn(*jax.tree.unflatten(structure, leaves)))
        results.append(result)
        return arrays

    closed = jax.make_jaxpr(flat)(*leaves)
    if any(isinstance(c, jax.Ref) for c in closed.consts):
        closed = _with_references_read(closed, leaves)
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    code = code_of(closed.jaxpr.replace(constvars=[], invars=inputs))
    # The user may write to a NumPy array while a compiled program still holds it.
    return Traced([*map(held, closed.consts)], code, results[0])


def _with_references_read(closed: Any, leaves: list) -> Any:
    """Return the program with a copy of each `jax.Ref` that it reads, as that is now."""
    if any(re.match("Write|Accum", type(effect).__name__) for effect in closed.effects):
        raise ValueError(
            "A function writes to a jax.Ref that it closes over, which all the runs would share. "
            "Keep that array in the state instead."
        )
    values = [(c[...], True) if isinstance(c, jax.Ref) else (c, False) for c in closed.consts]

    def with_copies(*leaves: Any) -> list:
        constants = [
            jax.new_ref(value) if is_reference else value for value, is_reference in values
        ]
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    return jax.make_jaxpr(with_copies)(*leaves)


def code_of(jaxpr: Any) -> Code:
    reader, known = Reader(), cache()
    key = reader.digest(jaxpr), *reader.unread
    code = known.codes.setdefault(key, Code(jaxpr, key[0], bool(reader.unread)))
    known.recent_codes.append(code)
    return code


def part_of(fn: Traced, choose: Callable[[Tree], Tree]) -> Traced:
    """Return the function that computes the chosen part of `fn`'s result, and nothing else."""
    jaxpr, eqns = fn.code.jaxpr, []
    results, structure = jax.tree.flatten(choose(fn.structure.unflatten(jaxpr.outvars)))
    needed = {*map(id, results)}
    for eqn in reversed(jaxpr.eqns):
        if needed & {*map(id, eqn.outvars)}:
            needed.update(map(id, eqn.invars))
            eqns.append(eqn)
    read = [i for i in range(len(fn.constants)) if id(jaxpr.invars[i]) in needed]
    inputs = [*(jaxpr.invars[i] for i in read), *jaxpr.invars[len(fn.constants) :]]
    effects = {effect for eqn in eqns for effect in eqn.effects}
    jaxpr = jaxpr.replace(invars=inputs, outvars=results, eqns=eqns[::-1], effects=effects)
    return Traced([fn.constants[i] for i in read], code_of(jaxpr), structure)


def traced_once(fn: Callable, rewrite: Callable = lambda traced, *args: traced) -> Callable:
    """Return a function that traces and rewrites `fn`, once for each shape of its arguments."""
    seen: dict[Any, Traced] = {}

    def traced(*args: Any) -> Traced:
        key = tuple(map(jax.typeof, jax.tree.leaves(args)))
        return seen[key] if key in seen else seen.setdefault(key, rewrite(trace(fn, *args), *args))

    return traced


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class Cache:
    """All that the engine keeps between calls. Its size is bounded."""

    codes: Any = dataclasses.field(default_factory=weakref.WeakValueDictionary)
    recent_codes: Any = dataclasses.field(default_factory=lambda: collections.deque(maxlen=48))
    workspaces: list = dataclasses.field(default_factory=list)


# It lives in JAX's own cache, so each setting of JAX has one, and `jax.clear_caches` drops them.
cache: Callable[[], Cache] = jax.jit(lambda: Cache()).eval_shape
