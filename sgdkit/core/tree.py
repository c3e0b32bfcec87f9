"""Arithmetic on parameter pytrees.

Only float leaves take part; integer and boolean leaves ride along. Half-precision leaves are
computed in float32. `optax.tree` does neither.
"""

import builtins
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree: TypeAlias = Any
Number: TypeAlias = Any
"""A Python float or an array: a leaf that can be swept and traced."""

HIGHEST = jax.lax.Precision.HIGHEST


class Items(NamedTuple):
    """An array that was written as a tuple. Against a tuple as long, it means that one's items."""

    array: Any


def is_float(leaf: Any) -> bool:
    if hasattr(leaf, "dtype"):
        return jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, float)


def is_key(leaf: Any) -> TypeGuard[Array]:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def is_number_list(value: Any) -> bool:
    """Whether `value` is a vector or matrix written as a plain list or tuple."""
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and (
            builtins.all(isinstance(item, int | float | np.integer | np.floating) for item in value)
            or builtins.all(is_number_list(row) and len(row) == len(value[0]) for row in value)
        )
    )


def is_traced(*trees: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def floats(x: Tree) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(x) if is_float(leaf)]


def with_floats(x: Tree, new: list) -> Tree:
    """Put `new` in place of the float leaves of `x`."""
    fresh = iter(new)
    return jax.tree.map(lambda leaf: next(fresh) if is_float(leaf) else leaf, x)


def as_point(x: Tree) -> Tree:
    """Make every float leaf an array. A tree with none is meant as floats, and converted.

    A list or tuple of plain numbers is a vector, so its integers are floats too.
    """
    if type(x) is list and is_number_list(x):
        return jnp.asarray(np.asarray(x, float), float)
    x = jax.tree.map(
        lambda node: jax.tree.map(float, node) if is_number_list(node) else node,
        x,
        is_leaf=is_number_list,
    )
    if floats(x):
        return with_floats(x, [jnp.asarray(leaf) for leaf in floats(x)])
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), x)


def wide(*leaves: Any) -> np.dtype:
    """The dtype to compute in: float64 if a leaf has it, else float32."""
    double = any(jnp.result_type(leaf) == jnp.float64 for leaf in leaves)
    return np.dtype(np.float64 if double else np.float32)


def dtype(x: Tree) -> np.dtype:
    return wide(*floats(x))


def widen(x: Tree) -> Tree:
    return with_floats(x, [jnp.asarray(leaf, wide(leaf)) for leaf in floats(x)])


def cast_like(x: Tree, template: Tree) -> Tree:
    return map(lambda _, leaf: leaf, template, x)


def astype(x: Tree, dtype: Any) -> Tree:
    """Give the float leaves one dtype, so that a number's spelling never causes a compilation."""

    def cast(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and (leaf.ndim or is_traced(leaf)):
            return leaf.astype(dtype) if leaf.dtype != dtype or leaf.weak_type else leaf
        return np.asarray(leaf, dtype)

    return with_floats(x, [cast(leaf) for leaf in floats(x)])


def size(x: Tree) -> int:
    return int(np.sum([np.size(leaf) for leaf in floats(x)]))


def nbytes(x: Tree) -> int:
    leaves = (leaf for leaf in jax.tree.leaves(x) if hasattr(leaf, "shape"))
    return int(np.sum([math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in leaves]))


def is_scalar(value: Tree) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def as_items(value: Tree) -> Tree:
    return jax.tree.map(lambda leaf: Items(leaf) if jnp.ndim(leaf) else leaf, value)


def spread(value: Tree, x: Tree) -> list[Array]:
    """One array for each float leaf of `x`, from a scalar, a prefix of `x` or a tree like it."""
    leaves, structure = jax.tree.flatten(x)
    try:
        if jax.tree.structure(value) != structure:  # type: ignore[operator]
            prefix = in_containers_of(x, value)
            value = jax.tree.map(_over_subtree, prefix, x, is_leaf=_is_one_value)
        pairs = zip(jax.tree.leaves(value), leaves, strict=True)
        return [_fit(part, leaf) for part, leaf in pairs if is_float(leaf)]
    except ValueError as error:
        given, wanted = (jax.tree.map(jnp.shape, item) for item in (value, x))
        raise ValueError(
            f"Values of shape {given} do not fit parameters of shape {wanted}. "
            "Give one number, or arrays shaped like the parameters."
        ) from error


def children(node: Tree) -> tuple[dict[str, Tree], Any]:
    """A node's children by name, and the structure that puts them back."""
    pairs, structure = jax.tree.flatten_with_path(node, lambda child: child is not node)
    return {jax.tree_util.keystr(path, simple=True): child for path, child in pairs}, structure


def in_containers_of(x: Tree, prefix: Tree, absent: Any = 0.0) -> Tree:
    """`prefix`, with each dict turned into the kind of node that `x` has there, such as a model."""
    if type(prefix) is not dict or jax.tree_util.all_leaves([x]):
        return prefix
    (own, structure), given = children(x), {str(name): part for name, part in prefix.items()}
    if not {name for name in own if floats(own[name])} <= given.keys() <= own.keys():
        return prefix
    parts = (in_containers_of(own[n], given[n], absent) if n in given else absent for n in own)
    return structure.unflatten(parts)


def _is_one_value(node: Tree) -> bool:
    return node is None or isinstance(node, Items)


def _over_subtree(part: Any, subtree: Tree) -> Tree:
    """`part` for each leaf; or its entries for a tuple's items, if it means or fits only those."""
    if part is None:
        if floats(subtree):
            raise ValueError("None stands only for leaves that are not optimised.")
        return subtree
    part, wrap = (part.array, Items) if isinstance(part, Items) else (part, None)
    fits = not wrap and builtins.all(_broadcasts(part, leaf) for leaf in floats(subtree))
    if not fits and isinstance(subtree, list | tuple) and jnp.shape(part)[:1] == (len(subtree),):
        items: Any = jax.tree.structure(subtree, lambda node: node is not subtree)
        parts = (wrap(part[i]) if wrap else part[i] for i in range(len(subtree)))
        return items.unflatten([_over_subtree(*pair) for pair in zip(parts, subtree, strict=True)])
    return jax.tree.map(lambda _: part, subtree)


def _broadcasts(part: Any, leaf: Any) -> bool:
    pairs = zip(jnp.shape(part)[::-1], jnp.shape(leaf)[::-1], strict=False)
    return jnp.ndim(part) <= jnp.ndim(leaf) and builtins.all(a in (1, b) for a, b in pairs)


def _fit(part: Any, leaf: Array) -> Array:
    part = jnp.asarray(part, wide(leaf))
    return jnp.broadcast_to(part, jnp.shape(leaf)) if part.ndim else part


def _apply(fn: Callable[..., Array], x: Tree, *rest: Tree) -> list[Array]:
    columns = (spread(other, x) for other in (x, *rest))
    return [fn(*row) for row in zip(*columns, strict=True)]


def map(fn: Callable[..., Array], x: Tree, *rest: Tree) -> Tree:
    """Apply `fn` to the float leaves. `rest` is spread over `x`; the result has `x`'s dtypes."""
    pairs = zip(_apply(fn, x, *rest), floats(x), strict=True)
    return with_floats(x, [jnp.asarray(new, jnp.result_type(old)) for new, old in pairs])


def _reduce(reduce: Callable, join: Callable, start: float) -> Callable[..., Array]:
    def over_leaves(fn: Callable[..., Array], x: Tree, *rest: Tree) -> Array:
        parts = [reduce(part.astype(dtype(x))) for part in _apply(fn, x, *rest) if part.size]
        return functools.reduce(join, parts) if parts else jnp.asarray(start, dtype(x))

    return over_leaves


sum = _reduce(jnp.sum, jnp.add, 0.0)
max = _reduce(jnp.max, jnp.maximum, -math.inf)
min = _reduce(jnp.min, jnp.minimum, math.inf)


def all(*args: Any) -> Array:
    """Whether `fn` holds for every entry; called like `map`."""
    return functools.reduce(jnp.logical_and, [jnp.all(v) for v in _apply(*args)], jnp.bool(True))


def zeros(x: Tree) -> Tree:
    """Zeros like `x`, wide enough to accumulate in."""
    return map(jnp.zeros_like, widen(x))


def add_scaled(x: Tree, scale: Number, y: Tree) -> Tree:
    return map(lambda x, scale, y: x + scale * y, x, scale, y)


def add_compensated(total: Tree, lost: Tree, term: Tree) -> tuple[Tree, Tree]:
    """Kahan's sum, so that a total of many terms keeps growing in float32."""
    term = map(jnp.add, lost, term)
    new = map(jnp.add, total, term)
    return new, map(
        lambda t, new, old: jnp.where(jnp.isinf(new), 0, t - (new - old)), term, new, total
    )


def sub(x: Tree, y: Tree) -> Tree:
    return map(jnp.subtract, widen(x), y)


def blend(x: Tree, y: Tree, weight: Number) -> Tree:
    """The point `weight` of the way from `x` to `y`."""
    return map(lambda x, y, weight: x + weight * (y - x), x, y, weight)


def vdot(x: Tree, y: Tree) -> Array:
    return sum(jnp.multiply, x, y)


def norm(x: Tree) -> Array:
    return safe_sqrt(sum(jnp.square, x))


def safe_sqrt(value: Array) -> Array:
    """A square root whose derivative at 0 is 0, so that a norm has a finite subgradient there."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def ratio(top: Number, bottom: Number, otherwise: Number = 0.0) -> Array:
    """`top / bottom`, or `otherwise` where `bottom` is 0."""
    return jnp.where(bottom == 0, otherwise, top / jnp.where(bottom == 0, 1, bottom))


def where(condition: Array, x: Tree, y: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), x, y)


def ravel(x: Tree, value: Tree = None) -> Array:
    """The float leaves of `x` as one vector, or `value` laid out the same way."""
    parts = zip(spread(x if value is None else value, x), floats(x), strict=True)
    flat = [jnp.broadcast_to(p, jnp.shape(leaf)).astype(dtype(x)).ravel() for p, leaf in parts]
    return jnp.concatenate(flat) if flat else jnp.zeros(0, dtype(x))


def unravel(vector: Array, template: Tree) -> Tree:
    parts, start = [], 0
    for leaf in floats(template):
        part = vector[start : start + np.size(leaf)]
        parts.append(part.reshape(jnp.shape(leaf)).astype(jnp.result_type(leaf)))
        start += np.size(leaf)
    return with_floats(template, parts)


def grad(fn: Callable[[Tree], Array], x: Tree) -> Tree:
    """The gradient in the float leaves, with the other leaves of `x` kept in place."""
    return value_and_grad(fn, x)[1]


def value_and_grad(fn: Callable[[Tree], Array], x: Tree) -> tuple[Array, Tree]:
    value, slopes = jax.value_and_grad(lambda leaves: fn(with_floats(x, leaves)))(floats(x))
    return value, with_floats(x, slopes)


def eps(x: Tree) -> float:
    return float(jnp.finfo(dtype(x)).eps)


def coarsest_eps(x: Tree) -> float:
    """The precision of the narrowest float leaf."""
    return builtins.max(float(jnp.finfo(leaf.dtype).eps) for leaf in floats(x))
