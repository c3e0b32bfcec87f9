"""Sets of matrices. Each float leaf is one matrix, or a stack of them along its leading axes."""

import math

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import assign
from sgdkit.core.tree import Number, Tree
from sgdkit.sets.algorithms import spectral
from sgdkit.sets.base import Set, in_metric, membership, projection
from sgdkit.sets.simplex import L1Ball


class MatrixSet(Set):
    """Exact in the Euclidean norm. In a diagonal metric the projection iterates to rounding."""

    _quick_in_metric = False
    _iterative = True

    def _project_matrix(self, X: Array) -> Array:
        raise NotImplementedError

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        return in_metric(self, x, metric, spectral.map_matrices(self._project_matrix, x))


class MatrixBall(MatrixSet):
    radius: Number = 1.0

    def __post_init__(self) -> None:
        assign(self, radius=checks.scalar("radius", self.radius, "at least 0"))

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

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        def inside(X: Array) -> Array:
            slack = tol * min(X.shape[-2:]) * self._radius(X)
            return (self._norm(spectral.decompose(X)[1]) <= self._radius(X) + slack).all()

        return jnp.stack([inside(X) for X in spectral.matrices(x)]).all()

    def diameter(self, x: Tree) -> Array:
        x = tree.as_point(x)
        count = sum(self._rank(X) * math.prod(X.shape[:-2]) for X in spectral.matrices(x))
        return 2 * math.sqrt(count) * jnp.asarray(self.radius, tree.dtype(x))

    def _farthest(self, x: Tree) -> Array:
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
