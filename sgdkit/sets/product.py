"""A different set for each part of the parameters."""

import functools

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, prefix, tree
from sgdkit.core.tree import Number, Tree
from sgdkit.sets.base import Set, soft_threshold


class Product(Set):
    """The Cartesian product of a tree of sets.

    Args:
        sets: A prefix of the parameters' tree, with a set for each part. `None` leaves it free.

    >>> product = sk.sets.Product({"w": sk.sets.NonNegative(), "bias": None})
    >>> print(product.project({"w": jnp.array([-1.0, 2.0]), "bias": -3.0})["w"])
    [0. 2.]
    """

    sets: Tree

    def __post_init__(self) -> None:
        for part in self._parts:
            if part is not None:
                checks.instance("Each entry of sets", part, Set, "sk.sets.L2Ball(1.0), or None")

    @property
    def _parts(self) -> list[Set | None]:
        return prefix.parts(self.sets)

    def _project(self, x: Tree, metric: Tree) -> Tree:
        return prefix.map(
            self.sets, lambda s, x, h: x if s is None else s._project(x, h), x, metric
        )

    def _contains(self, x: Tree, tol: Number) -> Array:
        inside = prefix.each(
            self.sets, lambda s, x: s is None or not tree.size(x) or s._contains(x, tol), x
        )
        return functools.reduce(jnp.logical_and, inside, jnp.bool(True))

    @property
    def bounded(self) -> bool:
        return all(part is not None and part.bounded for part in self._parts)

    def _sizes(self, name: str, x: Tree) -> list[Array]:
        if not self.bounded:
            raise self._unbounded()
        return prefix.each(self.sets, lambda s, x: getattr(s, name)(x), tree.as_point(x))

    def diameter(self, x: Tree) -> Array:
        return tree.norm(self._sizes("diameter", x))

    def _reach(self, x: Tree) -> Array:
        return tree.norm(self._sizes("_reach", x))

    def _width(self, x: Tree) -> Array:
        return tree.max(jnp.abs, self._sizes("_width", x))

    def linear_minimizer(self, g: Tree) -> Tree:
        if not self.bounded:
            raise self._unbounded()
        return prefix.map(self.sets, lambda s, g: s.linear_minimizer(g), tree.as_point(g))

    @property
    def _takes_metric(self) -> bool:  # type: ignore[override]
        return all(part is None or part._takes_metric for part in self._parts)

    @property
    def _iterative(self) -> bool:  # type: ignore[override]
        return any(part is not None and part._iterative for part in self._parts)

    @property
    def _takes_l1(self) -> bool:
        return all(part is None or part._takes_l1 for part in self._parts)

    def _shrink_and_project(self, x: Tree, amount: Tree, metric: Tree) -> Tree:
        def one(part: Set | None, x: Tree, amount: Tree, metric: Tree) -> Tree:
            if part is None:
                return tree.map(soft_threshold, x, amount)
            return part._shrink_and_project(x, amount, metric)

        return prefix.map(self.sets, one, x, amount, metric)
