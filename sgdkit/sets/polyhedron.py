"""Linear inequalities and equations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from sgdkit.core import checks, tree
from sgdkit.core.module import assign
from sgdkit.core.numerics.roots import with_derivative
from sgdkit.core.tree import Number, Tree
from sgdkit.core.xla.control import anywhere
from sgdkit.sets.base import Set, length, membership, projection


class Polyhedron(Set):
    """{x : Gx ≤ h, Ax = b}, where x is the parameters' float leaves, flattened and joined in order.

    An active-set method finds the face, so the projection is exact to rounding, at a cost of up to
    m³(m + d) for m rows. If the set is empty or rounding defeats the search, the result is NaN, and
    an eager `project` warns. It has no linear minimiser, so it does not count as bounded.

    >>> triangle = sk.sets.Polyhedron([[1.0, 1.0], [-1.0, 0.0], [0.0, -1.0]], [1.0, 0.0, 0.0])
    >>> print(triangle.project(jnp.array([2.0, 2.0])).round(3))
    [0.5 0.5]
    """

    G: Number
    h: Number
    A: Number = None
    b: Number = None

    _iterative = True
    _quick_in_metric = False

    def __post_init__(self) -> None:
        if (self.A is None) != (self.b is None):
            raise ValueError("A and b go together. Give both or neither.")
        for matrix, vector in [("G", "h"), ("A", "b")][: 1 + (self.A is not None)]:
            M, v = (checks.number(name, getattr(self, name), "finite") for name in (matrix, vector))
            if np.ndim(M) != 2 or np.shape(v) != np.shape(M)[:1]:
                raise ValueError(
                    f"{matrix} must be a matrix and {vector} must have one entry for each of its "
                    f"rows, but their shapes are {np.shape(M)} and {np.shape(v)}."
                )
            assign(self, **{matrix: M, vector: v})

    def _rows(self, x: Tree) -> tuple[Array, Array]:
        equations = [] if self.A is None else [(self.A, self.b), (-self.A, -self.b)]
        pairs = [(self.G, self.h), *equations]
        for matrix, _ in pairs:
            if matrix.shape[1] != tree.size(x):
                raise ValueError(
                    f"G and A need a column for each of the parameters' {tree.size(x)} entries, "
                    f"but one has {matrix.shape[1]}."
                )
        G, h = (jnp.concatenate([jnp.asarray(p[i], tree.dtype(x)) for p in pairs]) for i in (0, 1))
        return _unit_rows(G, h)

    @membership
    def contains(self, x: Tree, tol: Number = None) -> Array:
        with jax.default_matmul_precision("highest"):
            return (_excess(*self._rows(x), tree.ravel(x), tol) <= 0).all()

    @projection
    def project(self, x: Tree, metric: Tree = None) -> Tree:
        v, (G, h), eps = tree.ravel(x), self._rows(x), tree.eps(x)
        root = jnp.ones_like(v) if metric is None else lax.rsqrt(tree.ravel(x, metric))
        with jax.default_matmul_precision("highest"):
            scaled, limits = _unit_rows(G * root[None, :], h)
            u, active = _nearest(*lax.stop_gradient((scaled, limits, v / root)))
            face = jnp.where(active[:, None], scaled, 0)
            on_face = v / root - jnp.linalg.pinv(face) @ (
                face @ (v / root) - jnp.where(active, limits, 0)
            )
            u = jnp.where(active.any(), root * with_derivative(u, on_face), v)
            return tree.unravel(jnp.where((_excess(G, h, u, 256 * eps) <= 0).all(), u, jnp.nan), x)


def _unit_rows(G: Array, h: Array) -> tuple[Array, Array]:
    scale = lax.stop_gradient(tree.ratio(1.0, length(G), 1.0))
    return G * scale[:, None], h * scale


def _excess(G: Array, h: Array, v: Array, tol: Number) -> Array:
    """How far each row is broken, beyond rounding. A solve mixes the entries, hence the largest."""
    return G @ v - h - tol * (jnp.abs(v).max() + jnp.abs(h)) - float(jnp.finfo(v.dtype).tiny) ** 0.8


def _nearest(G: Array, h: Array, v: Array) -> tuple[Array, Array]:
    """The projection and its active rows. A far point is projected again, to remove rounding."""
    eps = tree.eps(v)

    def outside(u: Array) -> Array:
        return (_excess(G, h, u, 8 * eps) > 0).any()

    def again(carry: tuple) -> tuple:
        u, active, count = carry
        move, rows = _least_distance(
            G, h - G @ u + 2 * eps * count.clip(max=1) * (abs(u).max() + abs(h))
        )
        return (
            jnp.where(outside(u), u + move, u),
            jnp.where((count == 0) & outside(u), rows, active),
            count + 1,
        )

    start = v, jnp.zeros(len(h), bool), jnp.zeros((), v.dtype)
    return lax.while_loop(lambda c: anywhere(outside(c[0])) & (c[2] < 8), again, start)[:2]


def _least_distance(G: Array, h: Array) -> tuple[Array, Array]:
    """The shortest u with Gu ≤ h, as non-negative least squares (Lawson and Hanson, 1974)."""
    scale = jnp.maximum(-h.min(), float(jnp.finfo(h.dtype).tiny))
    # A row this far from being broken cannot become active.
    E = -jnp.concatenate([G.T, jnp.minimum(h / scale, 1 / tree.eps(h))[None]])
    E, target = E / length(E.T).clip(1e-30)[None, :], jnp.zeros(len(E), h.dtype).at[-1].set(1)
    weights = _non_negative_fit(E, target)
    residual = E @ weights - target
    return scale * residual[:-1] / (residual @ residual), weights > 0


def _non_negative_fit(E: Array, target: Array) -> Array:
    m, eps = E.shape[1], tree.eps(E)

    def fit(free: Any) -> Array:
        stacked = jnp.concatenate([jnp.where(free[None, :], E, 0), jnp.diag(~free).astype(E.dtype)])
        Q, R = jnp.linalg.qr(stacked)
        return jnp.where(free, solve_triangular(R, target @ Q[: len(E)]), 0)

    def iterate(carry: tuple) -> tuple:
        w, free, settled, going, count = carry
        gains = jnp.where(free, -jnp.inf, (target - E @ w) @ E)
        going &= ~settled | (gains.max() > 4 * eps * (1 + w.sum()))
        free |= settled & going & (jnp.arange(m) == gains.argmax())
        trial = fit(free)
        blocked = free & ~(trial > 0)
        shares = jnp.where(blocked, jnp.nan_to_num(tree.ratio(w, w - trial)), 1)
        new = jnp.where(shares > 0, w + shares.min() * (trial - w), w)
        free &= ~(blocked & (shares <= shares.min()))
        going &= ~(settled & (shares.min() == 0))
        return jnp.where(going, jnp.where(free, new, 0), w), free, ~blocked.any(), going, count + 1

    start = jnp.zeros(m, E.dtype), jnp.zeros(m, bool), jnp.bool(True), jnp.bool(True), 0
    return lax.while_loop(lambda c: anywhere(c[3]) & (c[4] < 6 * m + 10), iterate, start)[0]
