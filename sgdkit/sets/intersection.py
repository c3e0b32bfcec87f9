"""The points that lie in several sets."""

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static
from sgdkit.core.numerics.fixed_point import fixed_point
from sgdkit.core.numerics.roots import with_derivative
from sgdkit.core.tree import Number, Tree
from sgdkit.sets.base import Set, membership, project, projection
from sgdkit.sets.pairs import exact_pair, project_on_pair


class Intersection(Set):
    """The points that lie in all the sets.

    The projection is exact for one ℓ1, ℓ2 or ℓ∞ ball with a box, or with a simplex on the same
    axis. Any other sets take an accelerated form of Dykstra's method, which stops when their own
    projections agree to `tol` times the largest entry of the point or of its projection.

    If the intersection is empty, or `max_iterations` do not reach `tol`, the result is NaN, and an
    eager `project` warns. It has no linear minimiser, so it does not count as bounded.

    Args:
        tol: By default 16 times the dtype's precision.

    >>> both = sk.sets.Intersection(sk.sets.NonNegative(), sk.sets.L2Ball(5.0))
    >>> print(both.project(jnp.array([6.0, -1.0, 8.0])).round(3) + 0)
    [3. 0. 4.]
    """

    sets: tuple
    tol: Number = None
    max_iterations: int = static(default=20_000)

    _iterative = True

    @property
    def _quick_in_metric(self) -> bool:  # type: ignore[override]
        return exact_pair(self.sets) is not None

    def __init__(self, *sets: Set, tol: Number = None, max_iterations: int = 20_000) -> None:
        assign(
            self,
            sets=sets,
            tol=tol,
            max_iterations=checks.integer("max_iterations", max_iterations),
        )
        self.__post_init__()

    def __post_init__(self) -> None:
        if not self.sets:
            raise ValueError("sets is empty. Give at least one set.")
        for part in self.sets:
            checks.instance("Each of sets", part, Set, "sk.sets.L2Ball(1.0)")
        if self.tol is not None:
            assign(self, tol=checks.scalar("tol", self.tol, "in (0, 1)"))

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        if len(self.sets) == 1:
            return project(self.sets[0], x, metric)
        if (pair := exact_pair(self.sets)) is not None:
            return project_on_pair(*pair, x, metric)
        nearest = self._dykstra(tree.widen(x), metric)
        # A far point's projection has an error of its own size, which a second projection removes.
        polished = self._dykstra(lax.stop_gradient(nearest), None)
        # With no common point the pushes grow until rounding hides their steps, as if converged.
        slack = 2 * len(self.sets) * tree.size(x) ** 0.5 * self._tol(polished)
        size = tree.max(lambda new, old: jnp.maximum(abs(new), abs(old)), polished, nearest)
        agree = self._disagreement(polished) <= slack * size + float(jnp.finfo(size.dtype).tiny)
        polished = tree.map(lambda leaf: jnp.where(agree, leaf, jnp.nan), polished)
        return tree.cast_like(tree.map(with_derivative, lax.stop_gradient(polished), nearest), x)

    def _tol(self, y: Tree) -> Number:
        return 16 * tree.eps(y) if self.tol is None else jnp.asarray(self.tol, tree.dtype(y))

    def _disagreement(self, y: Tree) -> Array:
        return jnp.stack([tree.max(jnp.abs, tree.sub(y, project(s, y))) for s in self.sets]).max()

    def _dykstra(self, y: Tree, metric: Tree) -> Tree:
        numbers = tree.astype(self.sets, tree.dtype(y)), y, metric
        nearest = [tree.max(jnp.abs, project(part, y)) for part in self.sets]
        scale = lax.stop_gradient(jnp.stack([tree.max(jnp.abs, y), *nearest]).max())
        start = jnp.zeros((len(self.sets) - 1, tree.size(y)), tree.dtype(y))
        pushes = fixed_point(_step, self.max_iterations, start, self._tol(y) * scale, numbers)
        return tree.unravel(_point(pushes, numbers), y)

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        y = tree.widen(x)
        tol = tol + (0 if self.tol is None else 4 * jnp.asarray(self.tol, tree.dtype(y)))
        tiny = float(jnp.finfo(tree.dtype(y)).tiny)
        return self._disagreement(y) <= 16 * tol * tree.max(jnp.abs, y) + tiny


def _onto(part: Set, v: Array, template: Tree, metric: Tree) -> Array:
    return tree.ravel(project(part, tree.unravel(v, template), metric))


def _point(pushes: Array, numbers: tuple) -> Array:
    sets, y, metric = numbers
    return _onto(sets[0], tree.ravel(y) - pushes.sum(0), y, metric)


def _step(pushes: Array, numbers: tuple) -> Array:
    """A prox-gradient step on the dual, whose variables are how far each later set pushes."""
    (sets, y, metric), x, count = numbers, _point(pushes, numbers), len(pushes)
    moved = x[None] + count * pushes
    projected = [_onto(part, v, y, metric) for part, v in zip(sets[1:], moved, strict=True)]
    return (moved - jnp.stack(projected)) / count
