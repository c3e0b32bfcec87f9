"""Any pytree as one of plain arrays, which can be batched, moved to the host and saved."""

import collections
import numbers
import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sgdkit.core import tree
from sgdkit.core.module import Module, static
from sgdkit.core.tree import Tree


class _Key(Module):
    data: Array
    implementation: Any = static()


class _Constant(Module):
    """A leaf that is no array, such as a layer's activation function."""

    value: Any = static()

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.value(*args, **kwargs)

    def __bool__(self) -> bool:
        return bool(self.value)


class _Complex(Module):
    """A complex array as two real ones, on which every method works as it is."""

    real: Array
    imag: Array


class _Shared(Module):
    """An NNX variable that the tree holds in several places. Only the first has the variable."""

    variable: Any
    number: int = static()


def is_complex(leaf: Any) -> bool:
    if hasattr(leaf, "dtype") and not isinstance(leaf, type):
        return jax.dtypes.issubdtype(leaf.dtype, np.complexfloating)
    return isinstance(leaf, complex)


def split_complex(x: Tree) -> Tree:
    return jax.tree.map(lambda v: _Complex(v.real, v.imag) if is_complex(v) else v, x)


def join_complex(x: Tree) -> Tree:
    def one(leaf: Any) -> Any:
        if not isinstance(leaf, _Complex):
            return leaf
        if isinstance(leaf.real, np.ndarray):  # What is on the host stays there.
            return leaf.real + 1j * leaf.imag
        return jax.lax.complex(jnp.asarray(leaf.real), jnp.asarray(leaf.imag))

    return jax.tree.map(one, x, is_leaf=lambda node: isinstance(node, _Complex))


def has_complex(x: Tree) -> bool:
    """Whether it holds complex numbers, split or not."""
    leaves = jax.tree.leaves(x, lambda node: isinstance(node, _Complex))
    return any(isinstance(leaf, _Complex) or is_complex(leaf) for leaf in leaves)


def pack(node: Tree) -> Tree:
    """Keys become their bits, complex numbers pairs, and other objects part of the structure.

    A variable that NNX shares between layers is kept once, and `unpack` shares it again.
    """

    def one(leaf: Any, number_types: Any = numbers.Number) -> Any:
        if _is_equinox(leaf):  # Its Python numbers are settings, such as a rate of dropout.
            return jax.tree.map(lambda leaf: one(leaf, ()), leaf)
        if tree.is_key(leaf):
            return _Key(jax.random.key_data(leaf), jax.random.key_impl(leaf))
        if not (isinstance(leaf, number_types) or _is_array_like(leaf)):
            return _Constant(leaf)
        return _Complex(leaf.real, leaf.imag) if is_complex(leaf) else leaf

    return jax.tree.map(one, _without_repeats(node), is_leaf=_is_equinox)


def _without_repeats(node: Tree) -> Tree:
    """As a plain pytree, a model would have an independent copy of a variable in each place."""
    if (nnx := sys.modules.get("flax.nnx")) is None:
        return node
    leaves, structure = jax.tree.flatten(node, lambda child: isinstance(child, nnx.Variable))
    counts = collections.Counter(id(leaf) for leaf in leaves if isinstance(leaf, nnx.Variable))
    numbers: dict[int, int] = {}
    for i, leaf in enumerate(leaves):
        if counts[id(leaf)] > 1:
            first = None if id(leaf) in numbers else leaf
            leaves[i] = _Shared(first, numbers.setdefault(id(leaf), len(numbers)))
    return jax.tree.unflatten(structure, leaves) if numbers else node


def _is_array_like(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | jax.ShapeDtypeStruct | Sequence):
        return not isinstance(leaf, str | bytes)
    return hasattr(type(leaf), "__array__") or hasattr(type(leaf), "__jax_array__")


def _is_equinox(node: Any) -> bool:
    return "equinox" in sys.modules and isinstance(node, sys.modules["equinox"].Module)


def unpack(node: Tree) -> Tree:
    variables = {}

    def one(leaf: Any) -> Any:
        if isinstance(leaf, _Shared):
            if leaf.variable is not None:
                variables[leaf.number] = unpack(leaf.variable)
            return variables[leaf.number]
        if isinstance(leaf, _Key):
            return jax.random.wrap_key_data(jnp.asarray(leaf.data), impl=leaf.implementation)
        if isinstance(leaf, _Complex):
            return join_complex(leaf)
        return leaf.value if isinstance(leaf, _Constant) else leaf

    node = _without_repeats(node)  # It may be unpacked already.
    return jax.tree.map(one, node, is_leaf=lambda v: _is_packed(v) or isinstance(v, _Shared))


def _is_packed(node: Any) -> bool:
    return isinstance(node, _Key | _Constant | _Complex)


def constant_in(node: Any) -> list:
    """Return a list of the object that this node of a packed tree stands for, if it is no array."""
    return [node.value] if isinstance(node, _Constant) else []


def on_packed(fn: Callable[[Tree], Tree], x: Tree) -> Tree:
    """Apply `fn` to the packed `x`, and unpack the result unless `x` was packed already."""
    result = fn(pack(x))
    return result if any(map(_is_packed, jax.tree.leaves(x, _is_packed))) else unpack(result)


def floats_only(x: Tree) -> Tree:
    """`x` with `None` in place of all but its floats, which is how `equinox.filter` leaves it."""

    def one(leaf: Any) -> Any:
        return leaf if isinstance(leaf, _Complex) or tree.is_float(leaf) else None

    return jax.tree.map(one, x, is_leaf=_is_packed)


def trainable(x: Tree) -> Tree:
    """The packed parameters as optax takes them: floats and complex numbers, and `None`s."""
    return join_complex(floats_only(x))


def node_kinds(node: Tree) -> set[str]:
    """The names of the classes of all the tree's nodes, and the keys of its dicts."""
    kinds: set[str] = set()

    def visit(child: Any) -> bool:
        kinds.update([type(child).__name__, *map(str, child if isinstance(child, dict) else ())])
        return False

    jax.tree.leaves(node, visit)
    return kinds
