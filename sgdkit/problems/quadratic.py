"""Minimising a quadratic model together with a problem's penalty and constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from sgdkit.core import tree
from sgdkit.core.control import anywhere
from sgdkit.core.tree import Tree

_ROUNDS = 40
_STEPS_PER_ROUND = 20


class Model(NamedTuple):
    """⟨g, d⟩ + ⟨d, H d⟩/2, for a move d of the flattened parameters.

    With a `centre`, the intercept is that of centred columns.
    """

    gradient: Array
    hessian: Array
    centre: Array | None = None


def minimize_model(problem: Any, x: Tree, model: Model, rtol: float = 0.0) -> tuple[Tree, Array]:
    """The feasible minimiser of the model at `x` plus the penalty, and how far that sum falls."""
    like, start = tree.widen(x), tree.ravel(x)

    def penalty(u: Array) -> Array:
        return problem._penalty_value(tree.unravel(u, like))

    with jax.default_matmul_precision("highest"):
        g, H = model.gradient, model.hessian
        if problem.constraint is None and (problem.penalty is None or problem.penalty._smooth):
            slope, curvature = jax.jvp(jax.grad(penalty), (start,), (jnp.ones_like(start),))
            move = -solve_positive(H + jnp.diag(curvature), g + slope)
            u, decrease = start + move, -(g + slope) @ move / 2
        else:
            u, decrease = _composite(problem, like, penalty, g, H, rtol)
        new = tree.unravel(u, like)
        if model.centre is not None:
            new = new._replace(intercept=new.intercept - model.centre @ (new.coef - like.coef))
    return tree.cast_like(new, x), decrease


def solve_positive(H: Array, rhs: Array) -> Array:
    """H⁻¹ rhs, with as little damping as lets H, scaled to a unit diagonal, be factored."""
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
    factor, _ = lax.while_loop(lambda c: anywhere(failed(c[0])) & (c[1] < 1e6), retry, start)
    return scale * cho_solve((factor, True), scale * rhs)


def _composite(
    problem: Any, like: Tree, penalty: Callable, g: Array, H: Array, rtol: float
) -> tuple[Array, Array]:
    """Accelerated prox steps find the active face, and semismooth Newton steps solve on it."""
    x, eps, identity = tree.ravel(like), tree.eps(g), jnp.eye(len(g), dtype=g.dtype)
    diagonal = jnp.abs(jnp.diag(H))
    top = jnp.where(diagonal.max() > 0, diagonal.max(), eps * (1 + jnp.abs(g).max()))
    diagonal = jnp.where(diagonal > eps**3 * top, diagonal, eps * top)
    if not problem._diagonal_prox:
        coef = tree.ravel(problem._on_coef(lambda c: tree.map(jnp.ones_like, c), tree.zeros(like)))
        diagonal = jnp.where(coef > 0, (coef * diagonal).max(), diagonal)
    unit = H * lax.rsqrt(diagonal)[:, None] * lax.rsqrt(diagonal)[None, :]
    step = 1 / (diagonal * jnp.clip(jnp.abs(unit).sum(1).max(), 1, tree.norm(unit) + 1))

    def prox(v: Array) -> Array:
        steps = tree.unravel(step, like) if problem._diagonal_prox else step[0]
        return tree.ravel(problem.prox(tree.unravel(v, like), steps))

    def forward(u: Array) -> Array:
        return u - step * (g + H @ (u - x))

    def value(u: Array) -> Array:
        return (g + H @ (u - x) / 2) @ (u - x) + (penalty(u) - penalty(x))

    def accelerate(_: Array, carry: tuple) -> tuple:
        u, y, k = carry
        new = prox(forward(y))
        k = jnp.where((y - new) @ ((new - u) / step) > 0, 0, k)
        return new, new + k / (k + 3) * (new - u), k + 1

    def one_round(carry: tuple) -> tuple:
        old, last, active, rounds = carry
        u = lax.fori_loop(0, _STEPS_PER_ROUND, accelerate, (old, old, jnp.zeros((), x.dtype)))[0]
        image, push = jax.linearize(prox, forward(u))
        root = jnp.sqrt(step)
        J = jax.vmap(push, out_axes=1)(jnp.diag(root)) / root[:, None]
        system = (identity - J) + J @ (H * root[:, None] * root[None, :] + eps * identity)
        move = root * jnp.linalg.solve(system, (image - u) / root)
        lengths = jnp.append(0.5 ** jnp.arange(11, dtype=x.dtype), jnp.zeros(1, x.dtype))
        move = jnp.where(jnp.isfinite(move).all(), move, 0)
        trials = jax.vmap(lambda length: prox(forward(u + length * move)))(lengths)
        values = jnp.nan_to_num(jax.vmap(value)(trials), nan=jnp.inf)
        noise = 4 * eps * (penalty(u) + jnp.abs(g) @ jnp.abs(u) + jnp.abs(values[-1]))
        best = jnp.argmax(values <= values.min() + noise)
        new, fresh = jnp.where(active, trials[best], old), jnp.where(active, values[best], last)
        return new, fresh, active & (last - fresh > noise - rtol * fresh), rounds + 1

    start = x, jnp.asarray(jnp.inf, x.dtype), jnp.bool(True), 0
    u, lowest, *_ = lax.while_loop(lambda c: anywhere(c[2]) & (c[3] < _ROUNDS), one_round, start)
    return u, -lowest
