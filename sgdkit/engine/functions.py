"""A function known by what it computes: a traced program, and the arrays that it reads.

JAX knows a function by its identity. So it gives old answers once a name that the function reads is
rebound, and it compiles every fresh closure again. Tracing anew has neither fault.
"""

import collections
import dataclasses
import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.module import Module, static
from sgdkit.core.tree import Tree

# These matter only to a later derivative, or to the reader of a traceback.
_IGNORED = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy", "name"}
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


class Code:
    """A traced program, whose first inputs are its constants. Equal programs are one object."""

    def __init__(self, jaxpr: Any, digest: str) -> None:
        self.jaxpr, self.digest = jaxpr, digest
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
        return self.structure.unflatten(
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in results
        )

    def equals(self, other: "Traced") -> bool:
        """Return whether both surely compute the same.

        An array on a device must be the same one.
        """
        return self.code is other.code and all(map(_is_same, self.constants, other.constants))


def _is_same(a: Any, b: Any) -> bool:
    on_host = isinstance(a, np.ndarray) and isinstance(b, np.ndarray)
    return np.array_equal(a, b, equal_nan=tree.is_float(a)) if on_host else a is b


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
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    code = _code(closed.jaxpr.replace(constvars=[], invars=inputs))
    # A copy, since the user may write to a NumPy array while a compiled program still holds it.
    constants = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
    return Traced(constants, code, results[0])


def _code(jaxpr: Any) -> Code:
    hasher, known = _Hasher(), cache()
    key = hasher.digest(jaxpr), *hasher.objects
    code = known.codes.setdefault(key, Code(jaxpr, key[0]))
    known.recent_codes.append(code)
    return code


def part_of(fn: Traced, index: int) -> Traced:
    """Return the function that computes one item of `fn`'s result, and does nothing else."""
    jaxpr, eqns = fn.code.jaxpr, []
    results, structure = jax.tree.flatten(fn.structure.unflatten(jaxpr.outvars)[index])
    needed = {*map(id, results)}
    for eqn in reversed(jaxpr.eqns):
        if needed & {*map(id, eqn.outvars)}:
            needed.update(map(id, eqn.invars))
            eqns.append(eqn)
    read = [i for i in range(len(fn.constants)) if id(jaxpr.invars[i]) in needed]
    inputs = [*(jaxpr.invars[i] for i in read), *jaxpr.invars[len(fn.constants) :]]
    effects = {effect for eqn in eqns for effect in eqn.effects}
    jaxpr = jaxpr.replace(invars=inputs, outvars=results, eqns=eqns[::-1], effects=effects)
    return Traced([fn.constants[i] for i in read], _code(jaxpr), structure)


def traced_once(fn: Callable, rewrite: Callable = lambda traced, *args: traced) -> Callable:
    """Return a function that traces and rewrites `fn`, once for each shape of its arguments."""
    seen: dict[Any, Traced] = {}

    def traced(*args: Any) -> Traced:
        key = tuple(map(jax.typeof, jax.tree.leaves(args)))
        return seen[key] if key in seen else seen.setdefault(key, rewrite(trace(fn, *args), *args))

    return traced


class _Hasher:
    """Reads a jaxpr. The digest is the same in every process; `objects` holds what it misses."""

    def __init__(self) -> None:
        self.objects: list = []
        self._digests: dict[int, str] = {}

    def digest(self, jaxpr: Any) -> str:
        if id(jaxpr) in self._digests:
            return self._digests[id(jaxpr)]
        names: dict[Any, int] = {}

        def read(variable: Any) -> Any:
            if hasattr(variable, "val"):
                return _name(variable.aval.dtype), self._value(np.asarray(variable.val))
            return names[variable]

        def write(variable: Any) -> Any:
            names[variable] = len(names)
            return getattr(variable.aval, "shape", None), _name(getattr(variable.aval, "dtype", ""))

        inner = getattr(jaxpr, "jaxpr", jaxpr)
        lines: list = [self._value(list(getattr(jaxpr, "consts", ())))]
        lines += map(write, [*inner.constvars, *inner.invars])
        for eqn in inner.eqns:
            params = [(k, self._value(v)) for k, v in eqn.params.items() if k not in _IGNORED]
            inputs = [*map(read, eqn.invars)]
            lines.append((eqn.primitive.name, params, inputs, [*map(write, eqn.outvars)]))
        lines += map(read, inner.outvars)
        self._digests[id(jaxpr)] = digest = hashlib.sha256(repr(lines).encode()).hexdigest()
        return digest

    def _value(self, value: Any) -> Any:
        if isinstance(value, int | float | str | None):
            return value
        if isinstance(value, np.dtype):
            return _name(value)
        if isinstance(value, tuple | list):
            return [*map(self._value, value)]
        if hasattr(value, "eqns"):
            return self.digest(value)
        if isinstance(value, jax.Array | np.ndarray):
            return value.shape, hashlib.sha256(bytes_of(value)).hexdigest()
        text = repr(value)
        if callable(value) or isinstance(value, jax.sharding.Sharding) or _ADDRESS.search(text):
            self.objects.append(_identity(value))
        return _ADDRESS.sub("", text)


_name = functools.cache(str)  # NumPy is slow to name a dtype.


def _identity(value: Any) -> Any:
    """Return what tells this object from others.

    JAX wraps a debugging callback afresh at each trace, so a wrapper is known by what it holds.
    """
    if getattr(value, "__module__", "").startswith("jax.") and getattr(value, "__closure__", None):
        cells = (cell.cell_contents for cell in value.__closure__)
        return tuple(_identity(item) if callable(item) else repr(item) for item in cells)
    return value if isinstance(value, Hashable) else id(value)


def bytes_of(array: Any) -> np.ndarray:
    array = jax.random.key_data(array) if tree.is_key(array) else array
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)


@jax.tree_util.register_static
@dataclasses.dataclass(eq=False)
class Cache:
    """All that the engine keeps between calls. Its size is bounded."""

    codes: Any = dataclasses.field(default_factory=weakref.WeakValueDictionary)
    recent_codes: Any = dataclasses.field(default_factory=lambda: collections.deque(maxlen=48))
    workspaces: list = dataclasses.field(default_factory=list)


# It lives in JAX's own cache, so each setting of JAX has one, and `jax.clear_caches` drops them.
cache: Callable[[], Cache] = jax.jit(lambda: Cache()).eval_shape
