"""A tree of sets or penalties that is a prefix of the parameters' tree."""

from collections.abc import Callable

import jax

from sgdkit.core import tree
from sgdkit.core.module import Module
from sgdkit.core.tree import Tree


def _is_part(node: Tree) -> bool:
    return node is None or isinstance(node, Module)


def parts(prefix: Tree) -> list:
    return jax.tree.leaves(prefix, is_leaf=_is_part)


def structure(prefix: Tree) -> jax.tree_util.PyTreeDef:
    return jax.tree.structure(prefix, is_leaf=_is_part)


def aligned(prefix: Tree, x: Tree) -> Tree:
    """A dict may stand for any node with named children, such as a Flax state."""
    return tree.in_containers_of(x, prefix, None)


def each(prefix: Tree, fn: Callable[..., Tree], x: Tree, *rest: Tree) -> list:
    """`fn(part, piece of x, *pieces of rest)` for each part. One number in `rest` stays one."""
    prefix = aligned(prefix, x)
    try:
        pieces = structure(prefix).flatten_up_to(x)
    except ValueError as error:
        raise ValueError(
            f"The parts must be a prefix of the parameters' tree, but they are {structure(prefix)} "
            f"and it is {jax.tree.structure(x)}. Use None for a part that is free."
        ) from error
    others = [
        [other] * len(pieces)
        if other is None or tree.is_scalar(other)
        else structure(prefix).flatten_up_to(tree.with_floats(x, tree.spread(other, x)))
        for other in rest
    ]
    return [fn(*group) for group in zip(parts(prefix), pieces, *others, strict=True)]


def map(prefix: Tree, fn: Callable[..., Tree], x: Tree, *rest: Tree) -> Tree:
    """Like `each`, put back together as a tree. Pieces with no floats pass through."""

    def on_floats(part: Module | None, piece: Tree, *others: Tree) -> Tree:
        return fn(part, piece, *others) if tree.size(piece) else piece

    return structure(aligned(prefix, x)).unflatten(each(prefix, on_floats, x, *rest))
