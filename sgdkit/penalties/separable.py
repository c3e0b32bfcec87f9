"""A different penalty for each part of the parameters."""

from jax import Array

from sgdkit.core import checks, prefix, tree
from sgdkit.core.part import is_a
from sgdkit.core.tree import Tree
from sgdkit.penalties.base import Penalty, Structure, penalty_value, prox, proximal
from sgdkit.sets import Box, Product, Set


class Separable(Penalty):
    """The sum of a tree of penalties. It joins a `Product` of the same shape, or a plain `Box`.

    Args:
        penalties: A prefix of the parameters' tree, with a penalty for each part, or `None`.

    >>> penalty = sk.penalties.Separable({"w": sk.penalties.L1(1.0), "bias": None})
    >>> print(penalty.value({"w": jnp.array([-1.0, 2.0]), "bias": 9.0}))
    3.0
    """

    penalties: Tree

    _takes_complex = True  # Each part answers for itself.

    def __post_init__(self) -> None:
        for part in self._present:
            checks.instance(
                "Each entry of penalties", part, Penalty, "sk.penalties.L1(0.1), or None"
            )

    @property
    def _present(self) -> list[Penalty]:
        return [part for part in prefix.parts(self.penalties) if part is not None]

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return all(part.separable for part in self._present)

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return all(part.smooth and part._curvature() is not None for part in self._present)

    @penalty_value
    def value(self, x: Tree) -> Array:
        values = prefix.each(self.penalties, lambda r, x: r and r.value(x), x)
        return tree.sum(lambda value: value, values).astype(tree.dtype(x))

    def _sets(self, constraint: Set | None) -> list[Set | None] | None:
        """The constraint on each part, or `None` if it does not split that way."""
        count = len(prefix.parts(self.penalties))
        if is_a(constraint, Product):
            alike = prefix.structure(constraint.sets) == prefix.structure(self.penalties)
            return prefix.parts(constraint.sets) if alike else None
        plain = is_a(constraint, Box) and all(
            map(tree.is_scalar, (constraint.lower, constraint.upper))
        )
        return [constraint] * count if plain or constraint is None else None

    def joins(self, constraint: Set) -> bool:
        sets = self._sets(constraint)
        pairs = zip(prefix.parts(self.penalties), sets or [], strict=False)
        return sets is not None and all(r is None or s is None or r.joins(s) for r, s in pairs)

    @proximal
    def prox(self, x: Tree, step: Tree, constraint: Set | None = None) -> Tree:
        own = self._replace(penalties=prefix.aligned(self.penalties, x))
        if is_a(constraint, Product):
            constraint = constraint._replace(sets=prefix.aligned(constraint.sets, x))
        sets = iter(own._sets(constraint) or [])

        def one(penalty: Penalty | None, piece: Tree, step: Tree) -> Tree:
            constraint = next(sets)
            return prox(penalty, constraint, piece, step) if tree.size(piece) else piece

        return own._rebuilt(prefix.each(own.penalties, one, x, step))

    def _rebuilt(self, parts: list) -> Tree:
        return prefix.structure(self.penalties).unflatten(parts)

    def _is_nonnegative(self) -> bool:
        return all(Structure(part).is_nonnegative for part in self._present)

    def _curvature(self) -> Tree:
        parts = [r and r._curvature() for r in prefix.parts(self.penalties)]
        if all(part is None for part in parts) or not self._is_nonnegative():
            return None
        return self._rebuilt([0.0 if part is None else part for part in parts])

    def _center(self) -> Tree:
        parts = [r and r._center() for r in prefix.parts(self.penalties)]
        if all(part is None for part in parts):
            return None
        return self._rebuilt([0.0 if part is None else part for part in parts])

    def _without_curvature(self) -> Penalty:
        parts = [r and r._without_curvature() for r in prefix.parts(self.penalties)]
        return self._replace(penalties=self._rebuilt(parts))
