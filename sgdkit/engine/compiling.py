"""Compiling in the background, and keeping what was compiled for the calls that can use it."""

import atexit
import contextlib
import functools
import inspect
import re
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.engine.constants import Residence, is_large
from sgdkit.engine.functions import Code, Traced, cache, trace
from sgdkit.engine.host import as_caller

_WORKSPACES, _VARIANTS = 64, 3  # in all, and of one program with other data or constants
_COMPILER = "sgdkit compiler"


@atexit.register
def _finish_compiling() -> None:
    """XLA must not be torn down under a compilation. But after Ctrl-C, Python kills the process."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
        for thread in threading.enumerate():
            if thread.name == _COMPILER:
                thread.join()


class Compiled:
    """`fn`, traced for arguments shaped like these. `begin` compiles it in another thread.

    Args:
        donate: The path, as indices, of an argument whose memory the result may take over.
        copies: Whether an argument that is returned must be copied, so that it can be donated.
        ahead: Whether the arguments' devices are known. If not, it compiles when it is called.
        home: Where the arrays that it closes over belong, as for a `Residence`.
        shardings: Given the results' shapes, it returns their shardings. By default XLA decides.
        options: Those of XLA. If this release of XLA lacks one, all are left out.
    """

    def __init__(
        self,
        fn: Callable,
        args: tuple,
        *,
        donate: tuple[int, ...] = (),
        copies: bool = False,
        ahead: bool = True,
        home: Any = None,
        shardings: Callable[[Tree], Tree] | None = None,
        options: dict | None = None,
    ) -> None:
        self._traced = traced = trace(fn, *args)
        self.shapes = traced.shapes
        # A large array is on the devices only while a call of the engine keeps it there.
        self._home, self.large = home, [*filter(is_large, traced.constants)]
        self._constants = [
            c if is_large(c) else Residence(home)(jax.device_put(c) if ahead else c)
            for c in traced.constants
        ]
        first, part = len(traced.constants), args
        for index in donate:
            first, part = first + len(jax.tree.leaves(part[:index])), part[index]
        self._donated = tuple(range(first, first + len(jax.tree.leaves(part)))) if donate else ()
        self._copies, self._example = copies or bool(donate), args if ahead else None
        self._shardings = shardings and tuple(jax.tree.leaves(shardings(self.shapes)))
        self._use(options)
        self._compiled: Any = None
        self._thread: Any = None

    def _use(self, options: dict | None) -> None:
        code, key = self._traced.code, (self._donated, self._copies, self._shardings, str(options))
        if key not in code.variants:
            code.variants[key] = _jitted(code, *key[:-1], options)
        self._jitted, self._sources = code.variants[key]

    def _leaves(self, args: tuple) -> list:
        constants = Residence(self._home)(self._constants) if self.large else self._constants
        return [*constants, *jax.tree.leaves(args)]

    def begin(self) -> "Compiled":
        args, self._example = self._example, None  # They may hold the user's data.
        if args is not None and self._jitted is not None:
            leaves = self._leaves(args)
            self._thread = threading.Thread(
                target=as_caller(self._compile), args=(leaves,), name=_COMPILER, daemon=True
            )
            self._thread.start()
        return self

    def _compile(self, leaves: list) -> None:
        with contextlib.suppress(Exception):  # The first call will raise it again, to the caller.
            self._compiled = self._trying(lambda: self._jitted.lower(*leaves).compile())

    def _trying(self, attempt: Callable[[], Any]) -> Any:
        try:
            return attempt()
        except jax.errors.JaxRuntimeError as error:
            if not re.search("compile option|While setting option", str(error)):
                raise
        self._use(None)
        return attempt()

    def wait(self) -> None:
        if self._thread is not None:
            self._thread.join()

    @functools.cached_property
    def further_bytes(self) -> int:
        """XLA's count of the bytes that a call needs on a device, beyond its arguments."""
        self.wait()
        if (found := self._compiled and self._compiled.memory_analysis()) is None:
            return 0
        return found.output_size_in_bytes - found.alias_size_in_bytes + found.temp_size_in_bytes

    def __call__(self, *args: Any) -> Tree:
        self.wait()
        leaves = self._leaves(args)
        computed = iter(self._trying(lambda: self._jitted(*leaves)) if self._jitted else ())
        results = [next(computed) if i is None else leaves[i] for i in self._sources]
        return self._traced.structure.unflatten(results)


def _jitted(
    code: Code, donated: tuple, copies: Any, shardings: Any, options: dict | None
) -> tuple[Any, list]:
    """Return a jitted function for the results that must be computed, or `None` if none must.

    The list says, for each result, which input it merely hands on. It has `None` for the others.
    """
    jaxpr = code.jaxpr
    inputs = {} if copies else {id(variable): i for i, variable in enumerate(jaxpr.invars)}
    sources = [inputs.get(id(variable)) for variable in jaxpr.outvars]

    def program(*arrays: Any) -> list:
        results = jax.core.eval_jaxpr(jaxpr, (), *arrays)
        return [result for result, i in zip(results, sources, strict=True) if i is None]

    if None not in sources:
        return None, sources
    how: dict = {"donate_argnums": donated, "compiler_options": options or None}
    if shardings:
        how["out_shardings"] = [own for own, i in zip(shardings, sources, strict=True) if i is None]
    return jax.jit(program, **how), sources


class Workspace:
    """What was traced and compiled for one program, for as long as the user's code is the same."""

    def __init__(self, outline: Any) -> None:
        self.outline, self.user_code, self._kept = outline, None, {}  # type: ignore[var-annotated]

    @property
    def large(self) -> set[int]:
        """The large arrays that the user's code reads. One that it no longer does is let go."""
        return {id(c) for c in getattr(self.user_code, "constants", ()) if is_large(c)}

    def keep(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._kept:
            self._kept[key] = make()
            if len(self._kept) > 32:
                del self._kept[next(iter(self._kept))]
        return self._kept[key]


class Lookup:
    """Finds the workspace for these arguments, or opens a new one.

    `exercise` traces the user's code. A first call puts that off until `seal`, so that it happens
    while the compiler works.
    """

    def __init__(self, outline: Any, exercise: Callable[[], Traced] | None) -> None:
        self._exercise = functools.cache(exercise) if exercise else None
        self._spaces = cache().workspaces
        self._alike = [space for space in self._spaces if space.outline == outline]
        self.workspace = next(filter(self._fits, reversed(self._alike)), None) or Workspace(outline)

    def _fits(self, space: Any) -> bool:
        return self._exercise is None or self._exercise().equals(space.user_code)

    def seal(self) -> None:
        space = self.workspace
        if self._exercise is not None and space.user_code is None:
            space.user_code = self._exercise()  # type: ignore[assignment]
        if tree.is_traced(space.user_code):  # The code closes over a value of an enclosing trace.
            return
        others = [other for other in self._alike if other is not space]
        stale = [*others[: 1 - _VARIANTS], *(own for own in others if own.large - space.large)]
        kept = [other for other in self._spaces if other is not space and other not in stale]
        self._spaces[:] = [*kept[1 - _WORKSPACES :], space]


def signature(arrays: Tree) -> tuple:
    """Return all that a compiled program depends on in these arguments: structure and types."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure, *map(type_of, leaves)


def outline(arrays: Tree) -> tuple:
    """Return a `signature` that names each function by its code, and so keeps no data alive."""
    structure, *types = signature(arrays)
    return _outline_of(structure), *types


def type_of(leaf: Any) -> Any:
    placed = (
        isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed
    )
    return jax.typeof(leaf), leaf.sharding if placed else None


def _outline_of(node: Any) -> Any:
    if isinstance(node, jax.tree_util.PyTreeDef):
        kind, fields = node.node_data() or (None, None)
        # A user's class may call a function from a hook that is never exercised.
        fields = _outline_of(fields) if _is_ours(kind) else fields
        return (
            kind,
            tuple(fields or ()) if kind is dict else fields,
            *map(_outline_of, node.children()),
        )
    if isinstance(node, tuple):
        return tuple(map(_outline_of, node))
    if callable(node) and not (isinstance(node, type) or is_library_code(node)):
        return getattr(node, "__code__", type(node))
    return node


def _is_ours(kind: Any) -> bool:
    return getattr(kind, "__module__", "").startswith("sgdkit.")


def holds_code(node: Any, known: Callable[[Any], bool] = lambda fn: False) -> bool:
    """Return whether the node holds a class of the user's, or a function that is not `known`."""
    if isinstance(node, jax.Array | np.ndarray | np.generic | jax.sharding.Mesh | type):
        return False
    if isinstance(node, dict | list | tuple):
        return any(
            holds_code(v, known) for v in (node.values() if isinstance(node, dict) else node)
        )
    if _is_ours(type(node)):
        return holds_code(vars(node), known)
    return not known(node) if callable(node) else not isinstance(node, int | float | str | None)


def is_library_code(fn: Any) -> bool:
    """Return whether this is a plain function of a library, which reads nothing of the user's."""
    package = str(getattr(fn, "__module__", "")).partition(".")[0]
    plain = inspect.isfunction(fn) and not fn.__closure__
    return package in ("jax", "optax", "sgdkit") and plain and not hasattr(fn, "__wrapped__")


class jit:
    """`jax.jit`, except that it traces anew whenever the arguments hold code of the user's.

    The first `static` arguments are compiled in.
    """

    def __init__(self, fn: Callable, static: int = 0) -> None:
        self._fn, self._static = fn, static
        self._plain = jax.jit(fn, static_argnums=range(static))

    def __call__(self, *args: Any) -> Tree:
        if not holds_code(args, is_library_code):
            return self._plain(*args)
        fixed, rest = args[: self._static], args[self._static :]
        return trace(functools.partial(self._fn, *fixed), *rest)(*rest)

    def compiled(self, *args: Any) -> Callable:
        """Return the compiled function, without the static arguments. Any thread may call it."""
        if not holds_code(args, is_library_code):
            return self._plain.lower(*args).compile()
        fn = functools.partial(self._fn, *args[: self._static])
        return Compiled(fn, args[self._static :]).begin()
