"""Sets of matrices. Each float leaf is one matrix, or a stack of them along its leading axes."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from sgdkit.core import checks, tree
from sgdkit.core.module import assign, static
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

    def _stack(self, X: Array) -> Array:
        """Return the matrix, or the stack of them, that a leaf stands for."""
        return X

    def _stacks(self, x: Tree) -> list[Array]:
        return [self._stack(X) for X in spectral.matrices(x)]

    def _map(self, fn: Callable[[Array], Array], x: Tree) -> Tree:
        return spectral.map_matrices(lambda X: fn(self._stack(X)).reshape(X.shape), x)

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        return in_metric(self, x, metric, self._map(self._project_matrix, x))


class MatrixBall(MatrixSet):
    radius: Number = 1.0
    flatten: bool | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        assign(self, radius=checks.scalar("radius", self.radius, "at least 0"))
        assign(self, flatten=self.flatten or None)  # as in checkpoints that predate it

    def _stack(self, X: Array) -> Array:
        return X.reshape(-1, X.shape[-1]) if self.flatten else X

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

        return jnp.stack([inside(X) for X in self._stacks(x)]).all()

    def diameter(self, x: Tree) -> Array:
        x = tree.as_point(x)
        count = sum(self._rank(X) * math.prod(X.shape[:-2]) for X in self._stacks(x))
        return 2 * math.sqrt(count) * jnp.asarray(self.radius, tree.dtype(x))

    def _farthest(self, x: Tree) -> Array:
        return tree.norm(x) + self.diameter(x) / 2

    def linear_minimizer(self, g: Tree) -> Tree:
        def corner(G: Array) -> Array:
            U, _, Vt = spectral.decompose(G)
            return -self._radius(G) * U[..., : self._rank(G)] @ Vt[..., : self._rank(G), :]

        return self._map(corner, tree.as_point(g))


class NuclearBall(MatrixBall):
    """{X : the singular values sum to at most radius}. `flatten` is as for `SpectralBall`.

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

    An array with more than two axes is a stack of matrices, and each is held to the radius alone. A
    convolution's kernel of shape (3, 3, 4, 8) is thus nine matrices.

    Args:
        flatten: Treat all the axes but the last as rows. That kernel is then one 36 × 8 matrix.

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
