"""The derivative of a solution, from the condition x = prox(x − s∇f(x)) that it meets."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.scipy.sparse.linalg import cg

from sgdkit.core import tree
from sgdkit.core.tree import Tree
from sgdkit.core.xla.platforms import full_precision
from sgdkit.engine.compiling import jit
from sgdkit.problems.base import Problem, Traits
from sgdkit.problems.bounds.assess import certify, estimate_gap
from sgdkit.problems.bounds.scales import coordinate_steps
from sgdkit.problems.geometry import Geometry


@jax.custom_jvp
def attach(problem: Problem, others: Tree, x: Tree, value: Array, converged: Array) -> tuple:
    """`x` and `value`, with the derivatives of the minimiser and of the minimum.

    `others` is the method and the start, on which the minimiser does not depend.
    """
    return x, value


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero)


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple:
    if not all(map(_is_zero, jax.tree.leaves(tangents[2], is_leaf=_is_zero))):
        raise ValueError(
            "The problem's function closes over a value that is being differentiated. "
            "Pass that value through args, data or weights instead."
        )
    problem, (x, value) = primals[0], attach(*primals)
    if not (Traits.of(problem).smooth and problem.has_exact_gradient):
        raise ValueError(
            "A solution can be differentiated only if its loss is smooth and has exact gradients. "
            "Use Huber, SquaredHinge or Logistic for a loss with a kink, and a FiniteSum of "
            "samples for an Expectation."
        )
    leaves, structure = jax.tree.flatten(problem)
    changes = jax.tree.leaves(tangents[0], is_leaf=_is_zero)
    moving = {i: change for i, change in enumerate(changes) if not _is_zero(change)}

    def rebuilt(numbers: dict) -> Problem:
        return jax.tree.unflatten(
            structure, [numbers.get(i, leaf) for i, leaf in enumerate(leaves)]
        )

    trust, numbers = (
        _trust(*lax.stop_gradient((problem, x, value)), primals[4]),
        {i: leaves[i] for i in moving},
    )
    with jax.default_matmul_precision("highest"):
        image, root, solver = _linearised(problem, x)
        push = jax.jvp(lambda numbers: image(rebuilt(numbers)), (numbers,), (moving,))[1]
        dx = tree.floats(tree.unravel(trust * root * solver(push / root), x))
        dvalue = jax.jvp(
            lambda numbers, floats: rebuilt(numbers).value(tree.with_floats(x, floats)),
            (numbers, tree.floats(x)),
            (moving, dx),
        )[1]
    fresh = iter(dx)
    dx = jax.tree.map(
        lambda leaf: next(fresh) if tree.is_float(leaf) else jnp.zeros(leaf.shape, jax.float0), x
    )
    return (x, value), (dx, dvalue)


attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _trust(problem: Problem, x: Tree, value: Array, converged: Array) -> Array:
    """1 if `x` is near enough to a minimiser for the condition to hold, else NaN."""
    near = converged | _is_stationary(problem, x)
    if not tree.is_traced(near) and not near:
        raise ValueError(
            "The run stopped far from a minimiser, so its solution has no implicit derivative. "
            "Give a tol, or more steps."
        )
    return jnp.where(near, 1, jnp.full_like(value, jnp.nan))


@jit
@full_precision
def _is_stationary(problem: Problem, x: Tree) -> Array:
    report = certify(problem, x)
    measure = jnp.fmin(report.gap, estimate_gap(problem, x))
    return measure <= 1e-4 * jnp.abs(report.value) + 8 * report.resolution


def _linearised(problem: Problem, x: Tree) -> tuple[Callable, Array, Callable]:
    """The prox step as a function of the problem, and a solver for I − P(I − H).

    P is the prox's derivative and H the Hessian, both scaled by `root` so that they are symmetric.
    """
    template, point = tree.widen(x), tree.ravel(x)
    step = lax.stop_gradient(tree.ravel(coordinate_steps(problem, template)))
    step = step if Geometry.of(problem).diagonal else jnp.full_like(step, step.min())
    root = jnp.sqrt(step)

    def gradient(problem: Problem, u: Array) -> Array:
        return tree.ravel(problem.grad(tree.unravel(u, template)))

    def prox(problem: Problem, v: Array) -> Array:
        steps = tree.unravel(step, template) if Geometry.of(problem).diagonal else step[0]
        return tree.ravel(problem.prox(tree.unravel(v, template), steps))

    g, hessian_product = jax.linearize(lambda u: gradient(problem, u), point)
    _, face = jax.linearize(lambda v: prox(problem, v), point - step * g)

    def P(v: Array) -> Array:
        return face(root * v) / root

    def rest(v: Array) -> Array:
        return v - root * hessian_product(root * v)

    def inner(r: Array) -> Array:
        """The symmetric part of the inverse. NaN if it is singular along `r`."""

        def system(w: Array) -> Array:
            return P(w - P(w)) + P(root * hessian_product(root * P(w)))

        # If r is normal to the face, as the value's gradient is, P(r) is only its rounding.
        noise, most = 16 * tree.eps(r) * tree.norm(r), min(20 * len(r) + 100, 10_000)
        w, _ = cg(system, P(r), tol=16 * tree.eps(r), atol=noise, maxiter=most)
        error = tree.norm(system(w) - P(r))
        solved = error <= 4 * tree.eps(r) ** 0.5 * tree.norm(P(r)) + 4 * noise
        return jnp.where(solved, P(w), jnp.nan)

    def solver(r: Array) -> Array:
        return lax.custom_linear_solve(
            lambda d: d - P(rest(d)),
            r,
            lambda _, r: r + inner(rest(r)),
            lambda _, r: r + rest(inner(r)),
        )

    return lambda problem: prox(problem, point - step * gradient(problem, point)), root, solver
