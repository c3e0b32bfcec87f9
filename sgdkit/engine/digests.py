"""Reading a traced program, to tell whether it is the same as another."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree

# These are rules, which `Reader._rules` reads, or they matter only to the reader of a traceback.
_IGNORED = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy", "name"}
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_LIBRARY = re.compile(
    r"[/\\](jax[/\\]_src|optax|sgdkit[/\\](core|sets|penalties|losses|problems))[/\\]"
)


class Reader:
    """Makes digests that are the same in every process.

    Attributes:
        unread: The parts that no digest covers. Two programs are the same only if these are equal.
    """

    def __init__(self, reads_derivatives: bool = True) -> None:
        self.unread: list = []
        self._reads_derivatives = reads_derivatives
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
            kind = variable.aval
            spec = getattr(getattr(kind, "sharding", None), "spec", ())
            form = getattr(kind, "shape", None), _name(getattr(kind, "dtype", ""))
            return (*form, str(spec)) if any(spec) else form

        inner = getattr(jaxpr, "jaxpr", jaxpr)
        lines: list = [self._value(list(getattr(jaxpr, "consts", ())))]
        lines += map(write, [*inner.constvars, *inner.invars])
        for eqn in inner.eqns:
            params: list = [(k, self._value(v)) for k, v in eqn.params.items() if k not in _IGNORED]
            if id(eqn.ctx) not in self._digests:  # It has the settings of JAX that were in force.
                self._digests[id(eqn.ctx)] = hashlib.sha256(repr(eqn.ctx).encode()).hexdigest()[:16]
            params.append(self._digests[id(eqn.ctx)])
            if eqn.primitive.name.startswith("custom_"):
                params.append(self._rules(eqn, inner))
            inputs = [*map(read, eqn.invars)]
            lines.append((eqn.primitive.name, params, inputs, [*map(write, eqn.outvars)]))
        lines += map(read, inner.outvars)
        self._digests[id(jaxpr)] = digest = hashlib.sha256(repr(lines).encode()).hexdigest()
        return digest

    def _rules(self, eqn: Any, jaxpr: Any) -> Any:
        """Read the user's rules for a derivative or for `vmap`, which JAX calls only later."""
        body = eqn.params.get("call_jaxpr") or eqn.params.get("call")
        if body is None or _LIBRARY.search(
            str(getattr(body, "jaxpr", body).debug_info.func_src_info)
        ):
            return None
        if "rule" in eqn.params:  # What it does depends on which arguments are batched.
            self.unread.append(object())
        elif self._reads_derivatives:
            try:
                reader = Reader(reads_derivatives=False)
                digest = reader.digest(_derivative(eqn, jaxpr))
                self.unread += reader.unread
                return digest
            except Exception:  # The rule may fail here, and yet work where the user needs it.
                self.unread.append(object())
        return None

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
        if isinstance(value, Mapping):
            return [(str(key), self._value(item)) for key, item in value.items()]
        if dataclasses.is_dataclass(value) and not callable(value):  # Its text may leave parts out.
            fields = (getattr(value, field.name) for field in dataclasses.fields(value))
            return type(value).__name__, *map(self._value, fields)
        text, package = repr(value), type(value).__module__.partition(".")[0]
        is_foreign = package not in ("jax", "jaxlib", "numpy", "builtins")
        is_opaque = callable(value) or isinstance(value, jax.sharding.Sharding)
        if is_foreign or is_opaque or _ADDRESS.search(text):
            self.unread.append(_identity(value))
        return _ADDRESS.sub("", text)


def _derivative(eqn: Any, jaxpr: Any) -> Any:
    """Trace the reverse derivative of one of the program's equations."""
    first = eqn.params.get("num_consts", 0)
    inputs = [*dict.fromkeys(v for v in eqn.invars if not hasattr(v, "val"))]
    fixed = {*map(id, eqn.invars[:first])}
    alone = jaxpr.replace(
        constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn], effects=eqn.effects
    )

    def pulled_back(*arrays: Any) -> list:
        def call(*moving: Any) -> list:
            triples = zip(inputs, arrays, moving, strict=True)
            args = (old if id(variable) in fixed else new for variable, old, new in triples)
            return tree.floats(jax.core.eval_jaxpr(alone, (), *args))

        results, pull_back = jax.vjp(call, *arrays)
        return tree.floats(pull_back(results))

    return jax.make_jaxpr(pulled_back)(*(variable.aval for variable in inputs))


_name = functools.cache(str)  # NumPy is slow to name a dtype.


def _identity(value: Any) -> Any:
    """Return what tells this object from others.

    JAX wraps a debugging callback afresh at each trace, so a wrapper is known by what it holds.
    """
    is_of_jax = str(getattr(value, "__module__", "")).startswith("jax.")
    if is_of_jax and getattr(value, "__closure__", None):
        cells = (cell.cell_contents for cell in value.__closure__)
        return tuple(_identity(item) if callable(item) else repr(item) for item in cells)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def bytes_of(array: Any) -> np.ndarray:
    array = jax.random.key_data(array) if tree.is_key(array) else array
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8)
