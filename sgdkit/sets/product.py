"""A different set for each part of the parameters."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, prefix, tree
from sgdkit.core.part import call
from sgdkit.core.tree import Number, Tree
from sgdkit.sets.base import (
    Set,
    SetTraits,
    membership,
    project,
    projection,
    shrink_and_project,
    shrink_toward,
    unbounded,
)


class Product(Set):
    """The Cartesian product of a tree of sets.

    Args:
        sets: A prefix of the parameters' tree, with a set for each part. `None` leaves it free.

    >>> product = sk.sets.Product({"w": sk.sets.NonNegative(), "bias": None})
    >>> print(product.project({"w": jnp.array([-1.0, 2.0]), "bias": -3.0})["w"])
    [0. 2.]
    """

    sets: Tree

    _takes_complex = True  # Each part answers for itself.

    def __post_init__(self) -> None:
        for part in self._parts:
            if part is not None:
                checks.instance("Each entry of sets", part, Set, "sk.sets.L2Ball(1.0), or None")

    @property
    def _parts(self) -> list[Set | None]:
        return prefix.parts(self.sets)

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        return prefix.map(self.sets, project, x, metric)

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        def inside(part: Set | None, x: Tree) -> Any:
            return part is None or not tree.size(x) or call(part, "contains", x, tol=tol)

        return functools.reduce(jnp.logical_and, prefix.each(self.sets, inside, x), jnp.bool(True))

    @property
    def bounded(self) -> bool:
        return all(part is not None and part.bounded for part in self._parts)

    def _sizes(self, name: str, x: Tree) -> list[Array]:
        if not self.bounded:
            raise unbounded(self)
        return prefix.each(self.sets, lambda s, x: getattr(s, name)(x), tree.as_point(x))

    def diameter(self, x: Tree) -> Array:
        return tree.norm(self._sizes("diameter", x))

    def _farthest(self, x: Tree) -> Array:
        return tree.norm(self._sizes("_farthest", x))

    def _width(self, x: Tree) -> Array:
        return tree.max(jnp.abs, self._sizes("_width", x))

    def linear_minimizer(self, g: Tree) -> Tree:
        if not self.bounded:
            raise unbounded(self)
        return prefix.map(self.sets, lambda s, g: s.linear_minimizer(g), tree.as_point(g))

    @property
    def _quick_in_metric(self) -> bool:  # type: ignore[override]
        return all(SetTraits.of(part).takes_metric for part in self._parts)

    @property
    def _iterative(self) -> bool:  # type: ignore[override]
        return any(SetTraits.of(part).iterative for part in self._parts)

    @property
    def _takes_l1(self) -> bool:  # type: ignore[override]
        return all(SetTraits.of(part).takes_l1 for part in self._parts)

    def _shrink_and_project(self, x: Tree, amount: Tree, metric: Tree) -> Tree:
        return prefix.map(self.sets, shrink_and_project, x, amount, metric)

    @property
    def _takes_centered_l1(self) -> bool:  # type: ignore[override]
        return all(SetTraits.of(part).takes_centered_l1 for part in self._parts)

    def _shrink_toward(self, x: Tree, amount: Tree, metric: Tree, center: Tree) -> Tree:
        whole = tree.map(jnp.add, tree.zeros(x), center)
        return prefix.map(self.sets, shrink_toward, x, amount, metric, whole)
