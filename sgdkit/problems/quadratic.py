"""Minimising a quadratic model together with a problem's penalty and constraint."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from sgdkit.core import tree
from sgdkit.core.numerics.cholesky import damped_cholesky
from sgdkit.core.numerics.coordinates import Lasso
from sgdkit.core.tree import Tree
from sgdkit.core.xla import platforms
from sgdkit.core.xla.control import anywhere, update_when
from sgdkit.penalties.elastic import elastic_parts
from sgdkit.problems.geometry import Geometry
from sgdkit.sets.base import soft_threshold

_ITERATIONS = 150
_PATIENCE = 20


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
    damping: Any = 0.0  # added to H's diagonal


class Minimum(NamedTuple):
    target: Tree
    decrease: Array  # of the model plus the penalty
    move: Tree  # target − x, without the rounding of the target


def reach(x: Tree) -> Array:
    """How far to look where the curvature gives no length."""
    return 16 * jnp.maximum(tree.max(jnp.abs, x), 1)


def minimize_model(
    geometry: Geometry, x: Tree, model: Model, rtol: float = 0.0, rough: bool = False
) -> Minimum:
    """The feasible minimiser of the model at `x` plus the penalty.

    `rtol` is relative to the move. If `rough`, it may be relative to the gradient instead, which
    is enough for a step but not for an estimate of the gap.
    """
    template, start = tree.widen(x), tree.ravel(x)

    def penalty(u: Array) -> Array:
        return geometry.penalty_value(tree.unravel(u, template))

    with jax.default_matmul_precision("highest"):
        g, H = model.gradient, model.hessian
        if geometry.plain:
            slope, curvature = jax.jvp(jax.grad(penalty), (start,), (jnp.ones_like(start),))
            ridge = curvature + model.damping
            # Where nothing curves the model has no minimum, so the move is as long as is plausible.
            ridge = jnp.where(jnp.diag(H) + ridge == 0, jnp.abs(g + slope) / reach(start), ridge)
            move = -_newton_move(model, ridge, g + slope)
            u, decrease = start + move, -(g + slope) @ move / 2
        else:
            H += jnp.diag(jnp.zeros_like(g) + model.damping)
            u, move = _composite(geometry, template, g, H, rtol, rough)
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
    factor, scale = damped_cholesky(model.hessian + jnp.diag(ridge))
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


class _Search(NamedTuple):
    point: Array
    move: Array
    slope: Array
    centre: Array
    sigma: Array
    wary: Array  # whether σ has had to be cut, after which it grows slowly
    tries: Array  # at this centre and σ
    going: Array
    count: Any


def _semismooth(
    geometry: Geometry, template: Tree, g: Array, H: Array, diagonal: Array, rtol: float, d: Array
) -> tuple[Array, Array]:
    """The proximal point method, with semismooth Newton steps on each dual (Li, Sun and Toh, 2018).

    The unknown is the move d, whose start is given. It sets the model's slope y, and so the
    feasible point u = prox(centre − σy); at the solution u = x + d. Returns u and d.
    """
    x, eps, identity = tree.ravel(template), tree.eps(g), jnp.eye(len(g), dtype=g.dtype)
    root = jnp.sqrt(diagonal)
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
        _, d, y, centre, sigma, wary, tries, going, count = now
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
        # A long step can make the dual so sharply curved that Newton's method gets nowhere.
        stuck = ~solved & (tries >= _PATIENCE)
        done &= ~wary | (progress <= noise)  # A short step makes little progress anywhere.
        centre, longer = jnp.where(solved, u, centre), jnp.where(wary, 4 * sigma, jnp.inf)
        sigma = jnp.where(
            solved, jnp.minimum(steps(d, y), longer), jnp.where(stuck, sigma / 64, sigma)
        )
        tries = jnp.where(solved | stuck, 0, tries + 1)
        new = _Search(
            u, d, y, centre, sigma, wary | stuck, tries, ~done & jnp.isfinite(error), count + 1
        )
        return tree.where(going, new, now)._replace(count=count + 1)

    y = g + H @ d
    start = _Search(x, d, y, x + d, steps(d, y), jnp.bool(False), jnp.int32(0), jnp.bool(True), 0)
    end = lax.while_loop(
        lambda now: anywhere(now.going) & (now.count < _ITERATIONS), iterate, start
    )
    # Each centre is better than the one before, which an unfinished search's point need not be.
    return tree.where(end.going, (end.centre, end.centre - x), (end.point, end.move))


def _composite(
    geometry: Geometry, template: Tree, g: Array, H: Array, rtol: float, rough: bool
) -> tuple[Array, Array]:
    """The minimiser with a set or a kink in the penalty, and the move to it."""
    x, eps, diagonal = tree.ravel(template), tree.eps(g), jnp.abs(jnp.diag(H))
    top = jnp.where(diagonal.max() > 0, diagonal.max(), eps * (1 + jnp.abs(g).max()))
    diagonal = jnp.where(diagonal > eps**3 * top, diagonal, eps * top)
    H += jnp.diag(4 * eps * diagonal)  # Rounding can leave it slightly indefinite.
    finish = functools.partial(_semismooth, geometry, template, g, H, diagonal, rtol)
    parts = elastic_parts(geometry.penalty)
    if parts is None or geometry.penalty is None or geometry.constraint is not None:
        return finish(jnp.zeros_like(x))

    def strengths(part: Tree) -> Array:
        zero = tree.zeros(template)
        if part is None:
            return tree.ravel(zero)
        return tree.ravel(geometry.on_coef(lambda coef: tree.map(jnp.add, coef, part), zero))

    def by_coordinates() -> tuple[Array, Array]:
        # Tighter than asked, so that one step of least squares meets the default tolerance.
        move = lasso.minimize(rtol / 12 if rough else 1e-2)
        return x + move, move

    # Under an ℓ1 penalty some cheap steps find most of the zeros.
    lasso = Lasso(x, g, H, strengths(parts[0]), strengths(parts[1]))
    if rough:
        return platforms.on_cpu(by_coordinates, lambda: finish(_by_products(*lasso) - x))
    return finish(platforms.on_cpu(lambda: by_coordinates()[1], lambda: _by_products(*lasso) - x))


def _by_products(x: Array, g: Array, H: Array, l1: Array, l2: Array) -> Array:
    """Accelerated prox steps, which move all coordinates at once, as an accelerator needs."""
    root = jnp.sqrt(jnp.diag(H))
    steps = 1 / (root * (jnp.abs(H) @ (1 / root)))  # Gershgorin's bound, for a unit diagonal

    def step(k: Array, points: tuple[Array, Array]) -> tuple[Array, Array]:
        old, y = points
        new = soft_threshold(y - steps * (g + H @ (y - x)), steps * l1) / (1 + steps * l2)
        return new, new + k.astype(x.dtype) / (k + 3).astype(x.dtype) * (new - old)

    return lax.fori_loop(0, 100, step, (x, x))[0]
