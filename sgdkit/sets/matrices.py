"""Sets of matrices. Each float leaf is one matrix, or a stack of them along its leading axes."""

import math

import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import checks, tree
from sgdkit.core.fixed_point import fixed_point
from sgdkit.core.tree import Number, Tree
from sgdkit.sets import spectral
from sgdkit.sets.base import Set, length
from sgdkit.sets.simplex import L1Ball


class MatrixSet(Set):
    """Exact in the Euclidean norm. In a diagonal metric the projection iterates to rounding."""

    _takes_metric = False
    _iterative = True

    def _project_matrix(self, X: Array) -> Array:
        raise NotImplementedError

    def _project(self, x: Tree, metric: Tree) -> Tree:
        nearest = spectral.map_matrices(self._project_matrix, x)
        if metric is None or tree.is_scalar(metric):
            return nearest
        y, h = tree.widen(x), tree.ravel(x, metric)
        numbers = tree.astype(self, h.dtype), y, h / lax.stop_gradient(h.max())
        tol = lax.stop_gradient(8 * tree.eps(y) * length(tree.ravel(y)))
        return tree.unravel(
            fixed_point(_weighted_step, 20_000, tree.ravel(nearest), tol, numbers), x
        )


def _weighted_step(u: Array, numbers: tuple) -> Array:
    subject, y, h = numbers
    return tree.ravel(subject._project(tree.unravel(u - h * (u - tree.ravel(y)), y), None))


class MatrixBall(MatrixSet):
    radius: Number = 1.0

    def __post_init__(self) -> None:
        self._set(radius=checks.scalar("radius", self.radius, "at least 0"))

    def _radius(self, X: Array) -> Array:
        radius = jnp.asarray(self.radius, X.dtype)
        return jnp.where(radius < 0, jnp.nan, radius)

    @property
    def bounded(self) -> bool:
        return True

    def _norm(self, s: Array) -> Array:
        raise NotImplementedError

    def _rank(self, X: Array) -> int:
        """The rank of the set's corners."""
        raise NotImplementedError

    def _contains(self, x: Tree, tol: Number) -> Array:
        def inside(X: Array) -> Array:
            slack = tol * min(X.shape[-2:]) * self._radius(X)
            return (self._norm(spectral.decompose(X)[1]) <= self._radius(X) + slack).all()

        return jnp.stack([inside(X) for X in spectral.matrices(x)]).all()

    def diameter(self, x: Tree) -> Array:
        x = tree.as_point(x)
        count = sum(self._rank(X) * math.prod(X.shape[:-2]) for X in spectral.matrices(x))
        return 2 * math.sqrt(count) * jnp.asarray(self.radius, tree.dtype(x))

    def _reach(self, x: Tree) -> Array:
        return tree.norm(x) + self.diameter(x) / 2

    def linear_minimizer(self, g: Tree) -> Tree:
        def corner(G: Array) -> Array:
            U, _, Vt = spectral.decompose(G)
            return -self._radius(G) * U[..., : self._rank(G)] @ Vt[..., : self._rank(G), :]

        return spectral.map_matrices(corner, tree.as_point(g))


class NuclearBall(MatrixBall):
    """{X : the singular values sum to at most radius}.

    >>> print(sk.sets.NuclearBall(1.0).project(jnp.diag(jnp.array([3.0, 1.0]))) + 0)
    [[1. 0.]
     [0. 0.]]
    """

    def _project_matrix(self, X: Array) -> Array:
        def shrink(s: Array) -> tuple[Array, Array]:
            radius = jnp.broadcast_to(self._radius(X), s.shape[:-1])
            f = L1Ball()._project_rows(s, None, radius)
            return f, (f > 0) | (s.sum(-1) <= radius)[..., None]

        return spectral.map_singular_values(X, shrink)

    def _norm(self, s: Array) -> Array:
        return s.sum(-1)

    def _rank(self, X: Array) -> int:
        return 1


class SpectralBall(MatrixBall):
    """{X : the largest singular value is at most radius}.

    >>> print(sk.sets.SpectralBall(2.0).project(jnp.diag(jnp.array([3.0, 1.0]))) + 0)
    [[2. 0.]
     [0. 1.]]
    """

    def _project_matrix(self, X: Array) -> Array:
        r = self._radius(X)
        return spectral.map_singular_values(
            X, lambda s: (jnp.where(s > r, r, s + 0 * r.clip(max=1)), s <= r)
        )

    def _norm(self, s: Array) -> Array:
        return s.max(-1)

    def _rank(self, X: Array) -> int:
        return min(X.shape[-2:])


class PSDCone(MatrixSet):
    """{X : X is symmetric, with no negative eigenvalue}.

    >>> print(sk.sets.PSDCone().project(jnp.diag(jnp.array([3.0, -1.0]))) + 0)
    [[3. 0.]
     [0. 0.]]
    """

    def _project_matrix(self, X: Array) -> Array:
        if X.shape[-1] != X.shape[-2]:
            raise ValueError(f"PSDCone needs square matrices, but a parameter has shape {X.shape}.")
        return spectral.positive_part(X)

    def _contains(self, x: Tree, tol: Number) -> Array:
        y = tree.widen(x)
        return tree.max(jnp.abs, tree.sub(y, self._project(y, None))) <= tol * length(tree.ravel(y))
