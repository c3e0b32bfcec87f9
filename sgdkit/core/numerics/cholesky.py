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

    def attempt(carry: tuple) -> tuple:
        _, damping, failed = carry
        damping = jnp.where(failed, 16 * damping, damping)
        unit = H * scale[:, None] * scale[None, :]
        damped = jnp.where(jnp.eye(len(H), dtype=bool), unit + damping, unit)
        factor = lax.linalg.cholesky(damped, symmetrize_input=False)
        return factor, damping, ~jnp.isfinite(jnp.diag(factor)).all()

    start = jnp.zeros_like(H), jnp.asarray(tree.eps(H) / 4, H.dtype), jnp.bool(True)
    return lax.while_loop(lambda c: anywhere(c[2] & (c[1] < 1e6 / 16)), attempt, start)[0], scale
