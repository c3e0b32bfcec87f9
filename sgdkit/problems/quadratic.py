"""Minimising a quadratic model together with a problem's penalty and constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import anywhere, update_when
from sgdkit.penalties.elastic import elastic_parts
from sgdkit.problems.geometry import Geometry
from sgdkit.sets.base import soft_threshold

_ITERATIONS = 150
_SWEEPS = 20


class Model(NamedTuple):
    """⟨g, d⟩ + ⟨d, H d⟩/2, for a move d of the flattened parameters.

    With a `centre`, the intercept is that of centred columns. `root` computes a B with H = BᵀB,
    and may be used if `even`: where some examples have no curvature, H can be flat in a direction
    in which the gradient is not 0.
    """

    gradient: Array
    hessian: Array
    centre: Array | None = None
    root: Callable[[], Array] | None = None
    even: Any = False
    shift_free: bool = False  # whether adding one number to every intercept changes no loss


class Minimum(NamedTuple):
    target: Tree
    decrease: Array  # of the model plus the penalty
    move: Tree  # target − x, without the rounding of the target


def minimize_model(geometry: Geometry, x: Tree, model: Model, rtol: float = 0.0) -> Minimum:
    """The feasible minimiser of the model at `x` plus the penalty."""
    template, start = tree.widen(x), tree.ravel(x)

    def penalty(u: Array) -> Array:
        return geometry.penalty_value(tree.unravel(u, template))

    with jax.default_matmul_precision("highest"):
        g, H = model.gradient, model.hessian
        if geometry.plain:
            slope, curvature = jax.jvp(jax.grad(penalty), (start,), (jnp.ones_like(start),))
            move = -_newton_move(model, curvature, g + slope)
            u, decrease = start + move, -(g + slope) @ move / 2
        else:
            u, move = _composite(geometry, template, g, H, rtol)
            decrease = penalty(start) - penalty(u) - (g + H @ move / 2) @ move
        target, move = tree.unravel(u, template), tree.unravel(move, template)
        if model.centre is not None:
            shift = move.intercept - model.centre @ move.coef
            # Rounding would drift along a direction that changes no loss.
            move = move._replace(intercept=shift - shift.mean() if model.shift_free else shift)
            target = target._replace(intercept=template.intercept + move.intercept)
    return Minimum(tree.cast_like(target, x), decrease, move)


def _newton_move(model: Model, ridge: Array, g: Array) -> Array:
    """(H + diag(ridge))⁻¹ g. Forming H squares the conditioning, so a bad one uses H's root."""
    factor, scale = _factor(model.hessian + jnp.diag(ridge))
    move, root = scale * cho_solve((factor, True), scale * g), model.root
    if root is None:
        return move

    def by_root(_: Array) -> Array:
        rows = jnp.concatenate([root(), jnp.diag(jnp.sqrt(ridge))]) * scale[None, :]
        _, values, directions = jnp.linalg.svd(jnp.linalg.qr(rows, "r"))
        inverse = jnp.where(values > 16 * tree.eps(g) * values[0], 1 / values, 0)
        return scale * ((directions @ (scale * g) * inverse * inverse) @ directions)

    # One step of inverse iteration shows a small eigenvalue, which the pivots may hide.
    probe = jnp.sin(jnp.arange(1, len(g) + 1, dtype=g.dtype) ** 1.5)
    probe = jnp.where(jnp.diag(model.hessian) > 0, probe, 0)
    growth = jnp.abs(cho_solve((factor, True), probe)).max()
    return update_when(model.even & (growth * tree.eps(g) > 0.003), by_root, move)


def solve_positive(H: Array, rhs: Array) -> Array:
    """H⁻¹ rhs, with as little damping as lets H be factored."""
    factor, scale = _factor(H)
    scale = along_rows(scale, rhs)
    return scale * cho_solve((factor, True), scale * rhs)


def _factor(H: Array) -> tuple[Array, Array]:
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


class _Search(NamedTuple):
    point: Array
    move: Array
    slope: Array
    centre: Array
    sigma: Array
    going: Array
    count: Any


def _composite(
    geometry: Geometry, template: Tree, g: Array, H: Array, rtol: float
) -> tuple[Array, Array]:
    """The proximal point method, with semismooth Newton steps on each dual (Li, Sun and Toh, 2018).

    The unknown is the move d. It gives the model's slope y, and so the feasible point
    u = prox(centre − σy); at the solution u = x + d. Returns u and d.
    """
    x, eps, identity = tree.ravel(template), tree.eps(g), jnp.eye(len(g), dtype=g.dtype)
    diagonal = jnp.abs(jnp.diag(H))
    top = jnp.where(diagonal.max() > 0, diagonal.max(), eps * (1 + jnp.abs(g).max()))
    diagonal = jnp.where(diagonal > eps**3 * top, diagonal, eps * top)
    # Rounding can leave H slightly indefinite.
    H, root = H + jnp.diag(4 * eps * diagonal), jnp.sqrt(diagonal)
    lengths = (0.5 ** np.arange(16)).astype(x.dtype)

    def size(v: Array) -> Array:
        return jnp.abs(v * root).max()

    # Where H vanishes, the diagonal Newton step says nothing of how far the minimiser is.
    largest = jnp.where(jnp.abs(x).max() > 0, jnp.abs(x).max(), 1)
    first_move = jnp.minimum(size(g / diagonal), 100 * largest * root.max())

    def steps(d: Array, y: Array) -> Array:
        """The largest step σ for which adding σy does not round x away."""
        extent = jnp.maximum(size(x) + size(d), first_move)
        sigma = jnp.minimum(
            tree.ratio(4 * extent, root * jnp.abs(y), jnp.inf), 0.1 / (eps * diagonal)
        )
        return sigma if geometry.diagonal else jnp.full_like(sigma, sigma.min())

    def prox(v: Array, sigma: Array) -> Array:
        step = tree.unravel(sigma, template) if geometry.diagonal else sigma[0]
        return tree.ravel(geometry.prox(tree.unravel(v, template), step))

    def iterate(now: _Search) -> _Search:
        _, d, y, centre, sigma, going, count = now
        u, prox_derivative = jax.linearize(lambda v: prox(v, sigma), centre - sigma * y)
        system = (
            identity
            + jax.vmap(prox_derivative, 1, 1)(sigma[:, None] * H / root[None, :]) * root[:, None]
        )
        step = jnp.linalg.solve(system, ((u - x) - d) * root) / root
        step = jnp.where(jnp.isfinite(step).all(), step, 0)
        slope_change = H @ step
        points = jax.vmap(lambda t: prox(centre - sigma * (y + t * slope_change), sigma))(lengths)
        # The dual is convex along the step, and these are its slopes.
        slopes = (
            d[None, :] + lengths[:, None] * step[None, :] - (points - x[None, :])
        ) @ slope_change
        noise = 16 * eps * (size(x) + size(d) + size(sigma * y * (u != 0).astype(y.dtype)))
        fine = (
            slopes
            <= 0.01 * jnp.abs((d - (u - x)) @ slope_change)
            + noise * jnp.abs(slope_change / root).sum()
        )
        best = jnp.argmax(fine.at[-1].set(True))
        length = jnp.asarray(lengths)[best]
        u, d, y = points[best], d + length * step, y + length * slope_change
        error, progress = size((u - x) - d), size(u - centre)
        solved = error <= 0.03 * progress + noise
        done = jnp.maximum(error, progress) <= rtol * size(d) + noise
        centre, sigma = jnp.where(solved, u, centre), jnp.where(solved, steps(d, y), sigma)
        new = _Search(u, d, y, centre, sigma, ~done & jnp.isfinite(error), count + 1)
        return tree.where(going, new, now)._replace(count=count + 1)

    d = _first_move(geometry, template, g, H)
    y = g + H @ d
    start = _Search(x, d, y, x + d, steps(d, y), jnp.bool(True), 0)
    end = lax.while_loop(
        lambda now: anywhere(now.going) & (now.count < _ITERATIONS), iterate, start
    )
    return end.point, jnp.where(end.going, end.point - x, end.move)


def _first_move(geometry: Geometry, template: Tree, g: Array, H: Array) -> Array:
    """Under an ℓ1 penalty a few cheap sweeps find most of the zeros."""
    x, parts = tree.ravel(template), elastic_parts(geometry.penalty)
    if parts is None or geometry.penalty is None or geometry.constraint is not None:
        return jnp.zeros_like(x)

    def strengths(part: Tree) -> Array:
        zero = tree.zeros(template)
        if part is None:
            return tree.ravel(zero)
        return tree.ravel(geometry.on_coef(lambda coef: tree.map(jnp.add, coef, part), zero))

    l1, l2 = map(strengths, parts)
    return platforms.on_cpu(_by_coordinates, _by_products, x, g, H, l1, l2) - x


def _by_products(x: Array, g: Array, H: Array, l1: Array, l2: Array) -> Array:
    """Accelerated prox steps, which move all coordinates at once, as an accelerator needs."""
    root = jnp.sqrt(jnp.diag(H))
    steps = 1 / (root * (jnp.abs(H) @ (1 / root)))  # Gershgorin's bound, for a unit diagonal

    def step(k: Array, points: tuple[Array, Array]) -> tuple[Array, Array]:
        old, y = points
        new = soft_threshold(y - steps * (g + H @ (y - x)), steps * l1) / (1 + steps * l2)
        return new, new + k.astype(x.dtype) / (k + 3).astype(x.dtype) * (new - old)

    return lax.fori_loop(0, 100, step, (x, x))[0]


def _by_coordinates(x: Array, g: Array, H: Array, l1: Array, l2: Array) -> Array:
    h = jnp.diag(H)
    table = jnp.stack([h, l1, 1 / (h + l2)], 1)

    def one(j: Array, both: Array) -> Array:
        (u, slope), (h, l1, inverse) = lax.dynamic_index_in_dim(both, j, 1, False), table[j]
        change = soft_threshold(h * u - slope, l1) * inverse - u
        return both + change * jnp.stack([(jnp.arange(len(x)) == j).astype(x.dtype), H[j]])

    def sweep(carry: tuple) -> tuple:
        old, going, count = carry
        new = jnp.where(going, lax.fori_loop(0, len(x), one, old), old)
        moved, whole = (jnp.abs((new[0] - start) * jnp.sqrt(h)).max() for start in (old[0], x))
        return new, moved > 1e-3 * whole, count + 1

    start = jnp.stack([x, g]), jnp.bool(True), 0
    return lax.while_loop(lambda c: anywhere(c[1]) & (c[2] < _SWEEPS), sweep, start)[0][0]
