"""A dual point that is orthogonal to the columns that the penalty leaves free.

The conjugate of the penalty is finite only if Aᵀθ vanishes in those directions. Each θᵢ is moved in
proportion to the room that it has in the domain of the loss's conjugate.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from sgdkit.core import tree
from sgdkit.core.chunks import along_rows
from sgdkit.core.part import defines, is_a
from sgdkit.core.tree import Tree
from sgdkit.losses.classification import own_class
from sgdkit.penalties.base import Structure
from sgdkit.problems.base import Problem
from sgdkit.problems.geometry import Geometry
from sgdkit.problems.linear.structure import Linear, coef_shape
from sgdkit.sets.boxes import Box


def applies(problem: Problem) -> bool:
    """Whether the penalty may leave directions free, and a dual point can be fitted to them."""
    linear = Linear.of(problem)
    shape = jax.ShapeDtypeStruct(coef_shape(problem), tree.dtype(linear.design))
    may = jax.eval_shape(Structure(problem.penalty).free_part, shape) is not None
    box = is_a(problem.constraint, Box) and Geometry.of(problem).diagonal
    return may and defines(linear.loss, "clip_dual") and (box or problem.constraint is None)


def projector(problem: Problem, coef: Array) -> Callable[[Array], Array]:
    """On the free directions, less the coordinates that rest on a bound."""
    free, box = Structure(problem.penalty).free_part, problem.constraint
    if box is None:
        return free
    inside = tree.map(lambda x, low, up: (x > low) & (x < up), coef, box.lower, box.upper)
    # A direction that moves several coordinates is blocked if any of them is.
    blocked = free(1 - inside) != 0
    return lambda v: jnp.where(blocked, 0, free(v))


def fitted(
    linear: Linear, theta: Array, free: Callable[[Array], Array], slope: Any = 0.0, most: int = 50
) -> Array:
    """A θ nearby with mean(θ a) + slope = 0 in the free directions and along the intercept.

    It is a weighted least-squares fit, by at most `most` conjugate gradients in each round.
    """
    room, centre = _room(linear, theta), linear.centre()
    squares = jnp.square(linear.column_sizes())
    squares = squares if centre is None else jnp.maximum(squares - centre**2, 1e-6 * squares)

    def scores(u: Tree) -> Array:
        coef = free(linear.coef(u))
        shift = None if centre is None else u.intercept - jnp.tensordot(centre, coef, 1)
        return linear.change(linear.join(coef, shift))

    def transpose(theta: Array, slope: Any = 0.0) -> Tree:
        g = linear.mean_transpose(theta)
        if centre is None:
            return free(g + slope)
        return g._replace(
            coef=free(g.coef + slope - along_rows(centre, g.coef) * g.intercept[None])
        )

    def precondition(g: Tree) -> Tree:
        coef = linear.coef(g)
        coef = tree.ratio(coef, free(jnp.broadcast_to(along_rows(squares, coef), coef.shape)))
        return coef if centre is None else g._replace(coef=coef)

    def refine(_: Array, theta: Array) -> Array:
        fit, _ = cg(
            lambda u: transpose(room(scores(u))),
            transpose(theta, slope),
            M=precondition,
            tol=1e-3,
            maxiter=most,
        )
        moved = linear.loss.clip_dual(theta - room(scores(fit)), linear.b)
        return jnp.where(jnp.isfinite(moved).all(), moved, theta)

    return lax.fori_loop(0, jnp.finfo(theta.dtype).bits // 12, refine, theta)


def on_support(problem: Problem, x: Tree, theta: Array) -> Array:
    """A θ that meets the optimality condition where x is not 0, despite the rounding of x."""
    linear = Linear.of(problem)
    coef = linear.coef(x)
    slope = tree.grad(problem.penalty.value, coef)
    return fitted(linear, theta, lambda v: jnp.where(coef != 0, v, 0), slope, 300)


def _room(linear: Linear, theta: Array) -> Callable[[Array], Array]:
    """A positive semidefinite map for each example, whose small values keep θ in the domain."""
    if linear.loss.task == "multiclass":
        p = jnp.maximum(theta + own_class(theta, linear.b).astype(theta.dtype), 0)
        return lambda dz: p * (dz - (p * dz).sum(1, keepdims=True))
    moves = (linear.loss.clip_dual(theta + s * jnp.abs(theta).max(), linear.b) for s in (-1, 1))
    room = jnp.minimum(*(jnp.abs(moved - theta) for moved in moves))
    return lambda dz: room * dz
