"""Sets given by linear equations, or by one linear inequality."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sgdkit.core import checks, per_parameter, tree
from sgdkit.core.module import assign
from sgdkit.core.numerics.roots import increasing_root, with_derivative
from sgdkit.core.tree import HIGHEST, Number, Tree
from sgdkit.core.xla import platforms
from sgdkit.sets.base import Set, membership, projection, rescaled, soft_threshold


def _polish(v: Array, project: Callable[[Array], Array], inside: Callable[..., Array]) -> Array:
    """Project again until `v` is inside: a far point's projection is off by its size × eps."""
    info = jnp.finfo(v.dtype)

    def outside(u: Array) -> Array:
        return ~inside(u, 16 * float(info.eps)) & jnp.isfinite(u).all()

    def again(u: Array) -> Array:
        return lax.stop_gradient(jnp.where(outside(u), project(u), u))

    # Each pass gains a float's precision, so six more cover float32's whole range above 1.
    polished = platforms.repeat_while(outside, again, lax.stop_gradient(v), info.bits, 6)
    return with_derivative(polished, v)


def _slack(a: Array, b: Array, v: Array, tol: Number) -> Array:
    size = jnp.matmul(jnp.abs(a), jnp.abs(v), precision=HIGHEST) + jnp.abs(b)
    return tol * size + float(jnp.finfo(v.dtype).tiny) ** 0.8


class _OneRow(Set):
    a: Tree
    b: Number
    _tuples: tuple | None = per_parameter.tuples_field()

    def __post_init__(self) -> None:
        per_parameter.check(self, "a", "finite")
        assign(self, b=checks.scalar("b", self.b, "finite"))
        if not tree.is_traced(self.a) and not any(map(np.any, jax.tree.leaves(self.a))):
            raise ValueError("a must not be all zeros: it is the normal of the boundary.")

    def _violation(self, residual: Array) -> Array:
        """The part of ⟨a, x⟩ − b that is not allowed."""
        raise NotImplementedError

    def _row(self, x: Tree) -> tuple[Array, Array]:
        a, scale = rescaled(tree.ravel(x, per_parameter.read(self, "a")))
        return a, jnp.asarray(self.b, a.dtype) / scale

    def _inside(self, a: Array, b: Array, v: Array, tol: Number) -> Array:
        return jnp.abs(self._violation((a * v).sum() - b)) <= _slack(a, b, v, tol)

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        return self._inside(*self._row(x), tree.ravel(x), tol)

    def _move(self, a: Array, b: Array, v: Array, direction: Array) -> Array:
        def project(v: Array) -> Array:
            return v - self._violation((a * v).sum() - b) / (a * direction).sum() * direction

        return _polish(project(v), project, lambda v, tol: self._inside(a, b, v, tol))

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        a, b = self._row(x)
        direction = a if metric is None else a / tree.ravel(x, metric)
        return tree.unravel(self._move(a, b, tree.ravel(x), direction), x)

    _takes_l1 = _takes_centered_l1 = True

    def _shrink_toward(self, x: Tree, amount: Tree, metric: Tree, center: Tree) -> Tree:
        level = tree.ravel(x, per_parameter.read(self, "a")) @ tree.ravel(x, center)
        moved = self._replace(b=self.b - level)
        return tree.map(
            jnp.add, moved._shrink_and_project(tree.sub(x, center), amount, metric), center
        )

    def _shrink_and_project(self, x: Tree, amount: Tree, metric: Tree) -> Tree:
        (a, b), v, shrink = self._row(x), tree.ravel(x), tree.ravel(x, amount)
        direction = a if metric is None else a / tree.ravel(x, metric)

        def shortfall(multiplier: Array) -> Array:
            return b - (a * soft_threshold(v - multiplier * direction, shrink)).sum()

        # Thresholding moves ⟨a, x⟩ by at most `spread`, which brackets the multiplier.
        slope, spread = (a * direction).sum(), 2 * (jnp.abs(a) * shrink).sum()
        centre = ((a * v).sum() - b) / slope
        root = increasing_root(shortfall, centre - spread / slope, centre + spread / slope, centre)
        u = soft_threshold(v - self._violation(root) * direction, shrink)
        # What rounding leaves is put right on the support, so that zeros stay exact.
        support = jnp.where(u != 0, direction, 0)
        direction = jnp.where((a * support).sum() > 0, support, direction)
        return tree.unravel(with_derivative(self._move(a, b, u, direction), u), x)


class Hyperplane(_OneRow):
    """{x : ⟨a, x⟩ = b}, with `a` shaped like the parameters.

    >>> print(sk.sets.Hyperplane(jnp.ones(2), 1.0).project(jnp.array([2.0, 1.0])))
    [1. 0.]
    """

    def _violation(self, residual: Array) -> Array:
        return residual


class Halfspace(_OneRow):
    """{x : ⟨a, x⟩ ≤ b}, with `a` shaped like the parameters.

    >>> print(sk.sets.Halfspace(jnp.ones(2), 1.0).project(jnp.array([2.0, 1.0])))
    [1. 0.]
    """

    def _violation(self, residual: Array) -> Array:
        return jnp.where(residual <= 0, 0, residual)


class Affine(Set):
    """{x : A x = b}, where x is the parameters' float leaves, flattened and joined in order.

    Rows may repeat or depend on each other. Contradictory rows raise a `ValueError`; when they are
    traced, the projection is NaN.

    >>> plane = sk.sets.Affine([[1.0, 0.0], [2.0, 0.0]], [3.0, 6.0])
    >>> print(plane.project(jnp.array([0.0, 5.0])).round(3))
    [3. 5.]
    """

    A: Number
    b: Number

    def __post_init__(self) -> None:
        A, b = checks.number("A", self.A, "finite"), checks.number("b", self.b, "finite")
        if np.ndim(A) != 2 or np.shape(b) != np.shape(A)[:1]:
            raise ValueError(
                f"A must be a matrix and b must have one entry for each of its rows, "
                f"but their shapes are {np.shape(A)} and {np.shape(b)}."
            )
        assign(self, A=A, b=b)
        if not tree.is_traced(A, b):
            _check_consistent(np.asarray(A), np.asarray(b))

    def _system(self, x: Tree) -> tuple[Array, Array]:
        if np.shape(self.A)[1] != tree.size(x):
            raise ValueError(
                f"A has {np.shape(self.A)[1]} columns, but the parameters have {tree.size(x)} "
                "entries. Give one column for each."
            )
        A, b = jnp.asarray(self.A, tree.dtype(x)), jnp.asarray(self.b, tree.dtype(x))
        scale = lax.stop_gradient(tree.ratio(1.0, jnp.abs(A).max(1), 1.0))
        return A * scale[:, None], b * scale

    @staticmethod
    def _inside(A: Array, b: Array, v: Array, tol: Number) -> Array:
        # Solving mixes the rows, so each is held to the size of the largest.
        error = jnp.abs(jnp.matmul(A, v, precision=HIGHEST) - b)
        return error.max() <= _slack(A, b, v, tol).max()

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        return self._inside(*self._system(x), tree.ravel(x), tol)

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        A, b = self._system(x)
        eps = float(jnp.finfo(A.dtype).eps)
        root = jnp.ones_like(A[0]) if metric is None else lax.rsqrt(tree.ravel(x, metric))
        weighted, scale = rescaled(A * root[None, :])
        with jax.default_matmul_precision("highest"):
            inverse = jnp.linalg.pinv(weighted, rtol=4 * eps * max(A.shape) ** 0.5)

            def project(v: Array) -> Array:
                return v - root * (inverse @ ((A @ v - b) / scale))

            v = _polish(project(tree.ravel(x)), project, lambda v, t: self._inside(A, b, v, t))
        return tree.unravel(jnp.where(self._inside(A, b, v, 256 * eps), v, jnp.nan), x)


def _check_consistent(A: np.ndarray, b: np.ndarray) -> None:
    eps = max(float(jnp.finfo(jnp.result_type(part)).eps) for part in (A, b))
    scale = np.abs(A).max(1).astype(float)
    scale[scale == 0] = 1
    A, b = A.astype(float) / scale[:, None], b.astype(float) / scale
    x = np.linalg.lstsq(A, b, rcond=4 * eps * max(A.shape) ** 0.5)[0]
    error = np.abs(A @ x - b)
    if error.max() > 64 * eps * (np.abs(A) @ np.abs(x) + np.abs(b)).max():
        raise ValueError(
            f"The set is empty: the rows of A x = b contradict each other, row {error.argmax()} "
            "the most. Remove or correct it; nearly parallel rows need float64."
        )
