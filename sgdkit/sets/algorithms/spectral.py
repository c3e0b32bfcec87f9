"""Maps that change a matrix's singular values or eigenvalues and keep its vectors.

The derivative of a decomposition is infinite where values repeat, though that of the map is not.
So each map is written as its value plus its own linearisation, in divided differences.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from sgdkit.core import tree
from sgdkit.core.tree import Tree


def matrices(x: Tree) -> list[Array]:
    for leaf in tree.floats(x):
        if jnp.ndim(leaf) < 2:
            raise ValueError(
                f"A parameter has shape {jnp.shape(leaf)}, but this needs matrices. Leave it out "
                "with sk.sets.Product, sk.penalties.Separable or optax.masked."
            )
    return tree.floats(tree.widen(x))


def map_matrices(fn: Callable[[Array], Array], x: Tree) -> Tree:
    with jax.default_matmul_precision("highest"):
        return tree.cast_like(tree.with_floats(x, [fn(X) for X in matrices(x)]), x)


def decompose(X: Array) -> tuple[Array, Array, Array]:
    """The thin SVD, without a derivative. LAPACK is kept from NaN, on which it can hang."""
    finite = jnp.isfinite(X).all((-2, -1), keepdims=True)
    U, s, Vt = jnp.linalg.svd(jnp.where(finite, lax.stop_gradient(X), 0), full_matrices=False)
    return U, jnp.where(finite[..., 0], s, jnp.nan), Vt


def _diagonal(M: Array) -> Array:
    return jnp.diagonal(M, axis1=-2, axis2=-1)


def singular_values(X: Array) -> Array:
    U, s, Vt = decompose(X)
    return s + _diagonal(U.mT @ (X - lax.stop_gradient(X)) @ Vt.mT)


def _differences(s: Array, f: Array, slope: Array) -> Array:
    apart = s[..., :, None] - s[..., None, :]
    tied = jnp.abs(apart) <= 64 * tree.eps(s) * jnp.abs(s).max(-1)[..., None, None]
    quotient = (f[..., :, None] - f[..., None, :]) / jnp.where(tied, 1, apart)
    return jnp.where(tied, slope[..., None, :], quotient)


def _with_diagonal(M: Array, values: Array) -> Array:
    mask = jnp.broadcast_to(jnp.eye(M.shape[-1], dtype=bool), M.shape)
    return jnp.where(mask, values[..., None, :], M)


def map_singular_values(X: Array, fn: Callable[[Array], tuple[Array, Array]]) -> Array:
    """U f(s) Vᵀ. `fn` gives f(s), and whether each value follows its own input one for one."""
    (U, s, Vt), change = decompose(X), X - lax.stop_gradient(X)
    B = U.mT @ change @ Vt.mT
    moved, follows = fn(s + _diagonal(B))
    f, slope = lax.stop_gradient(moved), follows.astype(s.dtype)
    turning = tree.ratio(
        f[..., :, None] + f[..., None, :], s[..., :, None] + s[..., None, :], slope[..., None, :]
    )
    core = _differences(s, f, slope) * (B + B.mT) / 2 + turning * (B - B.mT) / 2
    kept = tree.ratio(f, s, slope)[..., None, :]
    outside = ((change @ Vt.mT - U @ B) * kept) @ Vt + (U * kept) @ (U.mT @ change - B @ Vt)
    unchanged = ((f == s) & follows).all(-1)[..., None, None]
    return jnp.where(unchanged, X, U @ _with_diagonal(core, moved) @ Vt + outside)


def positive_part(X: Array) -> Array:
    """The nearest positive semidefinite matrix."""
    S = (X + X.mT) / 2
    finite = jnp.isfinite(S).all((-2, -1), keepdims=True)
    s, V = jnp.linalg.eigh(jnp.where(finite, lax.stop_gradient(S), 0))
    B, f = V.mT @ (S - lax.stop_gradient(S)) @ V, jnp.maximum(s, 0)
    core = _differences(s, f, (s >= 0).astype(s.dtype)) * B + _with_diagonal(0 * B, f)
    nearest = V @ core @ V.mT
    nearest = jnp.where((s >= 0).all(-1)[..., None, None], S, (nearest + nearest.mT) / 2)
    return jnp.where(finite, nearest, jnp.nan)
