"""Solving with a positive semidefinite matrix that rounding may have left indefinite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.xla.control import anywhere


def solve_positive(H: Array, rhs: Array) -> Array:
    """H⁻¹ rhs, with as little damping as lets H be factored."""
    factor, scale = damped_cholesky(H)
    scale = along_rows(scale, rhs)
    return scale * cho_solve((factor, True), scale * rhs)


def damped_cholesky(H: Array) -> tuple[Array, Array]:
    """The Cholesky factor of H, damped and scaled to a unit diagonal; and that scale."""
    diagonal = jnp.abs(jnp.diag(H))
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    unit, identity = H * scale[:, None] * scale[None, :], jnp.eye(len(H), dtype=H.dtype)

    def failed(factor: Array) -> Array:
        return ~jnp.isfinite(jnp.diag(factor)).all()

    def retry(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        factor, damping = carry
        fresh = lax.linalg.cholesky(unit + damping * identity, symmetrize_input=False)
        return jnp.where(failed(factor), fresh, factor), 16 * damping

    start = jnp.where(identity > 0, jnp.inf, identity), jnp.asarray(4 * tree.eps(H), H.dtype)
    return lax.while_loop(lambda c: anywhere(failed(c[0])) & (c[1] < 1e6), retry, start)[0], scale
